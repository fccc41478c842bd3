//! Captures taken under random changes, compared with the data as it was.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::store::{Dataset, Events, Limits, Placement, Settings, Ttl, UnixMs};

type Model = BTreeMap<(DbIndex, Vec<u8>), (Vec<u8>, Option<UnixMs>)>;

const SHARDS: u8 = 2;
/// Enough for a slot to have several segments.
const KEYS: u32 = 9_000;

fn new_db() -> Db {
    let settings = Settings {
        databases: 2,
        cluster_enabled: false,
        events: Events::empty(),
        limits: Limits::default(),
        recording: Default::default(),
    };
    let mut db = Db::new(Arc::new(Placement::even(SHARDS.into())), settings);
    (0..SHARDS).for_each(|shard| db.hold(Keyspace::new(ShardId(shard), 2)));
    db
}

fn key(number: u32) -> Vec<u8> {
    if number.is_multiple_of(8) { format!("{number}") } else { format!("{{crowded}}{number}") }.into_bytes()
}

fn entries(db: &Db) -> impl Iterator<Item = (DbIndex, &Entry)> {
    let databases = db.keyspaces().flat_map(Keyspace::databases);
    databases.flat_map(|(index, database)| database.iter().map(move |entry| (index, entry)))
}

fn note(model: &mut Model, db: DbIndex, entry: &Entry) {
    let earlier =
        model.insert((db, entry.key().to_vec()), (entry.text().unwrap().to_vec(), entry.deadline()));
    assert!(earlier.is_none(), "a key came twice");
}

fn change(db: &mut Db, rng: &mut fastrand::Rng) {
    db.selected = u16::from(rng.u8(..8) == 0);
    let first = rng.u32(..KEYS);
    let some = (first..first + 200).map(key);
    match rng.u8(..40) {
        0 => db.flush(Some(db.selected)),
        1 => db.swap(0, 1),
        2 | 3 => (first / 16..KEYS).for_each(|number| _ = db.remove(&key(number))),
        4 | 5 => {
            let mut dataset = Dataset::default();
            some.for_each(|key| dataset.insert(db.selected, Entry::string(&key, b"adopted", None)).unwrap());
            db.adopt(dataset);
        }
        6..12 => some.for_each(|key| _ = db.set_deadline(&key, Some(rng.i64(1..)))),
        12..18 => some.for_each(|key| db.edit_string(&key, 12).unwrap()[0] = rng.u8(..)),
        18..24 => some.for_each(|old| {
            if let Some(entry) = db.take(&old) {
                db.insert(entry.renamed(&key(rng.u32(..KEYS))));
            }
        }),
        _ => some.for_each(|key| db.set_string(&key, &vec![rng.u8(..); rng.usize(7..9)], Ttl::Clear)),
    }
}

fn capture(db: &mut Db, wanted: &SlotFilter, rng: &mut fastrand::Rng, abandon_at: Option<usize>) -> Model {
    let (outlet, captured) = async_channel::unbounded();
    db.begin_capture(wanted, &outlet);
    let (mut copy, mut steps) = (Model::new(), 0);
    while db.keyspaces().any(Keyspace::is_capturing) {
        change(db, rng);
        if abandon_at == Some(steps) {
            db.keyspaces_mut().for_each(Keyspace::abandon_capture);
        }
        db.keyspaces_mut().for_each(|keyspace| keyspace.continue_capture(&outlet));
        steps += 1;
    }
    while let Ok(message) = captured.try_recv() {
        if let Captured::Entries(index, entries) = message {
            entries.iter().for_each(|entry| note(&mut copy, index, entry));
        }
    }
    assert!(entries(db).all(|(_, entry)| !entry.is_marked()));
    copy
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(6))]

    #[test]
    fn a_capture_is_the_data_at_its_start(seed: u64, every_slot: bool, abandon_at in 0..8usize) {
        let (mut db, mut rng) = (new_db(), fastrand::Rng::with_seed(seed));
        let crowded = Slot::of(b"crowded");
        let wanted: SlotFilter = Arc::new(move |slot| every_slot || slot == crowded || slot.index() % 3 == 0);
        for abandon_at in [Some(abandon_at), None] {
            db.selected = 0;
            (0..KEYS).for_each(|number| db.set_string(&key(number), b"initial", Ttl::Clear));
            let mut expected = Model::new();
            for (index, entry) in entries(&db).filter(|(_, entry)| wanted(Slot::of(entry.key()))) {
                note(&mut expected, index, entry);
            }
            let copy = capture(&mut db, &wanted, &mut rng, abandon_at);
            prop_assert!(abandon_at.is_some() || copy == expected);
        }
    }
}
