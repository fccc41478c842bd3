//! `ringshard bench`, against real servers and against mocks that misbehave.

mod mocks;
mod servers;

use serde_json::Value as Json;

use crate::support::*;

/// Runs the tool, without spinning, with arguments that are quoted as in a configuration file.
fn bench(arguments: &str) -> Finished {
    let arguments = arguments.to_request().0.into_iter().map(|word| String::from_utf8(word).unwrap());
    let timeout = WAIT_TIMEOUT.as_secs().to_string();
    let mut command = ringshard();
    command.args(["bench", "--spin", "0"]).args(arguments);
    if command.get_args().all(|argument| argument != "--timeout") {
        command.args(["--timeout", &timeout]);
    }
    run(&mut command)
}

/// The report of a run that must succeed.
#[track_caller]
fn measure(address: &str, arguments: &str) -> Json {
    first_report(&bench(&format!("{address} {arguments} --json")).success())
}

/// The report of a run that must fail with this complaint.
#[track_caller]
fn measure_faults(address: &str, arguments: &str, complaint: &str) -> Json {
    let output = bench(&format!("{address} {arguments} --json")).failure(complaint);
    first_report(output.lines().next().unwrap())
}

fn first_report(document: &str) -> Json {
    serde_json::from_str::<Json>(document).unwrap()["servers"][0].take()
}
