//! Replies and encodings equal to Valkey's, with collections in their packed and in their big forms.

use crate::support::*;

const NEVER_PACKED: &[&str] = &[
    "list-max-listpack-size 2",
    "hash-max-listpack-entries 0",
    "set-max-intset-entries 0",
    "set-max-listpack-entries 0",
    "zset-max-listpack-entries 0",
];

/// Checks a script whose commands are separated by line ends or semicolons. The key `text` holds a string.
#[track_caller]
fn check_in_both_forms(script: &str) {
    let script = format!("SET text x\n{}", script.replace("; ", "\n"));
    for directives in [&[], NEVER_PACKED] {
        Oracle::start(directives).check(&script);
    }
}

#[test]
fn lists() {
    check_in_both_forms(
        "RPUSH l a 1 b -70000 a c a; LPUSH l z ''; LPUSHX none a; RPUSHX l end; LPUSH text a; LLEN l; LLEN text
        LRANGE l 0 -1; LRANGE l -3 100; LRANGE l 5 2; LRANGE l -100 -99; LRANGE l 0 9223372036854775807; LRANGE l x 1
        LINDEX l -1; LINDEX l 3; LINDEX l 99; LINDEX none x; LINDEX l x; LSET l -2 new; LSET l 99 a; LSET none 0 a
        LINSERT l BEFORE 1 p; LINSERT l AFTER end q; LINSERT l AFTER nope q; LINSERT none AFTER a b; LINSERT l UP a b
        LPOS l a; LPOS l a RANK -1; LPOS l a COUNT 0; LPOS l a RANK 2 COUNT 1; LPOS l a MAXLEN 2; LPOS none a COUNT 1
        LPOS l a RANK 0; LPOS l a COUNT -1; LPOS l a MAXLEN x; LPOS l a RANK -9223372036854775808; LPOS l a RANK
        LREM l -1 a; LREM l 0 nope; LREM l 5 -70000; LTRIM l 1 -2; LRANGE l 0 -1; OBJECT ENCODING l
        LPOP l; RPOP l 2; LPOP l 0; LPOP none 0; LPOP none; LPOP l -1; LPOP l 1 2
        LMOVE l m LEFT RIGHT; LMOVE m m RIGHT LEFT; RPOPLPUSH l m; LMOVE l text LEFT LEFT; LMOVE none text LEFT LEFT
        LMPOP 2 none m RIGHT COUNT 9; EXISTS m; LMPOP 1 none LEFT; LMPOP 0 l LEFT; LMPOP 2 l LEFT; LMPOP 1 l LEFT COUNT 0
        RPUSH l 1 2 3 4 5; BLPOP none l 0; BRPOP l 0; BLMOVE l m LEFT LEFT 0; BRPOPLPUSH l m 0; BLMPOP 0 1 m LEFT COUNT 2
        BLPOP text l 0; BLPOP l -1; BLPOP l x; BLPOP none 0.001; BLMOVE none m LEFT LEFT 0.001; LTRIM l 1 0; EXISTS l",
    );
}

#[test]
fn hashes() {
    check_in_both_forms(
        "HSET h a 1 b two 3 ''; HSET h a 10 c inf; HMSET h d 0.5; HSET h a; HSET h a 1 b; HSET text a 1; OBJECT ENCODING h
        HSETNX h a 0; HSETNX h e 0; HGET h a; HGET h nope; HMGET h a nope 3; HMGET none a; HLEN h; HSTRLEN h a; HEXISTS h 3
        HINCRBY h a -15; HINCRBY h b 1; HINCRBY h a x; HINCRBY h a -9223372036854775807; HINCRBY fresh a 2
        HINCRBYFLOAT h d 0.1; HINCRBYFLOAT h b 1; HINCRBYFLOAT h c 1; HINCRBYFLOAT none a inf; EXISTS none
        ~HGETALL h; ~HKEYS h; ~HVALS h; HGETALL none; HDEL h a nope b; HDEL fresh a; EXISTS fresh
        ~HRANDFIELD h 9 WITHVALUES; HRANDFIELD h 0; HRANDFIELD none; HRANDFIELD none -1; HRANDFIELD h 1 x
        HRANDFIELD h -4611686018427387904 WITHVALUES; ~HSCAN h 0 COUNT 100; ~HSCAN h 0 MATCH [cd] COUNT 100 NOVALUES
        HSCAN h x; HSCAN none 0 x; HSCAN h 0 COUNT 0; HSCAN h 0 NOSCORES",
    );
}

