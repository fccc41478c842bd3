//! The arguments that forms draw: mostly from small pools, so that commands meet, and sometimes from the edges.

use std::ops::Range;

use fastrand::Rng;

/// Absolute deadlines are drawn from these milliseconds, in which no relative one ends.
pub const ABSOLUTE_DEADLINES: Range<i64> = 9_000_000_000_000..9_100_000_000_000;
/// Relative lifetimes are multiples of this, so that any two compare alike however long a case takes.
pub const LIFETIME_GRAIN: i64 = 1000;

const KEY_KINDS: &[&str] = &["string", "list", "hash", "set", "zset", "stream", "sketch"];
const INTEGER_EDGES: &str = "0 -1 1 127 128 255 256 -128 -129 4095 4096 32767 32768 -32769 65536 8388608 2147483647 \
    2147483648 -2147483648 -2147483649 4294967295 4294967296 9007199254740993 4611686018427387904 -4611686018427387904 \
    9223372036854775806 9223372036854775807 -9223372036854775807 -9223372036854775808";
const FLOAT_EDGES: &str = "inf -inf +inf Infinity -0 -0.0 0.1 .5 5. 1e3 1E-7 1e17 1e21 1.5e300 -1.7e308 1.7e308 5e-324 \
    3.0000000000000004 123456789012345678 0.30000000000000004 +2 0x10";
const NOT_NUMBERS: &[&str] = &[
    "",
    " ",
    "abc",
    "nan",
    "-nan",
    "1e400",
    "1e-400",
    "1e5000",
    "1.5",
    "01",
    "+1",
    "-0",
    " 1",
    "1 ",
    "1x",
    "-",
    "1e",
    "--1",
    "9223372036854775808",
    "-9223372036854775809",
    "18446744073709551615",
    "18446744073709551616",
];
const ODD_TEXT: &[&[u8]] =
    &[b"", b" ", b"\r\n", b"\xff\xfe", b"n\0l", "caf\u{e9}".as_bytes(), b"*", b"'\"\\", b"-0", b"007"];
const KEYWORDS: &str = "NX XX GT LT CH GET COUNT LIMIT MATCH REV WITHSCORES BYSCORE BYLEX LEFT MIN ANY ASC STORE BIT \
    KEEPTTL PERSIST REPLACE WEIGHTS AGGREGATE STREAMS MAXLEN MINID FULL JUSTID INCR";

pub struct Source {
    pub rng: Rng,
    /// The millisecond part of the latest new stream id.
    stream_clock: u64,
}

impl Source {
    pub fn new(rng: Rng) -> Self {
        Self { rng, stream_clock: 1 }
    }

    pub fn draw(&mut self, name: &str) -> Vec<u8> {
        match name {
            "value" | "element" | "member" if self.rarely() => self.odd_value(),
            "value" if self.rng.bool() => self.draw("text"),
            "bytes" => {
                (0..self.rng.usize(..20)).map(|_| [0, 0xff, self.rng.u8(..)][self.rng.usize(..3)]).collect()
            }
            "payload" => self.payload(),
            "anything" if self.rng.u8(..5) == 0 => self.pick(ODD_TEXT).to_vec(),
            _ => self.text(name).into_bytes(),
        }
    }

    fn text(&mut self, name: &str) -> String {
        match name {
            "string" | "list" | "hash" | "set" | "zset" | "stream" | "sketch" if self.rarely() => {
                self.text("key")
            }
            "stream" => format!("stream:{}", self.rng.u8(..3) / 2),
            "string" | "list" | "hash" | "set" | "zset" | "sketch" | "lex" | "geo" => {
                format!("{name}:{}", self.rng.u8(..3))
            }
            "key" if self.rarely() => self.pick(&["", "missing", "{tag}a", "{tag}b", "a b\r\n"]).into(),
            "key" => format!("{}:{}", self.pick(KEY_KINDS), self.rng.u8(..3)),
            "type" => self.word("string list hash set zset stream STRING nothing"),
            "pattern" => self.word(r"* * a* *1 ?  s*:[01] [^a-c]* *:? *[2-0] \* [ [a a\ *t*:* m1?"),
            "sort_pattern" => self.word("# weight:* record:*->a record:*->b record:*-> record:* nothing"),
            "text" => (0..self.rng.usize(..14)).map(|_| self.rng.char('a'..='d')).collect(),
            "value" | "element" => self.word("a b c 1 2 -3 1.5"),
            "member" if self.rng.u8(..4) == 0 => format!("m{}", self.rng.u16(..1000)),
            "member" => self.word("a b c d e aa ab B 1 2 10"),
            "unique" => self.rng.u32(..).to_string(),
            "digit" => self.rng.u8(..10).to_string(),
            // Those of "0" and "1", and one that is too short.
            "digest" => self.word("1982e3a7bb241055 65cd25028f98f158 65CD25028F98F158 65cd"),
            "group" => self.word("g g g h"),
            "consumer" => self.word("x y z"),
            "anything" => match self.rng.u8(..4) {
                0 => self.word(KEYWORDS),
                1 => self.text("key"),
                2 => self.word(FLOAT_EDGES),
                _ => self.edge(),
            },
            _ => self.bound_or_id(name).unwrap_or_else(|| self.number(name)),
        }
    }

