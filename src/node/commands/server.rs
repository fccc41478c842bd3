//! Commands on the server process itself.

use crate::command::{Call, Command, Error, Group, Handler, Result};
use crate::config::ShutdownFlag;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::waiting;
use crate::engine::state::report::REDIS_VERSION;
use crate::flags;
use crate::node::shutdown;
use crate::runtime::clock;

pub const COMMANDS: &[Command] = &[
    Command {
        name: "time",
        summary: "Gives the server's clock in seconds and microseconds.",
        since: "2.6.0",
        group: Group::Server,
        arity: 1,
        flags: flags!(Flags: LOADING | STALE | FAST),
        tips: &["nondeterministic_output"],
        run: Handler::Data(time),
        ..Command::DEFAULT
    },
    Command {
        name: "lolwut",
        syntax: "[VERSION version]",
        summary: "Draws a ring with a mark for each shard, and gives the version.",
        since: "5.0.0",
        group: Group::Server,
        arity: -1,
        flags: flags!(Flags: READONLY | FAST),
        run: Handler::Shard(lolwut),
        ..Command::DEFAULT
    },
    Command {
        name: "shutdown",
        syntax: "[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]",
        summary: "Lets replicas catch up, saves if snapshots are configured, and stops the server.",
        group: Group::Server,
        arity: -1,
        flags: flags!(Flags: ADMIN | NOSCRIPT | LOADING | STALE | NO_MULTI | ALLOW_BUSY),
        run: Handler::Session(shutdown),
        ..Command::DEFAULT
    },
];

fn time(call: &mut Call) -> Result {
    let now = clock::unix_time();
    call.reply.array(2);
    call.reply.bulk_integer(now.as_secs());
    call.reply.bulk_integer(now.subsec_micros());
    Ok(())
}

fn lolwut(call: &mut Call, shard: &mut Shard) -> Result {
    const RADIUS: usize = 6;
    let mut rows = vec![vec![' '; 4 * RADIUS + 1]; 2 * RADIUS + 1];
    for (points, mark) in [(64, '.'), (shard.node.shards.len(), '@')] {
        for point in 0..points {
            let (sine, cosine) = (std::f64::consts::TAU * point as f64 / points as f64).sin_cos();
            let scaled = |unit: f64, size: usize| ((1.0 + unit) * size as f64).round() as usize;
            rows[scaled(-cosine, RADIUS)][scaled(sine, 2 * RADIUS)] = mark;
        }
    }
    let ring: String = rows.iter().flat_map(|row| row.iter().chain(&['\n'])).collect();
    let versions = format!("Ringshard {}, Redis ver. {}\n", env!("CARGO_PKG_VERSION"), REDIS_VERSION);
    call.reply.verbatim(b"txt", ring + &versions);
    Ok(())
}

fn shutdown(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    const WORDS: [(&str, ShutdownFlag); 4] = [
        ("nosave", ShutdownFlag::NoSave),
        ("save", ShutdownFlag::Save),
        ("now", ShutdownFlag::Now),
        ("force", ShutdownFlag::Force),
    ];
    if call.args.count() == 2 && call.args.is(1, "abort") {
        if !shutdown::abort_stop(shard.node) {
            return Err(Error::plain("No shutdown in progress."));
        }
        call.reply.ok();
        return Ok(());
    }
    let flag = |index| WORDS.iter().find(|(word, _)| call.args.is(index, word)).map(|(_, flag)| *flag);
    let flags: Vec<ShutdownFlag> =
        (1..call.args.count()).map(flag).collect::<Option<_>>().ok_or(Error::Syntax)?;
    if flags.contains(&ShutdownFlag::Save) && flags.contains(&ShutdownFlag::NoSave) {
        return Err(Error::Syntax);
    }
    let status = &shard.view.status;
    if let Some(error) = status
        .busy_error
        .as_ref()
        .filter(|_| !status.busy.is_empty() && !flags.contains(&ShutdownFlag::NoSave))
    {
        return Err(error.clone());
    }
    shutdown::request_stop(shard.node, flags, Some(waiting::defer_reply(session, shard.node)));
    Ok(())
}