#[test]
fn sets() {
    check_in_both_forms(
        "SADD a 3 1 70000 1; OBJECT ENCODING a; SADD b 1 x 3 01; OBJECT ENCODING b; SADD text 1; SCARD b; ~SMEMBERS a
        SISMEMBER a 01; SMISMEMBER b 1 01 y; SMISMEMBER none 1; ~SUNION a b none; ~SINTER a b; SINTER a none; ~SDIFF b a
        SINTER none text; SDIFF none a; SINTERCARD 2 a b; SINTERCARD 2 a b LIMIT 1; SINTERCARD 3 a b; SINTERCARD 1 a LIMIT -1
        ~SDIFF b a a a a a a a a a; SET c x EX 100; SINTERSTORE c a b; TTL c; OBJECT ENCODING c; SUNIONSTORE c c b; ~SMEMBERS c
        SDIFFSTORE c c b; EXISTS c; SMOVE a c 1; SMOVE a a 3; SMOVE a c nope; SMOVE a text 3; SMOVE none text 3; SREM a 3 nope
        SRANDMEMBER a; SRANDMEMBER a -3; ~SRANDMEMBER b 9; SRANDMEMBER a 1 2; SPOP a 0; SPOP a -1; SPOP a; EXISTS a; SPOP a
        ~SSCAN b 0 COUNT 100 MATCH *1; SSCAN b 0 NOVALUES; ~SPOP b 4; SPOP b 1; EXISTS b",
    );
}

