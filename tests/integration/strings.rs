//! Strings, and what is kept in them: numbers, bitmaps and HyperLogLogs.

mod bits;
mod hyperloglog;

use crate::support::*;

#[test]
fn storing_and_reading() {
    check_like_valkey(
        r#"
        SET a 1
        SET a 2 NX
        SET a 2 XX GET
        SET b 1 XX
        SET b 1 NX GET
        SET a 3 NX XX
        SET a 3 EX
        SET a 3 EX 0
        SET a 3 EX x
        SET a 3 EX 100 PX 100
        SET a 3 KEEPTTL EX 100
        SET a 3 PX 9223372036854775807
        SET a 3 EXAT 1 EXAT 9000000000
        SET a 4 KEEPTTL
        EXPIRETIME a
        GETSET a 5
        EXPIRETIME a
        SET a 6 PXAT 1 GET
        EXISTS a
        SETNX a ""
        SETNX a x
        SETEX a 0 x
        PSETEX a -1 x
        GETEX a PXAT 9000000000123
        GETEX a
        PEXPIRETIME a
        GETEX a PERSIST
        TTL a
        GETEX a KEEPTTL
        GETEX none EX 0
        GETEX a EXAT 1
        GETDEL a
        GETDEL b
        MSET a 1 b 2 c 3 d 4 a 5
        MSET a 1 b
        MSETNX e 1 a 2
        MSETNX e 1 f 2 e 3
        RPUSH list x
        MGET a b none list c d e f
        GET list
        SET list x GET
        GETSET list x
        GETDEL list
        GETEX list
        SET list x
        "#,
    );
}

#[test]
fn editing_and_counting() {
    check_like_valkey(
        r#"
        APPEND a 12
        OBJECT ENCODING a
        APPEND a 34
        OBJECT ENCODING a
        INCR a
        OBJECT ENCODING a
        SETRANGE a 6 xy
        GET a
        SETRANGE a -1 x
        SETRANGE a 536870912 x
        SETRANGE a 9223372036854775807 x
        SETRANGE none 5 ""
        STRLEN none
        GETRANGE a 1 -2
        GETRANGE a 0 -100
        GETRANGE a -100 -200
        GETRANGE a 5 2
        SUBSTR a -9223372036854775808 9223372036854775807
        SETRANGE big 40000 end
        APPEND big more
        GETRANGE big 10 -2
        INCR a
        DECRBY n -9223372036854775808
        DECRBY n 9223372036854775807
        DECR n
        DECR n
        INCRBY n 1.5
        INCRBYFLOAT n 0.5
        INCRBYFLOAT f 0.1
        INCRBYFLOAT f 0.2
        INCRBYFLOAT f inf
        INCRBYFLOAT f nan
        INCRBYFLOAT f 1e4932
        INCRBYFLOAT f 1e4932
        INCRBYFLOAT a 1
        MSET x ohmytext y mynewtext
        LCS x y
        LCS x y LEN
        LCS x y IDX
        LCS x y IDX MINMATCHLEN 3 WITHMATCHLEN
        LCS x none IDX
        LCS x y IDX LEN
        LCS big big
        RPUSH list x
        LCS x list
        APPEND list x
        SETRANGE list 0 ""
        INCRBYFLOAT list x
        "#,
    );
}

#[test]
fn random_sums_and_subsequences() {
    let mut rng = seeded_rng();
    let mut script = String::new();
    for _ in 0..rounds(150) {
        let (sign, whole, fraction) =
            (if rng.bool() { "-" } else { "" }, rng.u64(..) >> rng.u8(..64), rng.u32(..));
        script += &format!("INCRBYFLOAT sum{} {sign}{whole}.{fraction}e{}\n", rng.u8(..40), rng.i8(-30..10));
        let [x, y] = [(); 2].map(|()| (0..rng.u8(1..12)).map(|_| rng.char('a'..='c')).collect::<String>());
        script += &format!("MSET x {x} y {y}\nLCS x y IDX\n");
    }
    check_like_valkey(&script);
}
