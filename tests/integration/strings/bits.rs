//! Bitmaps and bit fields.

use crate::support::*;

#[test]
fn bad_arguments_and_missing_keys() {
    check_like_valkey(
        r#"
        SETBIT a -1 1
        SETBIT a 4294967296 1
        SETBIT a 0 2
        GETBIT a 100
        BITCOUNT a 0 x
        BITCOUNT a 0 1 WORD
        BITCOUNT a 0 1 BIT x
        BITPOS a 2
        BITPOS a 0
        BITPOS a 1
        SET a ""
        BITPOS a 0
        BITOP NOT d a b
        BITOP NAND d a b
        BITOP OR a none
        EXISTS a
        BITFIELD a GET u64 0
        BITFIELD a GET i8 #-1
        BITFIELD a GET i64 #9223372036854775807
        BITFIELD a OVERFLOW MAYBE
        BITFIELD a SET i8 0
        BITFIELD_RO a SET i8 0 1
        BITFIELD a GET i64 4294967295
        EXISTS a
        BITFIELD a OVERFLOW FAIL SET u2 100 9
        STRLEN a
        RPUSH list x
        BITFIELD list
        BITOP AND d a list
        SETBIT list 0 1
        "#,
    );
}

#[test]
fn random_operations() {
    let mut rng = seeded_rng();
    let mut script = String::new();
    for _ in 0..rounds(600) {
        let [key, second, third] = [(); 3].map(|()| rng.char('a'..='e'));
        let span =
            [rng.i16(-60..60).to_string(), rng.i16(-60..60).to_string(), pick(&mut rng, "BIT BYTE").into()];
        let span = span[..rng.usize(..=3)].join(" ");
        let field = format!("{}{} {}", pick(&mut rng, "i u"), rng.u8(1..=64), rng.u8(..));
        let overflow = pick(&mut rng, "WRAP SAT FAIL");
        let value = rng.i64(..) >> rng.u8(1..64);
        script += &match rng.u8(..8) {
            0 => format!("SETBIT {key} {} {}", rng.u16(..400), rng.u8(..2)),
            1 => format!("BITCOUNT {key} {span}"),
            2 | 3 => format!("BITPOS {key} {} {span}", rng.u8(..2)),
            4 => format!("BITOP {} {key} {second} {third}\nGET {key}", pick(&mut rng, "AND OR XOR")),
            5 => format!("BITOP NOT {key} {second}\nDEL {third}"),
            _ => format!(
                "BITFIELD {key} OVERFLOW {overflow} {} {field} {value} GET {field}",
                pick(&mut rng, "SET INCRBY")
            ),
        };
        script.push('\n');
    }
    check_like_valkey(&script);
}

fn pick(rng: &mut fastrand::Rng, words: &'static str) -> &'static str {
    rng.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

#[test]
fn the_lowest_integer_saturates_downwards() {
    on_1_and_4_shards(|server| {
        server.connect().check("BITFIELD a OVERFLOW SAT SET i8 0 -9223372036854775808 GET i8 0", "[0, -128]");
    });
}
