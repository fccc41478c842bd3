//! Snapshots and `DUMP` payloads. The first byte chooses which, and the limits. Checksums are no obstacle: a
//! file's is not verified, and a payload's is added here.

use std::cell::RefCell;
use std::io::Read;

use crc::{CRC_64_REDIS, Crc};
use ringshard::persist::rdb::{self, Header, LoadOptions, Loaded, Usage, WriteOptions, Writer};
use ringshard::persist::{Result, dump};
use ringshard::store::{DbIndex, Entry, Keyed, Limits, Value};

use super::values::{self, Bench, KEY};
use super::{Trickle, assert_harmless};

/// All of these bits make the input a file. That is the rarer choice, as loading one takes far longer.
const FILE: u8 = 0xF0;
const TIGHT_LIMITS: u8 = 1;
const COMPRESSES: u8 = 2;
/// A payload's version and checksum.
const FOOTER_LEN: usize = 10;

static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);

thread_local! {
    static BENCH: RefCell<Bench> = RefCell::new(Bench::new());
}

pub fn check(input: &[u8]) -> bool {
    let [mode, input @ ..] = input else { return false };
    let limits = if mode & TIGHT_LIMITS == 0 { Limits::default() } else { values::tight_limits() };
    let check = if mode & FILE == FILE { check_file } else { check_payload };
    check(input, limits, mode & COMPRESSES != 0)
}

fn check_payload(record: &[u8], limits: Limits, compresses: bool) -> bool {
    let mut payload = [record, &rdb::WRITTEN_VERSION.to_le_bytes()].concat();
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    if let Ok(sources) = dump::to_functions(&payload) {
        assert_eq!(dump::to_functions(&dump::of_functions(&sources)), Ok(sources));
    }
    let Ok(entry) = dump::to_entry(&payload, KEY, None, &limits) else { return false };
    let assert_survives_a_dump = |entry: &Entry| {
        let restored = dump::to_entry(&dump::of_entry(entry, compresses), KEY, None, &limits);
        assert_eq!(content(&restored.expect("what was written can be read")), content(entry));
    };
    assert_survives_a_dump(&entry);
    BENCH.with_borrow_mut(|bench| bench.exercise(entry, limits)).inspect(assert_survives_a_dump);
    true
}

fn check_file(file: &[u8], limits: Limits, compresses: bool) -> bool {
    let options = LoadOptions {
        databases: 2,
        limits,
        recording: Default::default(),
        now: 1_000,
        skips_expired: true,
        verifies_checksum: false,
    };
    let load = |source: &mut dyn Read, options| -> Result<_> {
        let Loaded { header, dataset, len, .. } = rdb::load(source, &options)?;
        let databases = dataset.databases().filter(|(_, database)| !database.is_empty());
        let entries =
            databases.flat_map(|(db, database)| database.iter().map(move |entry| (db, entry.clone())));
        Ok((header, entries.collect::<Vec<_>>(), len))
    };
    let trickled = load(&mut Trickle { bytes: file, step: 3 }, options);
    let (header, entries, len) = match load(&mut &file[..], options) {
        Ok(loaded) => loaded,
        Err(error) => {
            assert_eq!(trickled.err().map(|error| error.to_string()), Some(error.to_string()));
            assert_harmless(error);
            return false;
        }
    };
    let expected = (header.clone(), contents(&entries));
    let (other_header, other_entries, other_len) = trickled.expect("the pieces do not matter");
    assert_eq!((&(other_header, contents(&other_entries)), other_len), (&expected, len));

    let written = write(&header, &entries, compresses);
    let strict = LoadOptions { skips_expired: false, verifies_checksum: true, ..options };
    let (header, entries, _) = load(&mut &written[..], strict).expect("what was written can be read");
    assert_eq!((header, contents(&entries)), expected);
    true
}

fn write(header: &Header, entries: &[(DbIndex, Entry)], compresses: bool) -> Vec<u8> {
    let mut file = Vec::new();
    let options = WriteOptions { compresses, has_checksum: true, usage: Usage::Nothing };
    let mut writer = Writer::new(&mut file, header, options);
    writer.announce_sizes(&[(entries.len(), 0)]);
    entries.iter().for_each(|(db, entry)| writer.entry(*db, entry).unwrap());
    writer.finish().unwrap();
    file
}

fn contents(entries: &[(DbIndex, Entry)]) -> Vec<impl Ord + std::fmt::Debug + use<>> {
    sorted(entries.iter().map(|(db, entry)| (*db, entry.key().to_vec(), entry.deadline(), content(entry))))
}

/// A value's type and elements, whatever its encoding.
fn content(entry: &Entry) -> (&'static str, Vec<[Vec<u8>; 2]>) {
    let single = |bytes| [bytes, Vec::new()];
    let elements = match entry.value() {
        None | Some(Value::String(_)) => vec![single(entry.text().unwrap().to_vec())],
        Some(Value::List(list)) => list.iter().map(|item| single(item.to_vec())).collect(),
        Some(Value::Set(set)) => sorted(set.iter().map(|member| single(member.to_vec()))),
        Some(Value::Hash(hash)) => sorted(hash.iter().map(|(field, value)| [field.to_vec(), value.to_vec()])),
        // Adding zero makes the two zeros one, as packing does.
        Some(Value::SortedSet(set)) => {
            set.iter().map(|(member, score)| [member.to_vec(), (score + 0.0).to_be_bytes().into()]).collect()
        }
        Some(Value::Stream(_)) => vec![single(dump::of_entry(entry, false))],
    };
    (entry.kind().name(), elements)
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort();
    items
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut header = Header { functions: vec![b"source"[..].into()], ..Header::default() };
    header.add("ctime", 1_000);
    let (mut seeds, mut records) = (Vec::new(), old_records());
    for (index, entry) in values::samples().into_iter().enumerate() {
        let payload = dump::of_entry(&entry, index < 3);
        records.push(payload[..payload.len() - FOOTER_LEN].to_vec());
        if index % 3 == 0 {
            seeds.push(
                [vec![FILE | COMPRESSES], write(&header, &[(index as DbIndex % 2, entry)], true)].concat(),
            );
        }
    }
    for mode in [COMPRESSES, TIGHT_LIMITS] {
        seeds.extend(records.iter().map(|record| [&[mode], &record[..]].concat()));
    }
    seeds
}

/// The encodings that Ringshard reads but does not write.
fn old_records() -> Vec<Vec<u8>> {
    let ziplist = b"\x17\x17\0\0\0\x12\0\0\0\x04\0\0\x01a\x03\xF2\x02\x01b\x03\xC0\x00\x01\xFF";
    let of_ziplist = [&[10][..], &[12], &[13], &[14, 1]].map(|start| [start, ziplist].concat());
    let others: [&[u8]; 4] = [
        b"\x01\x02\x01a\xC0\x07",
        b"\x03\x02\x01a\xFE\x01b\x031.5",
        b"\x09\x07\x01\x01a\x01\x00b\xFF",
        b"\x14\x0C\x0C\0\0\0\x02\0\x81a\x02\x05\x01\xFF",
    ];
    of_ziplist.into_iter().chain(others.map(Vec::from)).collect()
}
