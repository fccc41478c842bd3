//! The forms of every data command, and the little language they are written in.
//!
//! `[a | b]` is optional, `(a | b)` is a choice, `<a b>` comes in any order, `a...` repeats, `#a` repeats after
//! its count, and `$name` is drawn from [`super::values`].

use fastrand::Rng;

use super::values;

/// Forms with their weights. Those that add data weigh more, so that the others have something to work on.
pub type Family = &'static [(u32, &'static str)];

pub const FAMILIES: &[Family] =
    &[KEYS, STRINGS, BITMAPS, LISTS, HASHES, SETS, SORTED_SETS, STREAMS, GEO, HYPERLOGLOG, SORT];

pub const KEYS: Family = &[
    (8, "(SET $string $value | RPUSH $list $value... | SADD $set $member... | HSET $hash $member $value)"),
    (4, "(ZADD $zset $score $member | XADD $stream $new_id $member $value)"),
    (2, "(DEL | UNLINK) $key..."),
    (2, "(EXISTS | TOUCH) $key..."),
    (4, "(TYPE | TTL | PTTL | EXPIRETIME | PEXPIRETIME | PERSIST | DUMP) $key"),
    (4, "(EXPIRE $key $seconds | PEXPIRE $key $millis) [NX | XX | GT | LT] [XX | GT | LT]"),
    (4, "(EXPIREAT $key $unix_seconds | PEXPIREAT $key $unix_millis) [NX | XX | GT | LT]"),
    (3, "(RENAME | RENAMENX) $key $key"),
    (3, "COPY $key $key <[DB $db] [REPLACE]>"),
    (1, "MOVE $key $db"),
    (1, "(SELECT $db | SELECT 0 | SWAPDB $db $db)"),
    (2, "(KEYS $pattern | RANDOMKEY | DBSIZE)"),
    (2, "SCAN $cursor <[MATCH $pattern] [TYPE $type] (COUNT 1000000 | [COUNT $count])>"),
    (2, "(OBJECT (ENCODING | REFCOUNT | IDLETIME | FREQ) $key | MEMORY USAGE $key [SAMPLES $count])"),
    (2, "(RESTORE | RESTORE-ASKING) $key (0 | $millis) $payload <[REPLACE] [IDLETIME $count | FREQ $count]>"),
    (1, "(RESTORE | RESTORE-ASKING) $key $unix_millis $payload <ABSTTL [REPLACE]>"),
    (1, "(DBSIZE | DBSIZE | (FLUSHDB | FLUSHALL) [ASYNC | SYNC])"),
];

pub const STRINGS: Family = &[
    (
        6,
        "SET $string $value <[NX | XX] [GET] [EX $seconds | PX $millis | EXAT $unix_seconds | PXAT $unix_millis | KEEPTTL]>",
    ),
    (3, "SET $string ($integer | $float)"),
    (3, "(SETNX | GETSET | APPEND) $string $value"),
    (1, "(SETEX $string $seconds | PSETEX $string $millis) $value"),
    (4, "(GET | GETDEL | STRLEN | PEXPIRETIME) $string"),
    (2, "GETEX $string [EX $seconds | PX $millis | EXAT $unix_seconds | PXAT $unix_millis | PERSIST]"),
    (2, "(MSET | MSETNX) ($string $value)..."),
    (1, "MGET ($string | $key)..."),
    (4, "((INCR | DECR) $string | (INCRBY | DECRBY) $string $integer)"),
    (3, "INCRBYFLOAT $string $float"),
    (3, "(GETRANGE | SUBSTR) $string $index $index"),
    (2, "SETRANGE $string $offset $value"),
    (1, "MSET text:1 $text text:2 $text"),
    (
        2,
        "LCS text:1 (text:2 | text:2 | text:none | ordered:list) <[LEN] [IDX] [MINMATCHLEN $count] [WITHMATCHLEN]>",
    ),
];

pub const BITMAPS: Family = &[
    (2, "SET $string ($value | $bytes)"),
    (3, "SETBIT $string $offset $bit"),
    (1, "GETBIT $string $offset"),
    (3, "BITCOUNT $string [$index | $index $index [BYTE | BIT]]"),
    (4, "BITPOS $string $bit [$index | $index $index [BYTE | BIT]]"),
    (3, "BITOP ((AND | OR | XOR) $string $string... | NOT $string $string)"),
    (
        6,
        "BITFIELD $string (GET $width $position | [OVERFLOW (WRAP | SAT | FAIL)] (SET | INCRBY) $width $position $integer)...",
    ),
    (1, "BITFIELD_RO $string [(GET $width $position)... | SET $width $position $integer]"),
];

