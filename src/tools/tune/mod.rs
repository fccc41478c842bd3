//! `ringshard tune`: inspects the host without changing it, and says what to change.

mod checks;
mod host;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use checks::{Finding, Inspection};
use clap::Args;
use host::{Host, parse_cpus};
use serde_json::json;

use crate::tools::text::printable;

/// One value to clap, which would take a `Vec` for an option that repeats.
type Cpus = Vec<usize>;

#[derive(Args)]
pub struct Arguments {
    /// The node's `cpus` directive [default: all that this process may use]
    #[arg(long, value_name = "LIST", value_parser = parse_cpus)]
    cpus: Option<Cpus>,
    /// Read proc/ and sys/ in this directory
    #[arg(long, value_name = "DIR", default_value = "/", value_parser = root)]
    root: PathBuf,
    /// Print the findings as one JSON object
    #[arg(long)]
    json: bool,
}

fn root(path: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(path))
        .filter(|root| root.join("proc").is_dir())
        .ok_or("expected a directory with proc/ in it")
}

pub fn run(arguments: &Arguments) -> ExitCode {
    let host = Host { root: arguments.root.clone() };
    let allowed = || {
        let allowed = parse_cpus(&host.status("Cpus_allowed_list")?).ok()?;
        Some(allowed.into_iter().take(host.cpu_quota().unwrap_or(usize::MAX)).collect())
    };
    let cpus = arguments.cpus.clone().or_else(allowed).unwrap_or_default();
    let online = host.cpus("sys/devices/system/cpu/online");
    if let Some(cpu) =
        arguments.cpus.iter().flatten().find(|cpu| online.as_ref().is_some_and(|all| !all.contains(cpu)))
    {
        let _ = writeln!(io::stderr(), "error: CPU {cpu} is not online");
        return ExitCode::FAILURE;
    }

    let findings = Inspection { host, cpus }.findings();
    let can_run = !findings.iter().any(|(_, finding)| matches!(finding, Finding::Blocker(..)));
    let rows = findings.iter().map(|(name, finding)| match finding {
        Finding::Ok(seen) => (name, "ok", seen.as_str(), None),
        Finding::Change(seen, remedy) => (name, "change", seen.as_str(), Some(remedy)),
        Finding::Blocker(seen, remedy) => (name, "blocker", seen.as_str(), Some(remedy)),
        Finding::Unknown => (name, "unknown", "this host does not show it", None),
    });
    let lines: Vec<String> = if arguments.json {
        let rows = rows.map(|(name, verdict, seen, remedy)| {
            json!({ "name": name, "verdict": verdict, "seen": seen, "remedy": remedy })
        });
        vec![json!({ "ok": can_run, "findings": rows.collect::<Vec<_>>() }).to_string()]
    } else {
        let lines = rows.flat_map(|(name, verdict, seen, remedy)| {
            [Some(format!("{verdict:9}{name}: {seen}")), remedy.map(|remedy| format!("{:9}-> {remedy}", ""))]
        });
        lines.flatten().map(printable).collect()
    };
    let _ = writeln!(io::stdout(), "{}", lines.join("\n"));
    if can_run { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
