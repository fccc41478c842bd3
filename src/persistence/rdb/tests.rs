//! Snapshots put together by hand, for the encodings that no current server writes, and damaged ones.

use super::codes::CRC64;
use super::*;
use crate::persistence::{Result, dump};
use crate::store::{Element, Entry, HashedKey, Limits, Value};

fn options() -> LoadOptions {
    let (limits, recording) = (Limits::default(), Default::default());
    LoadOptions { databases: 2, limits, recording, now: 5_000, skips_expired: true, verifies_checksum: true }
}

fn file(magic: &str, records: &[u8]) -> Vec<u8> {
    let mut file = [magic.as_bytes(), records, &[codes::END]].concat();
    file.extend(CRC64.checksum(&file).to_le_bytes());
    file
}

fn load_records(magic: &str, records: &[u8]) -> Result<Loaded> {
    load(&mut &file(magic, records)[..], &options())
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16 | 0x4000).to_be_bytes(), bytes].concat()
}

fn keyed(code: u8, value: &[u8]) -> Vec<u8> {
    [&[code, 1, b'k'], value].concat()
}

/// A ziplist of entries that are encoded already, as a string.
fn ziplist(entries: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut previous) = (Vec::new(), 0u32);
    for entry in entries {
        let start = body.len();
        match u8::try_from(previous) {
            Ok(short @ ..0xFE) => body.push(short),
            _ => body.extend([&[0xFE][..], &previous.to_le_bytes()].concat()),
        }
        body.extend(*entry);
        previous = (body.len() - start) as u32;
    }
    let (total, count) = (body.len() as u32 + 11, entries.len() as u16);
    let header = [&total.to_le_bytes()[..], &(total - 1 - previous).to_le_bytes(), &count.to_le_bytes()];
    string(&[header.concat(), body, vec![0xFF]].concat())
}

fn shown(entry: &Entry) -> String {
    let text = |element: Element| format!("{:.8}", element.text().escape_ascii().to_string());
    let words: Vec<String> = match entry.value() {
        Some(Value::List(list)) => list.iter().map(text).collect(),
        Some(Value::Set(set)) => set.iter().map(text).collect(),
        Some(Value::Hash(hash)) => {
            let ttl =
                |field: Element| hash.deadline(&field.text()).map_or(String::new(), |it| format!("@{it}"));
            hash.iter().map(|(field, value)| text(field) + "=" + &text(value) + &ttl(field)).collect()
        }
        Some(Value::SortedSet(set)) => {
            set.iter().map(|(member, score)| format!("{}={score}", text(member))).collect()
        }
        _ => vec![entry.text().unwrap().escape_ascii().to_string()],
    };
    format!("{} {}", entry.kind().name(), words.join(" "))
}

fn entry_of(loaded: &Loaded) -> &Entry {
    loaded.dataset.databases().find_map(|(_, database)| database.get(HashedKey::of(b"k"), b"k")).unwrap()
}