const LISTS: Family = &[
    (10, "(LPUSH | RPUSH) $list $element..."),
    (1, "(LPUSHX | RPUSHX) $list $element..."),
    (2, "(LPOP | RPOP) $list [$count]"),
    (2, "(LLEN $list | LINDEX $list $index | OBJECT ENCODING $list)"),
    (2, "LRANGE $list $index $index"),
    (1, "LTRIM $list $index $index"),
    (2, "LSET $list $index $element"),
    (2, "LINSERT $list (BEFORE | AFTER) $element $element"),
    (2, "LREM $list $index $element"),
    (3, "LPOS $list $element <[RANK $index] [COUNT $count] [MAXLEN $count]>"),
    (2, "(RPOPLPUSH $list $list | LMOVE $list $list (LEFT | RIGHT) (LEFT | RIGHT))"),
    (1, "LMPOP #$list (LEFT | RIGHT) [COUNT $count]"),
    (1, "(BLPOP | BRPOP) $list... $timeout"),
    (1, "(BRPOPLPUSH $list $list | BLMOVE $list $list (LEFT | RIGHT) (LEFT | RIGHT)) $timeout"),
    (1, "BLMPOP $timeout #$list (LEFT | RIGHT) [COUNT $count]"),
];

const HASHES: Family = &[
    (6, "(HSET | HMSET) $hash ($member ($value | $integer | $float))..."),
    (1, "HSETNX $hash $member $value"),
    (3, "(HGET | HEXISTS | HSTRLEN) $hash $member"),
    (3, "(HMGET | HDEL) $hash $member..."),
    (3, "(HLEN | HKEYS | HVALS | HGETALL | OBJECT ENCODING) $hash"),
    (2, "HINCRBY $hash $member $integer"),
    (2, "HINCRBYFLOAT $hash $member $float"),
    (2, "HRANDFIELD $hash [$index [WITHVALUES]]"),
    (1, "HSCAN $hash $cursor <[NOVALUES] [MATCH $pattern] (COUNT 1000000 | [COUNT $count])>"),
];

const SETS: Family = &[
    (8, "SADD $set ($member... | $integer...)"),
    (3, "(SREM | SMISMEMBER) $set ($member | $integer)..."),
    (1, "SISMEMBER $set ($member | $integer)"),
    (3, "(SCARD | SMEMBERS | OBJECT ENCODING) $set"),
    (2, "SMOVE $set $set ($member | $integer)"),
    (1, "SPOP $set [$count]"),
    (2, "SRANDMEMBER $set [$index]"),
    (3, "(SINTER | SUNION | SDIFF) $set..."),
    (3, "(SINTERSTORE | SUNIONSTORE | SDIFFSTORE) $set $set..."),
    (1, "SINTERCARD #$set [LIMIT $count]"),
    (1, "SSCAN $set $cursor <[MATCH $pattern] (COUNT 1000000 | [COUNT $count])>"),
];

const SORTED_SETS: Family = &[
    (10, "ZADD $zset ($score $member)..."),
    (4, "ZADD $zset <[NX | XX] [GT | LT] [CH]> (INCR $score $member | ($score $member)...)"),
    (3, "ZADD $lex (0 $member)..."),
    (1, "SADD $set $member..."),
    (2, "ZINCRBY $zset $score $member"),
    (2, "(ZREM | ZMSCORE) $zset $member..."),
    (2, "(ZSCORE $zset $member | ZCARD $zset | OBJECT ENCODING $zset)"),
    (2, "(ZRANK | ZREVRANK) $zset $member [WITHSCORE]"),
    (2, "(ZCOUNT | ZREMRANGEBYSCORE) $zset $score_bound $score_bound"),
    (2, "(ZLEXCOUNT | ZREMRANGEBYLEX) $lex $lex_bound $lex_bound"),
    (1, "ZREMRANGEBYRANK $zset $index $index"),
    (2, "(ZRANGE $zset $index $index [REV] | ZREVRANGE $zset $index $index) [WITHSCORES]"),
    (2, "ZRANGE $zset $score_bound $score_bound <BYSCORE [REV] [LIMIT $index $index] [WITHSCORES]>"),
    (2, "(ZRANGE | ZRANGESTORE $zset) $lex $lex_bound $lex_bound <BYLEX [REV] [LIMIT $index $index]>"),
    (
        2,
        "ZRANGESTORE $zset $zset ($index $index | $score_bound $score_bound BYSCORE [LIMIT $index $index]) [REV]",
    ),
    (
        2,
        "(ZRANGEBYSCORE | ZREVRANGEBYSCORE) $zset $score_bound $score_bound <[WITHSCORES] [LIMIT $index $index]>",
    ),
    (2, "(ZRANGEBYLEX | ZREVRANGEBYLEX) $lex $lex_bound $lex_bound [LIMIT $index $index]"),
    (2, "(ZPOPMIN | ZPOPMAX) $zset [$count]"),
    (1, "(BZPOPMIN | BZPOPMAX) $zset... $timeout"),
    (2, "(ZMPOP | BZMPOP $timeout) #$zset (MIN | MAX) [COUNT $count]"),
    (2, "ZRANDMEMBER $zset [$index [WITHSCORES]]"),
    (2, "(ZUNION | ZINTER) #($zset | $zset | $set) <[AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]>"),
    (
        2,
        "(ZUNION | ZINTER) 2 $zset ($zset | $set) <(WEIGHTS $score $score) [AGGREGATE (SUM | MIN | MAX)] WITHSCORES>",
    ),
    (
        3,
        "(ZUNIONSTORE | ZINTERSTORE) $zset (#($zset | $set) | 2 $zset $zset WEIGHTS $score $score) [AGGREGATE (SUM | MIN | MAX)]",
    ),
    (2, "(ZDIFF #($zset | $set) [WITHSCORES] | ZDIFFSTORE $zset #($zset | $set))"),
    (1, "ZINTERCARD #($zset | $set) [LIMIT $count]"),
    (1, "ZSCAN $zset $cursor <[NOSCORES] [MATCH $pattern] (COUNT 1000000 | [COUNT $count])>"),
];

