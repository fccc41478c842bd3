//! `ringshard cluster`: the operator's tool, a client of Ringshard, Redis and Valkey nodes alike.
//!
//! A subcommand takes a `Survey` of the cluster, plans the `Step`s from there to its goal, and
//! has them executed. It keeps no state of its own, so a second run plans only what an interrupted one left undone.

mod arguments;
mod check;
mod console;
mod error;
mod execute;
mod network;
mod plan;
mod signals;
mod status;
mod step;
mod survey;
mod up;
mod view;

use std::process::ExitCode;

pub use arguments::Arguments;
use arguments::{Change, Command};
use console::Console;
use error::Result;
use network::Network;

pub fn run(arguments: &Arguments) -> ExitCode {
    let mut console = Console::new(match &arguments.command {
        Command::Up(_) => false,
        Command::Check { target } | Command::Status { target, .. } => target.access.json,
        Command::Change(change) => change.consent().access.json,
    });
    let result = dispatch(&arguments.command, &mut console);
    console.finish(result)
}

fn dispatch(command: &Command, console: &mut Console) -> Result {
    match command {
        Command::Up(arguments) => up::run(arguments, console),
        Command::Check { target } => check::run(&target.cluster, &mut Network::new(&target.access)?, console),
        Command::Status { target, watch } => {
            status::run(&target.cluster, *watch, &mut Network::new(&target.access)?, console)
        }
        Command::Change(change) => make_change(change, console),
    }
}

fn make_change(change: &Change, console: &mut Console) -> Result {
    let consent = change.consent();
    let mut network = Network::new(&consent.access)?;
    let plan = plan::plan(change, &mut network)?;
    console.show_plan(&plan);
    if plan.steps.is_empty() || consent.dry_run {
        return Ok(());
    }
    if !consent.yes {
        console.confirm(&plan)?;
    }
    signals::catch_stop_requests();
    execute::execute(&plan, &mut network, console)?;
    console.say("Done.");
    Ok(())
}
