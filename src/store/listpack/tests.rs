//! The listpack against a plain vector, and against damaged bytes.

use proptest::prelude::*;

use super::*;

fn text() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        (any::<i64>(), 0..64u32).prop_map(|(value, shift)| (value >> shift).to_string().into_bytes()),
        prop::collection::vec(any::<u8>(), 0..4),
        prop::sample::select(&[63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379][..])
            .prop_map(|len| vec![0xFF; len]),
    ]
}

#[test]
fn the_bytes_are_those_of_redis() {
    let listpack: Listpack = [&b"a"[..], b"7", b"-1", b"70000"].into_iter().collect();
    assert_eq!(listpack.as_bytes(), b"\x14\0\0\0\x04\0\x81a\x02\x07\x01\xDF\xFF\x02\xF2\x70\x11\x01\x04\xFF");
}

#[test]
fn reads_the_trailer_that_valkey_writes_shorter() {
    let text = vec![b'x'; 16_378];
    let valkey = [b"\x08\x40\0\0\x01\0\xF0\xFA\x3F\0\0", &text[..], b"\x7F\xFF\xFF"].concat();
    let listpack = Listpack::from_bytes(valkey).unwrap();
    assert_eq!(listpack.as_bytes(), Listpack::from_iter([&text[..]]).as_bytes());
    assert!(!listpack.is_portable());
}

#[test]
fn counts_past_what_the_header_holds() {
    let mut listpack: Listpack = (0..66_000).map(Element::Integer).collect();
    assert_eq!(listpack.len(), 66_000);
    listpack.splice(Listpack::START, 1_000, &[]);
    assert_eq!(listpack.stored_count(), 65_000);
}

proptest! {
    #[test]
    fn behaves_as_a_vector(
        edits in prop::collection::vec((0..99usize, 0..3usize, prop::collection::vec(text(), 0..4)), 0..12),
    ) {
        let (mut listpack, mut model) = (Listpack::default(), Vec::new());
        for (index, removed, inserted) in edits {
            let index = index % (model.len() + 1);
            let elements: Vec<_> = inserted.iter().map(|text| Element::Bytes(text)).collect();
            listpack.splice(listpack.offset_of(index), removed, &elements);
            model.splice(index..model.len().min(index + removed), inserted);
            prop_assert_eq!(listpack.len(), model.len());
            prop_assert!(listpack.iter().map(Element::to_vec).eq(model.iter().cloned()));
            prop_assert!(listpack.iter().rev().map(Element::to_vec).eq(model.iter().rev().cloned()));
            prop_assert!(Listpack::from_bytes(listpack.as_bytes()).is_some());
        }
        for text in &model {
            let index = model.iter().position(|other| other == text);
            prop_assert_eq!(listpack.find(text, 1), index.map(|index| (index, listpack.offset_of(index))));
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_consistent(
        texts in prop::collection::vec("[0-9a]{0,9}", 0..6),
        damage in prop::collection::vec(any::<(usize, u8)>(), 1..3),
    ) {
        let mut bytes = texts.iter().map(String::as_bytes).collect::<Listpack>().as_bytes().to_vec();
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        if let Some(listpack) = Listpack::from_bytes(bytes) {
            prop_assert_eq!(listpack.iter().count(), listpack.len());
            prop_assert_eq!(listpack.iter().rev().count(), listpack.len());
        }
    }
}
