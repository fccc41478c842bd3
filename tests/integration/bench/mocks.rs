//! Servers that stall, answer wrongly or redirect, as a script says.

use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ringshard::client::{Client, Options};

use super::{bench, measure, measure_faults};
use crate::support::*;

/// Starts a server that greets like a standalone one. `script` is given the number of each other request on its
/// connection, and says what to send; `None` hangs up.
fn mock(script: impl Fn(usize) -> Option<String> + Send + Sync + 'static) -> String {
    let (listener, script) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(script));
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let options = Options { timeout: WAIT_TIMEOUT, ..Options::default() };
            let (mut requests, script) =
                (Client::over(socket.try_clone().unwrap(), &options).unwrap(), script.clone());
            thread::spawn(move || {
                let mut numbers = 0..;
                loop {
                    let reply = match requests.receive().ok()?.items()[0].as_str()? {
                        "PING" => "+PONG\r\n".into(),
                        "CLUSTER" => "-ERR This instance has cluster support disabled\r\n".into(),
                        _ => script(numbers.next()?)?,
                    };
                    if socket.write_all(reply.as_bytes()).is_err() {
                        return Some(());
                    }
                }
            });
        }
    });
    address
}

fn answering(reply: &str) -> String {
    let reply = reply.to_owned();
    mock(move |_| Some(reply.clone()))
}

#[test]
fn a_stall_counts_against_every_request_that_fell_due_during_it() {
    let address = mock(|number| {
        thread::sleep(Duration::from_millis(if number == 0 { 1000 } else { 0 }));
        Some("+OK\r\n".into())
    });
    // Only one request can be sent during the stall, but all are due in its first tenth.
    let latency = &measure(&address, "-x set -c 1 -P 1 --rate 1000 -n 100")["latency_us"];
    assert!(latency["p50"].as_f64().unwrap() >= 900_000.0, "{latency}");

    // A closed loop sees one slow request.
    let latency = &measure(&address, "-x set -c 1 -n 100")["latency_us"];
    assert!(
        latency["max"].as_f64().unwrap() >= 1e6 && latency["p50"].as_f64().unwrap() < 900_000.0,
        "{latency}"
    );
}

#[test]
fn a_fixed_rate_neither_waits_for_replies_nor_runs_ahead() {
    let address = mock(|number| Some("+OK\r\n".repeat(if number == 49 { 50 } else { 0 })));
    let report = measure(&address, "-x set -c 1 --rate 500 -n 50");
    // The first request has no reply until the last has been sent.
    assert!(report["latency_us"]["max"].as_f64().unwrap() >= 98_000.0, "{report}");
}

#[test]
fn wrong_replies_and_errors_are_counted_and_fail_the_run() {
    for (command, reply, field, complaint) in [
        ("set", "+QUEUED\r\n", "wrong_replies", "expected ok, got another status"),
        ("set", "$-1\r\n", "wrong_replies", "expected ok, got a null"),
        ("incr", "*1\r\n:1\r\n", "wrong_replies", "expected integer, got an array"),
        ("get", ":1\r\n", "wrong_replies", "expected value, got an integer"),
        ("get", "-OOM \x1b[2Jfull\r\n", "errors", "OOM \u{fffd}[2Jfull"),
    ] {
        let report = measure_faults(&answering(reply), &format!("-x {command} -c 2 -n 9"), complaint);
        assert_eq!((&report[field], &report["requests"]), (&9.into(), &9.into()));
    }
    // This is the value of the first key only.
    let arguments = "-x get -d 8 -k 3 --distribution sequential -c 1 -n 9";
    assert_eq!(
        measure_faults(&answering("$8\r\nv0000000\r\n"), arguments, "not the key's")["wrong_replies"],
        6
    );
    bench(&format!("{} --fill -k 5 -x get -c 1", answering("-READONLY no\r\n"))).failure("READONLY no");
}

#[test]
fn a_server_that_breaks_the_protocol_or_falls_silent_ends_the_run() {
    let fails = |address: String, arguments: &str, complaint: &str| {
        bench(&format!("{address} -x set -c 1 -n 5 {arguments}")).failure(complaint);
    };
    fails(answering("<html>\r\n"), "", "not RESP");
    fails(answering("+OK\r\n+OK\r\n"), "", "nothing asked for");
    fails(mock(|number| (number < 2).then(|| "+OK\r\n".into())), "", "closed the connection");
    fails(answering("$999999999999\r\n"), "--timeout 0.3", "no answer in time");
}

#[test]
fn a_moved_slot_is_remembered_and_an_endless_detour_is_given_up() {
    let server = Server::valkey().start();
    let slot = ringshard::slot::Slot::of(b"total");
    let old_owner = answering(&format!("-MOVED {slot} :{}\r\n", server.port));
    assert_eq!(measure(&old_owner, "-x 'INCR total => integer' -c 1 -P 4 -n 40")["redirections"], 4);
    server.connect().check("GET total", "'40'");

    let hesitant = mock(|number| Some(if number < 3 { "-TRYAGAIN later\r\n" } else { "+OK\r\n" }.into()));
    assert_eq!(measure(&hesitant, "-x set -c 1 -n 5")["redirections"], 3);
    bench(&format!("{} -x set -c 1 -n 1 --timeout 0.3", answering("-TRYAGAIN later\r\n"))).failure("error: ");
}