pub const STREAMS: Family = &[
    (16, "XADD $stream $new_id ($member $value)..."),
    (
        2,
        "XADD $stream <[NOMKSTREAM] [(MAXLEN [= | ~] $length | MINID [= | ~] $id) [LIMIT $count]]> $new_id a $value",
    ),
    (1, "XADD clock [MAXLEN [~] $length] * $member $value"),
    (1, "XLEN $stream"),
    (3, "(XRANGE | XREVRANGE) $stream $id_bound $id_bound [COUNT $count]"),
    (2, "XDEL $stream $id..."),
    (2, "XTRIM $stream (MAXLEN [= | ~] $length | MINID [= | ~] $id) [LIMIT $count]"),
    (1, "XSETID $stream ($id | $new_id) <[ENTRIESADDED $length] [MAXDELETEDID $id]>"),
    (
        2,
        "XREAD <[COUNT $count] [BLOCK $block]> STREAMS ($stream $last_id | $stream $stream $last_id $last_id)",
    ),
    (4, "XGROUP CREATE $stream $group (0 | $last_id) <[MKSTREAM] [ENTRIESREAD $index]>"),
    (1, "XGROUP SETID $stream $group $last_id [ENTRIESREAD $index]"),
    (1, "XGROUP (DESTROY $stream $group | (CREATECONSUMER | DELCONSUMER) $stream $group $consumer)"),
    (6, "XREADGROUP GROUP $group $consumer <[COUNT $count] [BLOCK $block] [NOACK]> STREAMS $stream $unread"),
    (1, "XREADGROUP GROUP $group $consumer [COUNT $count] STREAMS $stream $stream $unread $unread"),
    (2, "XACK $stream $group $id..."),
    (3, "XPENDING $stream $group [[IDLE $idle] $id_bound $id_bound $count [$consumer]]"),
    (
        3,
        "XCLAIM $stream $group $consumer $idle $id... <[IDLE $count | TIME $unix_millis] [RETRYCOUNT $index] [FORCE] [JUSTID] [LASTID $id]>",
    ),
    (2, "XAUTOCLAIM $stream $group $consumer $idle $id_bound <[COUNT $count] [JUSTID]>"),
    (4, "XINFO (STREAM $stream [FULL [COUNT $count]] | GROUPS $stream | CONSUMERS $stream $group)"),
];

pub const GEO: Family = &[
    (8, "GEOADD $geo <[NX | XX] [CH]> ($longitude $latitude $member)..."),
    (2, "(GEOPOS | GEOHASH) $geo [$member...]"),
    (2, "GEODIST $geo $member $member [$unit]"),
    (
        4,
        "GEOSEARCH $geo <(FROMMEMBER $member | FROMLONLAT $longitude $latitude) (BYRADIUS $distance $unit | BYBOX $distance $distance $unit) \
         [ASC | DESC] [COUNT $count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]>",
    ),
    (
        2,
        "GEOSEARCHSTORE ($geo | $zset) $geo <(FROMMEMBER $member | FROMLONLAT $longitude $latitude) \
         (BYRADIUS $distance $unit | BYBOX $distance $distance $unit) [ASC | DESC] [COUNT $count [ANY]] [STOREDIST]>",
    ),
    (
        4,
        "((GEORADIUS | GEORADIUS_RO) $geo $longitude $latitude | (GEORADIUSBYMEMBER | GEORADIUSBYMEMBER_RO) $geo $member) \
         $distance $unit <[ASC | DESC] [COUNT $count [ANY]] (<[WITHCOORD] [WITHDIST] [WITHHASH]> | STORE $geo | STOREDIST $zset)>",
    ),
];