fn samples() -> Vec<(Vec<u8>, &'static str)> {
    let long = [&[0x41, 0x2C][..], &[b'x'; 300]].concat();
    let every_width: &[&[u8]] = &[
        b"\x01a",
        &long,
        b"\x80\0\0\0\x01b",
        b"\xF1",
        b"\xFD",
        b"\xFE\x80",
        b"\xC0\x00\x80",
        b"\xF0\x00\x00\x80",
        b"\xD0\xFF\xFF\xFF\xFF",
        b"\xE0\x07\0\0\0\0\0\0\0",
    ];
    let pairs = ziplist(&[b"\x01a", b"\xF2", b"\x01b", b"\x032.5"]);
    vec![
        (keyed(codes::STRING, b"\xC1\xFE\xFF"), "string -2"),
        (keyed(codes::STRING, b"\x81\0\0\0\0\0\0\0\x01a"), "string a"),
        (keyed(codes::STRING, b"\xC3\x05\x08\x01ab\x80\x01"), "string abababab"),
        (keyed(codes::LIST, b"\x02\x01a\xC0\x07"), "list a 7"),
        (
            keyed(codes::LIST_ZIPLIST, &ziplist(every_width)),
            "list a xxxxxxxx b 0 12 -128 -32768 -8388608 -1 7",
        ),
        (keyed(codes::LIST_OF_ZIPLISTS, &[&[2][..], &pairs, &pairs].concat()), "list a 1 b 2.5 a 1 b 2.5"),
        (keyed(codes::LIST_OF_LISTPACKS, b"\x02\x01\x01a\x02\x09\x09\0\0\0\x01\0\x05\x01\xFF"), "list a 5"),
        (keyed(codes::SET, b"\x02\x01a\x01b"), "set a b"),
        (keyed(codes::SET_INTSET, &string(b"\x02\0\0\0\x02\0\0\0\xFF\xFF\x01\0")), "set -1 1"),
        (keyed(codes::HASH, b"\x01\x01a\x01b"), "hash a=b"),
        (keyed(codes::HASH_ZIPLIST, &pairs), "hash a=1 b=2.5"),
        (
            keyed(codes::HASH_ZIPMAP, &string(b"\x02\x01a\x01\x02b..\x01c\xFE\x01\0\0\0\0d\xFF")),
            "hash a=b c=d",
        ),
        (keyed(codes::SORTED_SET_ZIPLIST, &pairs), "zset a=1 b=2.5"),
        (
            keyed(codes::SORTED_SET_TEXT_SCORES, b"\x03\x01a\xFE\x01b\xFF\x01c\x031.5"),
            "zset b=-inf c=1.5 a=inf",
        ),
    ]
}

#[test]
fn every_old_encoding_is_read_and_survives_a_dump() {
    for (record, expected) in samples() {
        let loaded = load_records("REDIS0006", &record).unwrap_or_else(|error| panic!("{expected}: {error}"));
        assert_eq!(shown(entry_of(&loaded)), expected);
        let payload = dump::of_entry(entry_of(&loaded), true);
        assert_eq!(shown(&dump::to_entry(&payload, b"k", None, &Limits::default()).unwrap()), expected);
    }
}

#[test]
fn every_encoding_of_field_ttls_is_read_and_survives_a_dump() {
    let (deadline, none) = (9i64.to_le_bytes(), (-1i64).to_le_bytes());
    let triples: crate::store::Listpack = "a 1 9 b 2 0".split(' ').map(str::as_bytes).collect();
    for (magic, record) in [
        ("VALKEY080", keyed(22, &[&b"\x02\x01a\x011"[..], &deadline, b"\x01b\x012", &none].concat())),
        ("REDIS0012", keyed(22, b"\x02\x09\x01a\x011\x00\x01b\x012")),
        ("REDIS0012", keyed(23, &string(triples.as_bytes()))),
        ("REDIS0012", keyed(24, &[&deadline[..], b"\x02\x01\x01a\x011\x00\x01b\x012"].concat())),
        ("REDIS0013", keyed(25, &[&deadline[..], &string(triples.as_bytes())].concat())),
    ] {
        let loaded = load_records(magic, &record).unwrap();
        let restored =
            dump::to_entry(&dump::of_entry(entry_of(&loaded), true), b"k", None, &Limits::default());
        assert_eq!([entry_of(&loaded), &restored.unwrap()].map(shown), ["hash a=1@9 b=2"; 2], "{record:?}");
    }
}

#[test]
fn records_about_keys_apply_to_the_next_key_only() {
    let records = [
        &b"\xFA\x01a\xC0\x07\xF5\x03src\xFE\x01\xFB\x02\x01\xF4\x01\x01\x00"[..],
        b"\xFD\x01\0\0\0\x00\x04gone\x01v",
        b"\xFD\x09\0\0\0\xF8\x03\xF9\x05\x00\x01k\x01v",
        b"\x00\x05stays\x01v\x01\x05empty\x00",
    ];
    let loaded = load_records("REDIS0012", &records.concat()).unwrap();
    assert_eq!((loaded.header.field("a"), &*loaded.header.functions[0]), (Some("7"), &b"src"[..]));
    assert_eq!((entry_of(&loaded).deadline(), entry_of(&loaded).access()), (Some(9_000), 2));
    let sizes = loaded.dataset.databases().map(|(_, database)| (database.len(), database.volatile_len()));
    assert_eq!((sizes.collect::<Vec<_>>(), loaded.expired_keys), (vec![(0, 0), (2, 1)], 1));
}

