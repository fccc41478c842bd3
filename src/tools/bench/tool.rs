//! Runs the command line's load on each server, on threads and with a progress bar, and prints the results.

use std::fs::File;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::chart::{self, Panel};
use super::{Arguments, Error, Generator, Length, Load, Report, Watch, report};
use crate::client::Options;
use crate::process::raise_open_file_limit;
use crate::tools::text::printable;

const REDRAW: Duration = Duration::from_millis(200);
const BAR_STEPS: u64 = 1000;
/// A generator that is busier than this may be what limits the rate.
const SATURATED: f64 = 0.95;

pub fn run(arguments: &Arguments) -> ExitCode {
    let mut reports = Vec::new();
    let outcome = measure_all(arguments, &mut reports);
    if arguments.json {
        let servers = reports.iter().map(|(name, report)| {
            let mut server = report.to_json();
            server["name"] = name.as_str().into();
            server
        });
        let servers: Vec<_> = servers.collect();
        let document = json!({ "ok": outcome.is_ok(), "error": outcome.as_ref().err(), "servers": servers });
        let _ = writeln!(io::stdout(), "{document}");
    } else if !reports.is_empty() {
        let _ = writeln!(io::stdout(), "{}", report::table(&reports));
        for (name, _) in reports.iter().filter(|(_, report)| report.busy_share() > SATURATED) {
            complain(&format!(
                "warning: the generator may have been the limit for {name}; try more --threads"
            ));
        }
    }
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    complain(&format!("error: {error}"));
    ExitCode::FAILURE
}

fn complain(line: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

fn measure_all(arguments: &Arguments, reports: &mut Vec<(String, Report)>) -> Result<(), String> {
    let (load, options) = (arguments.load(), arguments.options().map_err(|error| error.to_string())?);
    let unwritable = |error| format!("cannot write the chart: {error}");
    if let Some(path) = &arguments.svg {
        // Found out before the run, and without emptying an earlier chart.
        File::options().append(true).create(true).open(path).map_err(unwritable)?;
    }
    // If this is too little, connecting says so.
    let _ = raise_open_file_limit(arguments.connections as usize, arguments.threads as usize);

    for server in &arguments.servers {
        let labelled = server.rsplit_once('=').filter(|_| !server.starts_with('/'));
        let (name, address) = labelled.unwrap_or((server, server));
        let mut stages = Vec::from_iter(arguments.fill.then(|| Stage::new("filling", load.filling())));
        stages.extend(arguments.warmup.map(|time| {
            Stage::new("warming up", Load { length: Length::Time(time), seed: !load.seed, ..load.clone() })
        }));
        stages.push(Stage::new("measuring", load.clone()));
        let report =
            measure(name, address, &options, arguments, &stages).map_err(|error| error.to_string())?;
        reports.push((name.to_owned(), report));
    }

    if let Some(path) = &arguments.svg {
        let title = match load.rate {
            Some(rate) => format!("Latency at {rate} requests a second"),
            None => format!("Latency in a closed loop at depth {}", load.depth),
        };
        let (names, reports): (Vec<_>, _) =
            reports.iter().map(|(name, report)| (name.as_str(), report)).unzip();
        std::fs::write(path, chart::svg(&names, &[Panel { title: &title, reports }])).map_err(unwritable)?;
    }
    match reports.iter().find_map(|(name, report)| Some((name, report.first_fault.as_ref()?))) {
        Some((name, fault)) => Err(format!("{name} gave errors or wrong replies, first: {fault}")),
        None => Ok(()),
    }
}

/// One of the loads that a server gets in turn.
struct Stage {
    name: &'static str,
    load: Load,
    watch: Watch,
    started: OnceLock<Instant>,
}

impl Stage {
    fn new(name: &'static str, load: Load) -> Stage {
        Stage { name, load, watch: Watch::default(), started: OnceLock::new() }
    }

    fn show(&self, server: &str, bar: &ProgressBar) {
        let seconds = self.started.get().map_or(0.0, |started| started.elapsed().as_secs_f64());
        let answered = self.watch.answered.load(Relaxed) as f64;
        let done = match self.load.length {
            Length::Time(time) => seconds / time.as_secs_f64(),
            Length::Requests(count) => answered / count as f64,
        };
        bar.set_position((done.min(1.0) * BAR_STEPS as f64) as u64);
        bar.set_message(format!(
            "{} {}, {:.0} a second",
            self.name,
            printable(server),
            answered / seconds.max(1e-3)
        ));
    }
}

/// Returns the last stage's report, or that of an earlier one that had faults.
fn measure(
    name: &str,
    address: &str,
    options: &Options,
    arguments: &Arguments,
    stages: &[Stage],
) -> Result<Report, Error> {
    let (connections, threads) =
        (arguments.connections as usize, arguments.threads.min(arguments.connections) as usize);
    let barrier = Barrier::new(threads);
    let drive = |index: usize| {
        let own_connections = (connections + index) / threads;
        let generator = Generator::connect(address, options, own_connections);
        let mut state = generator.map(|generator| (generator.share(index, threads), Report::default()));
        for stage in stages {
            let goes_on = state.as_ref().is_ok_and(|(_, report)| report.first_fault.is_none());
            stage.watch.stop.fetch_or(!goes_on, Relaxed);
            // Even a thread that has failed comes here, since the others wait for it.
            barrier.wait();
            stage.started.get_or_init(Instant::now);
            if goes_on {
                state = state.and_then(|(mut generator, _)| {
                    generator.run(&stage.load, &stage.watch).map(|report| (generator, report))
                });
                stage.watch.stop.fetch_or(state.is_err(), Relaxed);
            }
        }
        state.map(|(_, report)| report)
    };

    // It is drawn only on a terminal, and by this thread so that drawing delays no request.
    let style = ProgressStyle::with_template("[{bar:30}] {msg}").expect("the template is valid");
    let bar = ProgressBar::new(BAR_STEPS).with_style(style.progress_chars("=> "));
    let pause = if bar.is_hidden() { Duration::MAX } else { REDRAW };
    let (sender, outcomes) = mpsc::channel();
    let outcome = thread::scope(|scope| {
        for (index, sender) in std::iter::repeat_n(sender, threads).enumerate() {
            scope.spawn(move || sender.send(drive(index)).is_ok());
        }
        let mut total = Report::default();
        loop {
            match outcomes.recv_timeout(pause) {
                Ok(report) => total.merge(report?),
                Err(RecvTimeoutError::Disconnected) => return Ok(total),
                Err(RecvTimeoutError::Timeout) => {
                    stages
                        .iter()
                        .rfind(|stage| stage.started.get().is_some())
                        .unwrap_or(&stages[0])
                        .show(name, &bar);
                }
            }
        }
    });
    bar.finish_and_clear();
    outcome
}
