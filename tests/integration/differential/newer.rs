//! The forms of the commands and options that came after Redis 7.2, and which peers have them.

pub mod field_ttls;

use super::grammar::{BITMAPS, Family, GEO, KEYS, STREAMS, STRINGS};
use crate::support::Kind::{self, Redis82, Redis86, Valkey};

/// Newer forms, the older ones that give them something to work on, and the peers that have them.
const NEWER: &[(Family, Family, &[Kind])] = &[
    (MSETEX_AND_IFEQ, STRINGS, &[Valkey, Redis86]),
    (DELIFEQ, KEYS, &[Valkey]),
    (COMPARISONS, KEYS, &[Redis86]),
    (BIT_OPERATORS, BITMAPS, &[Redis82, Redis86]),
    (STREAM_REFERENCES, STREAMS, &[Redis82, Redis86]),
    (STREAM_CLAIMS, STREAMS, &[Redis86]),
    (IDEMPOTENCY, &[], &[Redis86]),
    (POLYGONS, GEO, &[Valkey]),
    (field_ttls::FORMS, &[], &[Valkey, Redis82, Redis86]),
];

/// The newer families that this kind of server has, each with its older forms.
pub fn families(kind: Kind) -> impl Iterator<Item = [Family; 2]> {
    let known =
        NEWER.iter().filter(move |(.., peers)| matches!(kind, Kind::Ringshard(_)) || peers.contains(&kind));
    known.map(|&(newer, older, _)| [newer, older])
}

const MSETEX_AND_IFEQ: Family = &[
    (
        12,
        "MSETEX #($string $value) <[NX | XX] [EX $seconds | PX $millis | EXAT $unix_seconds | PXAT $unix_millis | KEEPTTL]>",
    ),
    (12, "SET $string $bit <[IFEQ $bit] [GET] [EX $seconds | PXAT $unix_millis | KEEPTTL]>"),
];

const DELIFEQ: Family = &[(10, "SET $string $bit"), (10, "DELIFEQ $string ($bit | $value)")];

const COMPARISONS: Family = &[
    (16, "SET $string $bit <[(IFEQ | IFNE) $bit | (IFDEQ | IFDNE) $digest] [GET] [PX $millis | KEEPTTL]>"),
    (10, "DELEX ($string | $key) [(IFEQ | IFNE) $bit | (IFDEQ | IFDNE) $digest]"),
    (6, "DIGEST $string"),
];

const BIT_OPERATORS: Family =
    &[(6, "SET $string $bytes"), (12, "BITOP (DIFF | DIFF1 | ANDOR | ONE) $string $string $string...")];

const STREAM_REFERENCES: Family = &[
    (
        4,
        "XADD $stream <(KEEPREF | DELREF | ACKED) [(MAXLEN [= | ~] $length | MINID [= | ~] $id) [LIMIT $count]]> $new_id a $value",
    ),
    (
        4,
        "XTRIM $stream <((MAXLEN [= | ~] $length | MINID [= | ~] $id) [LIMIT $count]) (KEEPREF | DELREF | ACKED | ACKED)>",
    ),
    (4, "XDELEX $stream <[KEEPREF | DELREF | ACKED] (IDS #$id)>"),
    (6, "XACKDEL $stream $group <[KEEPREF | DELREF | ACKED] (IDS #$id)>"),
    (4, "XACK $stream $group $id..."),
];

const STREAM_CLAIMS: Family = &[(
    12,
    "XREADGROUP GROUP $group $consumer <(CLAIM $idle) [COUNT $count] [BLOCK $block] [NOACK]> STREAMS $stream $unread",
)];

/// The IDs in the stream `future` are ahead of the clock, so two servers choose the same for `*`.
const IDEMPOTENCY: Family = &[
    (
        12,
        "XADD future <(IDMP $consumer $digit | IDMPAUTO $consumer) [NOMKSTREAM] [MAXLEN $length]> * ($bit $bit)...",
    ),
    (1, "XCFGSET (future | $stream) <[IDMP-DURATION (86400 | 5000 | 0)] [IDMP-MAXSIZE $count]>"),
    (3, "XIDMPRECORD future $consumer $digit 99999999999999-$digit"),
    (3, "XINFO STREAM future [FULL]"),
    (1, "(XDEL future 99999999999999-$digit | COPY future copy REPLACE)"),
];

const POLYGONS: Family = &[
    (
        10,
        "GEOSEARCH $geo <(BYPOLYGON (3 | 4 $longitude $latitude | 5 $longitude $latitude $longitude $latitude) \
         $longitude $latitude $longitude $latitude $longitude $latitude) \
         [ASC | DESC] [COUNT $count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]>",
    ),
    (
        2,
        "GEOSEARCHSTORE $geo $geo BYPOLYGON 3 $longitude $latitude $longitude $latitude $longitude $latitude [ASC COUNT $count]",
    ),
];