#[test]
fn sorted_sets() {
    check_in_both_forms(
        "ZADD z 1 a 2 b 2 10 2 9 -inf low 0.1 c; OBJECT ENCODING z; ZADD z CH GT 0 a 3 b 4 d; ZADD z XX CH LT 0.5 a 1 e
        ZADD z NX INCR 1 a; ZADD z INCR 1e20 d; ZINCRBY z inf low; ZINCRBY z 0.2 c; ZADD none XX 1 a; EXISTS none
        ZADD z NX XX 1 a; ZADD z NX GT 1 a; ZADD z INCR 1 a 2 b; ZADD z 1 a nan b; ZADD z NX 1; ZADD text 1 a
        ZCARD z; ZSCORE z c; ZMSCORE z low nope; ZRANK z 9; ZREVRANK z 9 WITHSCORE; ZRANK z nope WITHSCORE; ZRANK z a x
        ZRANGE z 0 -1 WITHSCORES; ZREVRANGE z 1 2; ZRANGE z (0.5 3 BYSCORE LIMIT 1 2; ZRANGE z +inf 2 BYSCORE REV LIMIT 1 -1
        ZRANGEBYSCORE z -inf (2 WITHSCORES; ZREVRANGEBYSCORE z 1 2; ZCOUNT z (-inf 1e400; ZCOUNT z x 1; ZRANGE z 0 1 LIMIT 0 1
        ZADD w 0 a 0 b 0 c 0 d 0 ''; ZRANGEBYLEX w (a [c; ZREVRANGEBYLEX w + [ LIMIT 1 2; ZLEXCOUNT w - (c; ZLEXCOUNT w a b
        ZRANGE w - + BYLEX WITHSCORES; ZRANGESTORE r z 1 3 REV; ZRANGE r 0 -1 WITHSCORES; ZRANGESTORE r none 0 -1; EXISTS r
        SADD s a low x; ZUNION 3 z w s WEIGHTS 0 2 -1 WITHSCORES; ZINTER 2 z s AGGREGATE MAX WITHSCORES; ZDIFF 2 z s WITHSCORES
        ZUNIONSTORE r 2 z z AGGREGATE MIN; ZINTERSTORE r 2 r s; ZDIFFSTORE r 2 r w; ZRANGE r 0 -1 WITHSCORES; ZINTERCARD 2 z w LIMIT 2
        ZUNION 0 z; ZUNION 2 z; ZUNION 1 text; ZUNION 1 z WEIGHTS x; ZDIFF 1 z WEIGHTS 1; ZUNIONSTORE r 1 z WITHSCORES
        ~ZRANDMEMBER w 9 WITHSCORES; ZRANDMEMBER r -2 WITHSCORES; ~ZSCAN z 0 COUNT 100; ~ZSCAN z 0 COUNT 100 NOSCORES
        ZREMRANGEBYLEX w [b (d; ZREMRANGEBYRANK w -1 -1; ZREM w a nope; ZREMRANGEBYSCORE w 0 0; EXISTS w
        ZPOPMIN z; ZPOPMAX z 2; ZPOPMIN z 0; ZPOPMIN none; ZPOPMIN z -1; BZPOPMIN none z 0; BZPOPMAX z 0; BZPOPMAX none 0.001
        ZMPOP 2 none z MAX; BZMPOP 0 1 z MIN COUNT 9; ZMPOP 1 z MIN; ZMPOP 1 z UP",
    );
}

#[test]
fn places() {
    check_in_both_forms(
        "GEOADD g 2.3522 48.8566 paris -0.1276 51.5072 london 4.9 52.37 amsterdam 179.99 -16.8 east -179.99 -16.8 west
        GEOADD g XX CH 2.35 48.85 paris 0 0 zero; GEOADD g NX XX 0 0 a; GEOADD g 181 0 a; GEOADD g 0 0 a 1; GEOADD g 180 85 edge
        ZRANGE g 0 -1 WITHSCORES; GEOPOS g paris nope edge; GEOHASH g london west nope; GEOPOS none a; GEOPOS text
        GEODIST g paris london; GEODIST g east west MI; GEODIST g paris nope; GEODIST g paris london yards
        GEORADIUS g 2 50 400 km WITHCOORD WITHDIST WITHHASH; GEORADIUS_RO g 2 50 400 km COUNT 2 DESC; GEORADIUS g 2 50 -1 km
        GEORADIUSBYMEMBER g east 9000 ft; GEORADIUSBYMEMBER_RO g east 5 km ASC; GEORADIUSBYMEMBER g nope 1 m
        GEOSEARCH g FROMMEMBER paris BYBOX 400 800 km WITHDIST; GEOSEARCH g FROMLONLAT 0 0 BYRADIUS 30000 km COUNT 2 ANY
        GEOSEARCH g FROMMEMBER paris ASC ASC ASC; GEOSEARCH g BYRADIUS 1 m ASC ASC; GEOSEARCH g FROMMEMBER paris BYRADIUS 1 m ANY
        GEOSEARCHSTORE d g FROMMEMBER paris BYRADIUS 500 km STOREDIST; ZRANGE d 0 -1 WITHSCORES
        GEORADIUS g 2 50 200 km STOREDIST unused STORE d; ZRANGE d 0 -1 WITHSCORES; GEORADIUS g 2 50 1 km STORE d WITHDIST
        GEOSEARCHSTORE d none FROMMEMBER a BYRADIUS 1 m; EXISTS d unused",
    );
}

#[test]
fn sorting() {
    check_in_both_forms(
        "RPUSH l 3 10 -1.5 2; SADD s 3 10 2; ZADD z 1 3 2 10 3 2; MSET w3 1 w10 0.5 n3 c n10 b n2 a; HSET h2 f 9; HSET h3 f 8
        SORT l; SORT l ALPHA DESC; SORT_RO s LIMIT 1 5; SORT z DESC LIMIT -1 1; SORT l LIMIT 9 1; SORT none; SORT text
        SORT l BY w*; SORT s BY n* ALPHA; SORT l BY n*; SORT z BY h*->f DESC GET # GET n* GET h*->f GET fixed GET h*->
        SORT l BY nosort DESC LIMIT 1 2; SORT z BY nosort; SORT s BY nosort STORE d; LRANGE d 0 -1
        SORT l GET w* STORE unused STORE l; LRANGE l 0 -1; SORT none STORE d; EXISTS d unused; SORT_RO l STORE d; SORT l LIMIT 1
        RPUSH blank ''; SORT blank; SET w2 ''; SORT s BY w*",
    );
}

#[test]
fn collections_change_form_at_the_thresholds() {
    let oracle = Oracle::start(&[
        "list-max-ziplist-size 4",
        "hash-max-ziplist-entries 2",
        "hash-max-ziplist-value 3",
        "set-max-intset-entries 2",
        "set-max-listpack-entries 3",
        "set-max-listpack-value 3",
        "zset-max-ziplist-entries 2",
        "zset-max-ziplist-value 3",
    ]);
    let steps = "RPUSH k 1 2 3 4; RPUSH k 5; RPOP k; LPOP k; LPOP k; DEL k
        HSET k a 1 b 2; HSET k c 3; HDEL k c; DEL k; HSET k a long; DEL k
        SADD k 1 2; SADD k 3; DEL k; SADD k 1 2; SADD k a; SADD k b; DEL k; SADD k 1 2 3; DEL k; SADD k 1000 a; DEL k
        ZADD k 1 a 2 b; ZADD k 3 c; ZRANGESTORE k k 0 1; ZADD k 1 a; DEL k; ZADD k 1 long";
    oracle.check(
        &steps.split(['\n', ';']).map(|step| format!("{step}\nOBJECT ENCODING k\n")).collect::<String>(),
    );
}
