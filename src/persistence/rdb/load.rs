//! Reads a whole snapshot into a dataset that no shard has yet.

use std::io::Read;

use super::input::Input;
use super::{Header, KEY_METADATA, KEY_METADATA_REFUSAL, SLOT_IMPORT_FIELD, VALKEY_VERSION};
use super::{codes, decode, is_readable_version};
use crate::base::slot::Slot;
use crate::persistence::Result;
use crate::store::{Dataset, DbIndex, Duplicate, Limits, Recording, UnixMs};

/// Fields beyond these are passed over: no server writes so many.
const MAX_FIELDS: usize = 256;
const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

#[derive(Clone, Copy, Debug)]
pub struct LoadOptions {
    /// How many databases may hold keys.
    pub databases: usize,
    pub limits: Limits,
    pub recording: Recording,
    pub now: UnixMs,
    /// Leaves out keys past their deadline, unless the snapshot names a replication stream, whose other
    /// holders must be told of each deletion.
    pub skips_expired: bool,
    pub verifies_checksum: bool,
}

#[derive(Default)]
pub struct Loaded {
    pub header: Header,
    pub dataset: Dataset,
    pub expired_keys: usize,
    /// The snapshot's size in bytes.
    pub len: u64,
    /// What was taken from the source beyond the snapshot's end.
    pub rest: Vec<u8>,
}

/// Never waits for a byte beyond the snapshot's end.
pub fn load(source: &mut dyn Read, options: &LoadOptions) -> Result<Loaded> {
    crate::memory::building_data(|| read_all(source, options))
}

fn read_all(source: &mut dyn Read, options: &LoadOptions) -> Result<Loaded> {
    let mut loader = Loader {
        input: Input::streaming(source),
        options: *options,
        loaded: Loaded::default(),
        db: 0,
        key: Vec::new(),
        deadline: None,
        idle_seconds: None,
        frequency: None,
    };
    let version = loader.version()?;
    while loader.record(version)? {}
    let Loader { mut input, loaded, .. } = loader;
    if version >= FIRST_VERSION_WITH_CHECKSUM {
        let computed = input.checksum();
        let stored = u64::from_le_bytes(input.array()?);
        // Zero stands for a snapshot written without a checksum.
        let is_right = !options.verifies_checksum || stored == 0 || stored == computed;
        input.require(is_right, "the checksum does not match the bytes before it")?;
    }
    Ok(Loaded { len: input.offset(), rest: input.unread().to_vec(), ..loaded })
}

struct Loader<'a> {
    input: Input<'a>,
    options: LoadOptions,
    loaded: Loaded,
    db: u64,
    key: Vec<u8>,
    /// What the records so far have said of the next key.
    deadline: Option<UnixMs>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Loader<'_> {
    fn version(&mut self) -> Result<u16> {
        let magic: [u8; 9] = self.input.array()?;
        let digits = magic.strip_prefix(b"REDIS").or(magic.strip_prefix(b"VALKEY"));
        let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        match version {
            None | Some(0) => Err(self.input.damaged("this does not begin as a snapshot does")),
            Some(version) if is_readable_version(version) => Ok(version),
            Some(version) => Err(self.input.refused(format!(
                "the snapshot has RDB version {version}; Ringshard reads Redis's up to 13 and Valkey's 80"
            ))),
        }
    }

    /// Says whether more follow.
    fn record(&mut self, version: u16) -> Result<bool> {
        let input = &mut self.input;
        match input.byte()? {
            codes::END => return Ok(false),
            codes::SELECT_DB => self.db = input.length()?,
            codes::DEADLINE_MS => self.deadline = Some(input.milliseconds()?),
            codes::DEADLINE_SECONDS => {
                self.deadline = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000)
            }
            codes::IDLE => self.idle_seconds = Some(input.length()?),
            codes::FREQUENCY => self.frequency = Some(input.byte()?),
            codes::RESIZE_DB => _ = (input.length()?, input.length()?),
            codes::SLOT_INFO => _ = (input.length()?, input.length()?, input.length()?),
            codes::AUX => self.field()?,
            codes::FUNCTION => self.loaded.header.functions.push(input.owned_string()?),
            codes::FUNCTION_PRERELEASE => {
                return Err(
                    input.refused("there are functions in the format of a Redis 7.0 release candidate")
                );
            }
            codes::MODULE_AUX => return Err(decode::refuse_module(input, "data")),
            codes::SLOT_IMPORT if version == VALKEY_VERSION => self.slot_import()?,
            KEY_METADATA => {
                self.skip_key_metadata()?;
                self.input.byte()?;
                self.input.string_into(&mut self.key)?;
                return Err(self.input.refused(KEY_METADATA_REFUSAL).in_key(&self.key));
            }
            code => {
                input.string_into(&mut self.key)?;
                self.entry(code, version).map_err(|error| error.in_key(&self.key))?;
            }
        }
        Ok(true)
    }

    fn field(&mut self) -> Result {
        let name = String::from_utf8_lossy(self.input.string()?).into_owned();
        let value = String::from_utf8_lossy(self.input.string()?).into_owned();
        self.options.skips_expired &= name != "repl-id";
        // Valkey writes one of these for each slot.
        if name != "slot-info" && self.loaded.header.fields.len() < MAX_FIELDS {
            self.loaded.header.fields.push((name, value));
        }
        Ok(())
    }

    fn slot_import(&mut self) -> Result {
        let mut text = format!("{}:", String::from_utf8_lossy(self.input.string()?));
        let ranges = self.input.length()?;
        self.input
            .require(ranges <= Slot::COUNT as u64, "a slot import has more ranges than there are slots")?;
        for _ in 0..ranges {
            text += &format!("{}-{} ", self.input.length()?, self.input.length()?);
        }
        if self.loaded.header.fields.len() < MAX_FIELDS {
            self.loaded.header.add(SLOT_IMPORT_FIELD, text.trim_end());
        }
        Ok(())
    }

    /// Each class has an id of four bytes, then values that each begin with their kind, then a zero.
    fn skip_key_metadata(&mut self) -> Result {
        let input = &mut self.input;
        for _ in 0..input.length()? {
            input.take(4)?;
            loop {
                match input.length()? {
                    0 => break,
                    1 | 2 => _ = input.length()?,
                    3 => _ = input.take(size_of::<f32>())?,
                    4 => _ = input.take(size_of::<f64>())?,
                    5 => _ = input.string()?,
                    _ => return Err(input.damaged("malformed metadata of a key")),
                }
            }
        }
        Ok(())
    }

    fn entry(&mut self, code: u8, version: u16) -> Result {
        let Self { input, options, db, .. } = self;
        let deadline = self.deadline.take();
        let access = options.recording.restored(options.now, self.idle_seconds.take(), self.frequency.take());
        let Some(entry) = decode::entry(input, code, version, &self.key, deadline, &options.limits)? else {
            return Ok(());
        };
        if *db >= options.databases as u64 {
            let last = options.databases - 1;
            return Err(input.refused(format!(
                "it is in database {db}, but the last one here is {last} (see 'databases'; in a cluster, 'cluster-databases')"
            )));
        }
        if options.skips_expired && entry.is_expired(options.now) {
            self.loaded.expired_keys += 1;
            return Ok(());
        }
        entry.set_access(access);
        let inserted = self.loaded.dataset.insert(*db as DbIndex, entry);
        inserted.map_err(|Duplicate| input.damaged("the key comes twice"))
    }
}