#[test]
fn an_unfinished_slot_import_is_noted() {
    let loaded = load_records("VALKEY080", b"\xF3\x03job\x02\x01\x05\x09\x09\x00\x01k\x01v").unwrap();
    assert_eq!((loaded.header.field("slot-import"), loaded.dataset.key_count()), (Some("job:1-5 9-9"), 1));
}

#[test]
fn what_cannot_be_held_is_refused_by_name() {
    let json_module = b"\x81\x45\xE2\x52\x38\xDF\x91\x2C\x03";
    for (magic, records, why) in [
        (
            "REDIS0009",
            keyed(codes::MODULE, json_module),
            "key \"k\": there is a value of the module type ReJSON-RL",
        ),
        ("REDIS0009", [&[codes::MODULE_AUX][..], json_module].concat(), "module type ReJSON-RL"),
        ("VALKEY080", keyed(24, b""), "unknown type"),
        ("VALKEY080", keyed(22, b"\x01\x01a\x01b\xFE\xFF\xFF\xFF\xFF\xFF\xFF\xFF"), "malformed deadline"),
        ("REDIS0012", keyed(24, b"\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F\x01\x02\x01a\x01b"), "malformed deadline"),
        ("REDIS0012", keyed(22, b"\x02\x05\x01a\x01b\x00\x01a\x01c"), "a field twice"),
        ("REDIS0012", keyed(23, b"\x09\x09\0\0\0\x01\0\x05\x01\xFF"), "malformed packed hash"),
        (
            "REDIS0013",
            b"\xF3\x01abcd\x02\x07\x05\x01x\x00\x00\x01k\x01v".to_vec(),
            "key \"k\": a module has attached metadata",
        ),
        ("REDIS0010", vec![codes::FUNCTION_PRERELEASE], "release candidate"),
        ("REDIS0014", vec![], "RDB version 14"),
        ("REDIS0010", b"\xFE\x02\x00\x01k\x00".to_vec(), "database 2"),
        (
            "REDIS0010",
            b"\x00\x01\n\x00".repeat(2),
            "at offset 17, key \"\\n\": damaged data: the key comes twice",
        ),
    ] {
        let error = load_records(magic, &records).err().expect(why).to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn any_changed_bit_and_any_cut_is_noticed() {
    for (record, _) in samples().into_iter().step_by(3) {
        let sound = file("REDIS0009", &record);
        for at in 0..sound.len() {
            let mut changed = sound.clone();
            changed[at] ^= 1 << (at % 8);
            assert!(load(&mut &changed[..], &options()).is_err(), "changed at {at}");
            assert!(load(&mut &sound[..at], &options()).is_err(), "cut at {at}");
        }
    }
}

#[test]
fn long_strings_cross_chunks_and_what_follows_is_given_back() {
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(300_000).collect();
    for text in [noise.clone(), [noise, vec![0; 100_000]].concat()] {
        let mut bytes = Vec::new();
        let write_options = WriteOptions { compresses: true, has_checksum: true, usage: Usage::Nothing };
        let mut writer = Writer::new(&mut bytes, &Header::default(), write_options);
        writer.entry(1, &Entry::string(b"k", &text, None)).unwrap();
        writer.finish().unwrap();
        let loaded = load(&mut &[&bytes[..], b"rest"].concat()[..], &options()).unwrap();
        assert!(*entry_of(&loaded).text().unwrap() == text);
        assert_eq!((loaded.len, &loaded.rest[..]), (bytes.len() as u64, &b"rest"[..]));
    }
}
