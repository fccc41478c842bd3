//! `LCS`: the longest common subsequence of two strings.

use super::string::STRING;
use super::{Call, Command, Error, Handler, KeySpec, Result};
use crate::flags;
use crate::resp::Reply;
use crate::store::{Entry, Text};

pub const COMMANDS: &[Command] = &[Command {
    name: "lcs",
    syntax: "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
    summary: "Finds the longest sequence of bytes that two strings have in the same order.",
    since: "7.0.0",
    arity: -3,
    flags: flags!(Flags: READONLY),
    keys: &[KeySpec::range(1, 1, 1, flags!(KeyFlags: RO | ACCESS))],
    run: Handler::Data(lcs),
    ..STRING
}];

/// Bytes that follow each other in both strings.
#[derive(Clone, Copy)]
struct Run {
    starts: [usize; 2],
    len: usize,
}

fn lcs(call: &mut Call) -> Result {
    let keys = [call.args.get(1), call.args.get(2)];
    if keys.map(|key| call.db.string(key).is_err()).contains(&true) {
        return Err(Error::plain("The specified keys must contain string values"));
    }
    let mut options = call.args.options(3);
    let (mut wants_len, mut wants_runs, mut wants_run_lens, mut min_run_len) = (false, false, false, 0);
    while !options.is_empty() {
        if options.take("LEN") {
            wants_len = true;
        } else if options.take("IDX") {
            wants_runs = true;
        } else if options.take("WITHMATCHLEN") {
            wants_run_lens = true;
        } else if options.take("MINMATCHLEN") {
            min_run_len = options.integer()?.max(0) as usize;
        } else {
            return Err(Error::Syntax);
        }
    }
    if wants_len && wants_runs {
        return Err(Error::plain("If you want both the length and indexes, please just use IDX."));
    }
    let [first, second] =
        keys.map(|key| call.db.peek(key).and_then(Entry::text).map_or(&[][..], Text::bytes));
    // Redis's limit, for its four bytes to a cell. A cell is one bit here, but this bounds the time as well.
    if (first.len() + 1).saturating_mul(second.len() + 1) > call.db.settings.limits.proto_max_bulk_len / 4 {
        return Err(Error::plain("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let runs = common_runs(first, second);
    let len: usize = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        call.reply.map(2);
        call.reply.bulk("matches");
        let listed = runs.iter().filter(|run| run.len >= min_run_len);
        call.reply.array(listed.clone().count());
        listed.for_each(|run| run.write_to(call.reply, wants_run_lens));
        call.reply.bulk("len");
        call.reply.integer(len);
    } else if wants_len {
        call.reply.integer(len);
    } else {
        let pieces: Vec<_> = runs.iter().rev().map(|run| &first[run.starts[0]..][..run.len]).collect();
        call.reply.bulk(pieces.concat());
    }
    Ok(())
}

impl Run {
    fn write_to(self, reply: &mut Reply, with_len: bool) {
        reply.array(2 + usize::from(with_len));
        for start in self.starts {
            reply.array(2);
            reply.integer(start);
            reply.integer(start + self.len - 1);
        }
        if with_len {
            reply.integer(self.len);
        }
    }
}

/// The runs of the subsequence that Redis picks among the longest, from last to first.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    if first.is_empty() {
        return Vec::new();
    }
    // A bit for each pair of prefixes: whether shortening the first leaves more in common than the second.
    let mut shortens_first = vec![0u8; (first.len() * second.len()).div_ceil(8)];
    let mut row = vec![0u32; second.len()];
    let mut cell = 0;
    for byte in first {
        let (mut diagonal, mut left) = (0, 0);
        for (above, other) in row.iter_mut().zip(second) {
            shortens_first[cell / 8] |= u8::from(*above > left) << (cell % 8);
            left = if byte == other { diagonal + 1 } else { left.max(*above) };
            diagonal = std::mem::replace(above, left);
            cell += 1;
        }
    }
    let (mut runs, mut i, mut j) = (Vec::new(), first.len(), second.len());
    while i > 0 && j > 0 {
        let len = first[..i].iter().rev().zip(second[..j].iter().rev()).take_while(|(a, b)| a == b).count();
        let cell = (i - 1) * second.len() + j - 1;
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { starts: [i, j], len });
        } else if shortens_first[cell / 8] >> (cell % 8) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
