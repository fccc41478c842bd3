//! Comparing Ringshard's replies with Valkey's.

use super::{Connection, Server, Spec, ToRequest, Value};

/// Requires Valkey's replies to every line of `script`, on 1 and 4 shards, in RESP2 and RESP3.
///
/// A line that begins with `~` has its reply [`sorted`] first. One that begins with `?` is run but not compared.
/// Blank lines and `#` comments are skipped.
#[track_caller]
pub fn check_like_valkey(script: &str) {
    Oracle::start(&[]).check(script);
}

/// A reply with the order of its elements, at every depth, made irrelevant.
pub fn sorted(mut reply: Value) -> Value {
    match &mut reply {
        Value::Array(items) | Value::Set(items) => {
            *items = items.drain(..).map(sorted).collect();
            items.sort();
        }
        Value::Map(pairs) => {
            *pairs = pairs.drain(..).map(|(name, value)| (name, sorted(value))).collect();
            pairs.sort();
        }
        _ => {}
    }
    reply
}

/// Valkey, and Ringshard with 1 and with 4 shards.
pub struct Oracle {
    pub valkey: Server,
    pub ringshards: [Server; 2],
}

impl Oracle {
    #[track_caller]
    pub fn start(directives: &[&str]) -> Self {
        let start = |spec: Spec| directives.iter().fold(spec, |spec, directive| spec.with(directive)).start();
        Self {
            valkey: start(Server::valkey()),
            ringshards: [1, 4].map(|shards| start(Server::ringshard(shards))),
        }
    }

    /// See [`check_like_valkey`]. Each run begins with no keys, and every difference is reported.
    #[track_caller]
    pub fn check(&self, script: &str) {
        let lines = script.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let lines: Vec<_> = lines.collect();
        for (protocol, connect) in
            [(2, Server::connect as fn(&Server) -> Connection), (3, Server::connect_resp3)]
        {
            let expected = replies(connect(&self.valkey), &lines);
            for server in &self.ringshards {
                let actual = replies(connect(server), &lines);
                let differences: String = (lines.iter().zip(actual.iter().zip(&expected)))
                    .filter(|(_, (actual, expected))| actual != expected)
                    .map(|(line, (actual, expected))| {
                        format!("{line}\n  ringshard: {actual:?}\n  valkey:    {expected:?}\n")
                    })
                    .collect();
                assert!(differences.is_empty(), "{:?}, RESP{protocol}:\n{differences}", server.spec.kind);
            }
        }
    }
}

fn replies(mut connection: Connection, lines: &[&str]) -> Vec<Value> {
    connection.run("FLUSHALL");
    let reply = |line: &&str| {
        let reply = connection.call(line.trim_start_matches(['~', '?']).to_request());
        match line.as_bytes()[0] {
            b'~' => sorted(reply),
            b'?' => Value::Null,
            _ => reply,
        }
    };
    lines.iter().map(reply).collect()
}

/// Runs a test on Valkey, which shows that it expects the right things, and then on 1 and on 4 shards.
pub fn on_valkey_and_ringshard(test: impl Fn(Server)) {
    test(Server::valkey().start());
    super::on_1_and_4_shards(test);
}
