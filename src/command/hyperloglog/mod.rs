//! Commands on HyperLogLogs, which estimate how many distinct elements they were given.

mod estimate;
mod sketch;

use estimate::{REGISTERS, cardinality, place};
use sketch::Corrupt;

use super::{Call, Categories, Command, Error, Group, Handler, KeySpec, Result};
use crate::flags;
use crate::store::{Db, Events, OnExpiry, Text, Ttl};

const HYPERLOGLOG: Command = Command {
    since: "2.8.9",
    group: Group::HyperLogLog,
    categories: Categories::HYPERLOGLOG,
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "pfadd",
        syntax: "key [element ...]",
        summary: "Shows elements to a HyperLogLog.",
        arity: -2,
        flags: flags!(Flags: WRITE | DENYOOM | FAST),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | INSERT))],
        run: Handler::Data(pfadd),
        ..HYPERLOGLOG
    },
    Command {
        name: "pfcount",
        syntax: "key [key ...]",
        summary: "Estimates how many distinct elements some HyperLogLogs have seen in all.",
        arity: -2,
        flags: flags!(Flags: READONLY | MAY_REPLICATE),
        keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RW | ACCESS))],
        run: Handler::Data(pfcount),
        ..HYPERLOGLOG
    },
    Command {
        name: "pfmerge",
        syntax: "destkey [sourcekey ...]",
        summary: "Adds to one HyperLogLog all that others have seen.",
        arity: -2,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | INSERT)),
            KeySpec::range(2, -1, 1, flags!(KeyFlags: RO | ACCESS)),
        ],
        run: Handler::Data(pfmerge),
        ..HYPERLOGLOG
    },
    Command {
        name: "pfdebug",
        syntax: "<GETREG | DECODE | ENCODING | TODENSE> key",
        summary: "Shows or changes a HyperLogLog's representation.",
        arity: 3,
        flags: flags!(Flags: WRITE | DENYOOM | ADMIN),
        keys: &[KeySpec::at(2, flags!(KeyFlags: RW | ACCESS))],
        run: Handler::Data(pfdebug),
        ..HYPERLOGLOG
    },
    Command {
        name: "pfselftest",
        summary: "Checks the HyperLogLog encodings and estimates.",
        arity: 1,
        flags: flags!(Flags: ADMIN),
        run: Handler::Data(pfselftest),
        ..HYPERLOGLOG
    },
];

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Error {
        Error::coded("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn pfadd(call: &mut Call) -> Result {
    let (key, max_sparse_bytes) = (call.args.key(), call.db.settings.limits.hll_sparse_max_bytes);
    let places = call.args.rest(2).iter().map(|element| place(element));
    let mut has_changed = false;
    match read(call.db, key)? {
        Some(old) if sketch::is_dense(old) => {
            let dense = call.db.edit_string(key, 0)?;
            places.for_each(|(index, rank)| has_changed |= sketch::raise_dense(dense, index, rank));
        }
        old => {
            has_changed = old.is_none();
            let mut new = old.map_or_else(sketch::empty, <[u8]>::to_vec);
            for (index, rank) in places {
                has_changed |= sketch::raise(&mut new, index, rank, max_sparse_bytes)?;
            }
            if has_changed {
                call.db.set_string(key, &new, Ttl::Keep);
            }
        }
    }
    if has_changed {
        report_change(call.db, key)?;
    }
    call.reply.integer(has_changed);
    Ok(())
}

fn pfcount(call: &mut Call) -> Result {
    let count = match call.args.rest(1) {
        [key] => count_one(call, key)?,
        keys => {
            let mut union = [0; REGISTERS];
            for key in keys {
                read(call.db, key)?.map_or(Ok(()), |sketch| sketch::merge_into(&mut union, sketch))?;
            }
            cardinality(&union)
        }
    };
    call.reply.integer(count);
    Ok(())
}

/// The estimate is kept in the string, so replicas are told to work it out too.
fn count_one(call: &mut Call, key: &[u8]) -> Result<u64> {
    let Some(sketch) = read(call.db, key)? else { return Ok(0) };
    if let Some(count) = sketch::cached_count(sketch) {
        return Ok(count);
    }
    let count = cardinality(&*sketch::registers(sketch)?);
    // Where even expired keys must stay, nothing may be written.
    if call.db.on_expiry != OnExpiry::Hide {
        sketch::cache_count(call.db.edit_string(key, 0)?, count);
        call.db.touch(key);
        call.propagate(call.args.0);
    }
    Ok(count)
}

fn pfmerge(call: &mut Call) -> Result {
    let (key, max_sparse_bytes) = (call.args.key(), call.db.settings.limits.hll_sparse_max_bytes);
    let (mut union, mut is_any_dense) = ([0; REGISTERS], false);
    for key in call.args.rest(1) {
        if let Some(sketch) = read(call.db, key)? {
            is_any_dense |= sketch::is_dense(sketch);
            sketch::merge_into(&mut union, sketch)?;
        }
    }
    let mut merged = read(call.db, key)?.map_or_else(sketch::empty, <[u8]>::to_vec);
    if is_any_dense {
        sketch::make_dense(&mut merged)?;
    }
    for (index, &rank) in union.iter().enumerate().filter(|(_, rank)| **rank > 0) {
        sketch::raise(&mut merged, index, rank, max_sparse_bytes)?;
    }
    call.db.set_string(key, &merged, Ttl::Keep);
    report_change(call.db, key)?;
    call.reply.ok();
    Ok(())
}

fn pfdebug(call: &mut Call) -> Result {
    let (args, key) = (call.args, call.args.get(2));
    let mut sketch = read(call.db, key)?.ok_or(Error::plain("The specified key does not exist"))?.to_vec();
    let was_dense = sketch::is_dense(&sketch);
    if !was_dense && (args.is(1, "GETREG") || args.is(1, "TODENSE")) {
        sketch::make_dense(&mut sketch)?;
        call.db.set_string(key, &sketch, Ttl::Keep);
        // The registers are the same, so watchers are not told.
        call.db.counters.changes += 1;
    }
    match &args.get(1).to_ascii_uppercase()[..] {
        b"GETREG" => {
            call.reply.array(REGISTERS);
            sketch::registers(&sketch)?.iter().for_each(|&rank| call.reply.integer(rank));
        }
        b"TODENSE" => call.reply.integer(!was_dense),
        b"ENCODING" => call.reply.simple(if was_dense { "dense" } else { "sparse" }),
        b"DECODE" if was_dense => return Err(Error::plain("HLL encoding is not sparse")),
        b"DECODE" => {
            // A sound sketch has no more runs than registers.
            let runs: Vec<_> =
                sketch::runs(&sketch).take(2 * REGISTERS).map(|(_, run)| run.to_string()).collect();
            call.reply.bulk(runs.join(" "));
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", args.get(1), "'")),
    }
    Ok(())
}

/// Feeds both encodings the same elements, and checks them against plain registers and the true count.
fn pfselftest(call: &mut Call) -> Result {
    const ELEMENTS: u64 = 100_000;
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;
    let max_sparse_bytes = call.db.settings.limits.hll_sparse_max_bytes;
    let (mut sparse, mut dense, mut plain) = (sketch::empty(), sketch::empty(), [0; REGISTERS]);
    sketch::make_dense(&mut dense)?;
    for count in 1..=ELEMENTS {
        let (index, rank) = place(&count.to_le_bytes());
        sketch::raise(&mut sparse, index, rank, max_sparse_bytes)?;
        sketch::raise_dense(&mut dense, index, rank);
        plain[index] = plain[index].max(rank);
        if count != 10u64.pow(count.ilog10()) {
            continue;
        }
        if *sketch::registers(&sparse)? != plain || *sketch::registers(&dense)? != plain {
            return Err(Error::coded(format!("TESTFAILED the encodings disagree after {count} elements")));
        }
        let estimate = cardinality(&plain);
        if estimate.abs_diff(count) as f64 > (count as f64 * TOLERANCE).ceil() {
            return Err(Error::coded(format!("TESTFAILED {count} elements are estimated as {estimate}")));
        }
    }
    call.reply.ok();
    Ok(())
}

fn read<'a>(db: &'a mut Db, key: &[u8]) -> Result<Option<&'a [u8]>> {
    match db.string(key)?.map(Text::bytes) {
        Some(bytes) if !sketch::is_sketch(bytes) => {
            Err(Error::coded("WRONGTYPE Key is not a valid HyperLogLog string value."))
        }
        found => Ok(found),
    }
}

fn report_change(db: &mut Db, key: &[u8]) -> Result {
    sketch::mark_stale(db.edit_string(key, 0)?);
    db.changed(key, Events::STRING, "pfadd");
    Ok(())
}