    fn bound_or_id(&mut self, name: &str) -> Option<String> {
        Some(match name {
            "score_bound" if self.rng.u8(..3) == 0 => self.word("-inf +inf -inf +inf (-inf (inf ("),
            "score_bound" => format!("{}{}", self.pick(&["", "("]), self.number("score")),
            "lex_bound" if self.rng.u8(..3) == 0 => self.word("- + - + [ ( a +a"),
            "lex_bound" => format!("{}{}", self.pick(&["[", "("]), self.text("member")),
            "id" | "new_id" if self.rng.u8(..40) == 0 => self.word(
                "0 0-0 0-1 0-* 1- -1 1-1-1 a-1 1-18446744073709551615 1-18446744073709551616 18446744073709551616 \
                 18446744073709551615-18446744073709551615 + - $ (1",
            ),
            "new_id" => {
                self.stream_clock += self.rng.u64(..2);
                self.stream_clock.to_string() + self.pick(&["-*", "-*", "-*", "-1", ""])
            }
            "id" => {
                let millis = self.stream_clock.saturating_sub(self.rng.u64(..12));
                format!("{millis}{}", self.pick(&["", "-0", "-1", "-2"]))
            }
            "id_bound" if self.rng.bool() => self.word("- + - + - + (- (+"),
            "id_bound" => format!("{}{}", self.pick(&["", "", "("]), self.text("id")),
            "last_id" if self.rng.u8(..3) == 0 => self.word("$ $ 0 > +"),
            "unread" if self.rng.u8(..4) > 0 => self.word("> > > > 0"),
            "last_id" | "unread" => self.text("id"),
            _ => return None,
        })
    }

    fn number(&mut self, name: &str) -> String {
        let rng = &mut self.rng;
        if rng.u8(..25) == 0 {
            return self.edge();
        }
        match name {
            "integer" if rng.u8(..4) == 0 => self.word(INTEGER_EDGES),
            "integer" => rng.i32(-5..20).to_string(),
            "float" | "score" if rng.u8(..8) == 0 => self.word(FLOAT_EDGES),
            "float" => format!("{:.*}", rng.usize(..8), rng.f64() * 200.0 - 100.0),
            "score" => (f64::from(rng.i8(-6..12)) / 2.0).to_string(),
            "index" if rng.u8(..5) == 0 => rng.i32(-200..200).to_string(),
            "index" => rng.i32(-6..8).to_string(),
            "count" => self.word("0 1 1 2 2 3 5 20 150 -1"),
            "length" => rng.u8(..30).to_string(),
            "offset" if rng.u8(..10) == 0 => rng.u16(..2000).to_string(),
            "offset" => rng.u8(..70).to_string(),
            "position" if rng.u8(..3) == 0 => format!("#{}", rng.i8(-1..8)),
            "position" => self.number("offset"),
            "width" if rng.bool() => self.word("i8 u8 i64 u63 i1 u1 i32 u64 i65 u0 I8 x8"),
            "width" => format!("{}{}", if rng.bool() { 'i' } else { 'u' }, rng.u8(1..64)),
            "bit" => rng.u8(..2).to_string(),
            "db" => self.word("0 0 0 1 1 2 15 16"),
            "cursor" => "0".into(),
            "seconds" => (rng.i64(100..1_000_000) * LIFETIME_GRAIN).to_string(),
            "millis" => (rng.i64(100..1_000_000) * LIFETIME_GRAIN * 1000).to_string(),
            "unix_seconds" | "unix_millis" if rng.u8(..8) == 0 => "1000".into(),
            "unix_seconds" => (ABSOLUTE_DEADLINES.start / 1000 + rng.i64(0..4)).to_string(),
            "unix_millis" => (ABSOLUTE_DEADLINES.start + rng.i64(0..8) * 499).to_string(),
            "timeout" => self.word("0.001 0.001 0.001 0.001 -1 abc"),
            "block" => self.word("1 1 1 -1 abc"),
            "idle" => self.word("0 0 0 -1 99999999999999"),
            "longitude" | "latitude" if rng.u8(..30) == 0 => {
                self.word("180 -180 180.1 85.05112878 -85.05112878 85.06 90")
            }
            "longitude" if rng.u8(..4) == 0 => (rng.f64() * 360.0 - 180.0).to_string(),
            "latitude" if rng.u8(..4) == 0 => (rng.f64() * 170.0 - 85.0).to_string(),
            "longitude" | "latitude" => format!("{:.6}", 10.0 + rng.f64() * 3.0),
            "distance" => self.word("0 1 50 100 200.5 400 5000 30000 200000"),
            "unit" => self.word("km km km KM m mi ft yd"),
            _ => panic!("no values are called ${name}"),
        }
    }

    fn edge(&mut self) -> String {
        if self.rng.bool() { self.word(INTEGER_EDGES) } else { self.pick(NOT_NUMBERS).into() }
    }

    /// Binary, a number at the edge of an encoding, or as long as a packed encoding's limit.
    fn odd_value(&mut self) -> Vec<u8> {
        match self.rng.u8(..3) {
            0 => self.pick(ODD_TEXT).to_vec(),
            1 => self.edge().into_bytes(),
            _ => vec![self.rng.u8(b'x'..=b'z'); self.pick(&[20, 44, 45, 63, 64, 65, 127, 300, 4096, 9000])],
        }
    }

    /// A DUMP payload of version 10 in a plain encoding, now and then with a wrong checksum.
    fn payload(&mut self) -> Vec<u8> {
        let (string, list, set, hash) =
            (b"\x00\x0212", b"\x01\x02\x01a\x01b", b"\x02\x02\x01a\x011", b"\x04\x01\x01a\x011");
        let mut payload = [self.pick::<&[u8]>(&[string, list, set, hash]), &10u16.to_le_bytes()].concat();
        let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&payload);
        payload.extend((checksum ^ u64::from(self.rarely())).to_le_bytes());
        payload
    }

    fn rarely(&mut self) -> bool {
        self.rng.u8(..14) == 0
    }

    fn word(&mut self, words: &str) -> String {
        self.pick(&words.split_whitespace().collect::<Vec<_>>()).to_owned()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }
}
