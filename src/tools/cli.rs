//! The `ringshard` command line: a server by default, and the tools as subcommands.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueHint};
use clap_complete::Shell;

use crate::tools::admin;
use crate::tools::bench;
use crate::tools::tune;

const USAGE: &str = "\
ringshard [FILE] [--DIRECTIVE VALUE...]...
       ringshard FILE --sentinel
       ringshard COMMAND";

const EXAMPLES: &str = "\
Examples:
  ringshard cluster up                     a local cluster to try things on
  ringshard --port 6380 --shards 4         a standalone server with four shards
  ringshard node.conf --cpus 0-3           a server from a redis.conf file, pinned to four CPUs
  ringshard sentinel.conf --sentinel       a sentinel
  ringshard check node.conf dump.rdb       look for mistakes and damage in files";

/// A thread-per-core Redis Cluster server on io_uring
#[derive(Parser)]
#[command(name = "ringshard", version, override_usage = USAGE, after_help = EXAMPLES)]
#[command(args_conflicts_with_subcommands = true, disable_version_flag = true)]
struct CommandLine {
    #[command(subcommand)]
    tool: Option<Tool>,
    /// A file in redis.conf's syntax (`-` is standard input), then directives that override it
    #[arg(value_name = "FILE and DIRECTIVES", value_hint = ValueHint::FilePath)]
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    server: Vec<OsString>,
    /// Print the version
    #[arg(short, short_alias = 'V', long, action = clap::ArgAction::Version)]
    version: (),
}

#[derive(Subcommand)]
enum Tool {
    /// Start, inspect, grow, shrink and mend a cluster
    Cluster(Box<admin::Arguments>),
    /// Validate configuration, ACL, RDB and AOF files without starting a node
    Check(super::check::Arguments),
    /// Measure the throughput and latency of any RESP server or cluster
    Bench(Box<bench::Arguments>),
    /// Inspect this host, without changing it, and say what to change
    Tune(tune::Arguments),
    /// Print a script that completes this program's arguments in a shell
    Completions {
        /// The shell, as in `source <(ringshard completions bash)`
        shell: Shell,
    },
}

/// Runs a tool, or hands the arguments to `serve`.
pub fn run(serve: fn(Vec<OsString>) -> ExitCode) -> ExitCode {
    let command_line = CommandLine::parse();
    match command_line.tool {
        None => serve(command_line.server),
        Some(Tool::Cluster(arguments)) => admin::run(&arguments),
        Some(Tool::Check(arguments)) => super::check::run(&arguments),
        Some(Tool::Bench(arguments)) => bench::run(&arguments),
        Some(Tool::Tune(arguments)) => tune::run(&arguments),
        Some(Tool::Completions { shell }) => print_completions(shell),
    }
}

fn print_completions(shell: Shell) -> ExitCode {
    // The generator panics if a write fails, so it is given a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut CommandLine::command(), "ringshard", &mut script);
    if io::stdout().write_all(&script).is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_arguments_pass_through_untouched() {
        for line in
            ["", "-", "a.conf --sentinel", "--dir cluster --save", "--port 1 --maxmemory -1 --version x"]
        {
            let words: Vec<_> = line.split_whitespace().collect();
            let parsed = CommandLine::try_parse_from(["ringshard"].iter().chain(&words)).unwrap();
            assert!(parsed.tool.is_none());
            assert_eq!(parsed.server, words);
        }
    }

    #[test]
    fn every_subcommand_and_option_has_help() {
        fn check(command: &clap::Command) {
            assert!(command.get_about().is_some(), "{command}");
            command
                .get_arguments()
                .for_each(|argument| assert!(argument.get_help().is_some(), "{}", argument.get_id()));
            command.get_subcommands().for_each(check);
        }
        CommandLine::command().debug_assert();
        check(&CommandLine::command());
    }
}