const HYPERLOGLOG: Family = &[
    (8, "PFADD $sketch [($member | $unique)... | $unique...]"),
    (3, "PFCOUNT $sketch..."),
    (2, "PFMERGE $sketch [$sketch...]"),
    (1, "PFDEBUG (ENCODING | DECODE | TODENSE) $sketch"),
    (
        1,
        "(GET $sketch | STRLEN $sketch | DEL $sketch | SETRANGE $sketch $offset $bytes | PFDEBUG GETREG $sketch)",
    ),
];

const SORT: Family = &[
    (3, "(RPUSH ordered:list $digit... | ZADD ordered:zset ($score $digit)... | SADD $set $digit...)"),
    (1, "RPUSH $list ($member | $float)..."),
    (3, "(SET weight:$digit $score | HSET record:$digit a $score b $value)"),
    (
        8,
        "(SORT | SORT_RO) (ordered:list | ordered:zset | $set | $list) <[BY (weight:* | record:*->a | nosort)] [LIMIT $index $index] \
         [(GET $sort_pattern)...] [ASC | DESC] [ALPHA] [STORE $list]>",
    ),
];

#[derive(Clone, Debug)]
pub enum Form {
    Word(String),
    Sequence(Vec<Form>),
    Choice(Vec<Form>),
    Optional(Box<Form>),
    Shuffled(Vec<Form>),
    Repeated(Box<Form>),
    Counted(Box<Form>),
}

type Tokens<'a> = std::iter::Peekable<std::str::SplitWhitespace<'a>>;

impl Form {
    pub fn parse(text: &str) -> Self {
        let mut text = text.replace("->", "\0");
        for mark in ["(", ")", "[", "]", "<", ">", "#", "..."] {
            text = text.replace(mark, &format!(" {mark} "));
        }
        Self::choice(&mut text.replace('\0', "->").split_whitespace().peekable())
    }

    /// Reads up to a closing bracket, and takes that too.
    fn choice(tokens: &mut Tokens) -> Self {
        let mut alternatives = vec![Self::Sequence(Self::sequence(tokens))];
        while tokens.next() == Some("|") {
            alternatives.push(Self::Sequence(Self::sequence(tokens)));
        }
        Self::Choice(alternatives)
    }

    fn sequence(tokens: &mut Tokens) -> Vec<Self> {
        std::iter::from_fn(|| Self::item(tokens)).collect()
    }

    fn item(tokens: &mut Tokens) -> Option<Self> {
        let item = match tokens.next_if(|token| !["|", ")", "]", ">"].contains(token))? {
            "(" => Self::choice(tokens),
            "[" => Self::Optional(Self::choice(tokens).into()),
            "#" => Self::Counted(Self::item(tokens)?.into()),
            "<" => {
                let items = Self::sequence(tokens);
                assert_eq!(tokens.next(), Some(">"));
                Self::Shuffled(items)
            }
            word => Self::Word(word.to_owned()),
        };
        Some(if tokens.next_if_eq(&"...").is_some() { Self::Repeated(item.into()) } else { item })
    }

    pub fn expand(&self, source: &mut values::Source, words: &mut Vec<Vec<u8>>) {
        match self {
            Self::Word(word) => words.push(match word.split_once('$') {
                Some((prefix, name)) => [prefix.as_bytes(), &source.draw(name)].concat(),
                None => word.clone().into_bytes(),
            }),
            Self::Sequence(items) => items.iter().for_each(|item| item.expand(source, words)),
            Self::Choice(alternatives) => {
                alternatives[source.rng.usize(..alternatives.len())].expand(source, words)
            }
            Self::Optional(item) if source.rng.u8(..5) < 2 => item.expand(source, words),
            Self::Optional(_) => {}
            Self::Shuffled(items) => {
                let mut items: Vec<_> = items.iter().collect();
                source.rng.shuffle(&mut items);
                items.into_iter().for_each(|item| item.expand(source, words));
            }
            Self::Repeated(item) => {
                (0..repetitions(&mut source.rng)).for_each(|_| item.expand(source, words))
            }
            Self::Counted(item) => {
                let count = source.rng.usize(1..=3);
                words.push(count.to_string().into_bytes());
                (0..count).for_each(|_| item.expand(source, words));
            }
        }
    }
}

/// Now and then enough to outgrow any packed encoding.
fn repetitions(rng: &mut Rng) -> usize {
    match rng.u8(..100) {
        0 => rng.usize(100..700),
        1..10 => rng.usize(4..20),
        _ => rng.usize(1..4),
    }
}
