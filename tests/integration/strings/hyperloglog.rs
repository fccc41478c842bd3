//! HyperLogLogs, whose bytes and estimates are Valkey's.

use crate::support::*;

#[test]
fn bytes_and_estimates_as_they_grow() {
    let mut rng = seeded_rng();
    let mut script = String::new();
    for _ in 0..rounds(24) {
        let [key, other] = [(); 2].map(|()| rng.char('a'..='d'));
        let elements: String =
            (0..1 << rng.u8(..10)).map(|_| format!(" {}", rng.u64(..) >> rng.u8(..60))).collect();
        script +=
            &format!("PFADD {key}{elements}\nGET {key}\nPFCOUNT {key}\nGET {key}\nPFCOUNT {key} {other}\n");
        script += &format!("PFMERGE union {key} {other}\nGET union\nPFDEBUG DECODE {key}\n");
    }
    Oracle::start(&["hll-sparse-max-bytes 1500"]).check(&script);
}

#[test]
fn other_and_damaged_values() {
    check_like_valkey(
        r#"
        PFCOUNT none
        PFADD empty
        PFADD empty
        PFMERGE merged
        GET merged
        SET text hello
        RPUSH list x
        PFADD text a
        PFADD list a
        PFCOUNT empty text
        PFMERGE empty list
        PFADD long a
        APPEND long "\x7f\xff"
        PFCOUNT long
        PFCOUNT long empty
        PFMERGE empty long
        PFDEBUG GETREG long
        SET short "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x00"
        PFADD short a
        PFCOUNT short
        SET thin "HYLL\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x00"
        PFCOUNT thin
        PFADD h a b c
        OBJECT ENCODING h
        PFDEBUG ENCODING h
        WATCH h
        PFDEBUG TODENSE h
        MULTI
        PFDEBUG TODENSE h
        EXEC
        PFDEBUG DECODE h
        PFDEBUG WHAT h
        PFDEBUG ENCODING none
        SETRANGE h 100 "\xff\xff\xff"
        PFCOUNT h
        PFSELFTEST
        "#,
    );
}
