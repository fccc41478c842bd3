//! Looks for keys that a plan would send to a node which cannot hold them, before anything is changed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::base::slot::Slot;
use crate::client::{Request, Value};
use crate::cluster::SlotSet;
use crate::request;
use crate::tools::admin::error::{Result, ensure, failure};
use crate::tools::admin::network::Network;
use crate::tools::admin::step::{Plan, Step};
use crate::tools::admin::view::Peer;

const SCAN_COUNT: usize = 1000;
const KEYS_NAMED: usize = 10;
const CORE_TYPES: [&str; 7] = ["none", "string", "list", "set", "zset", "hash", "stream"];
/// Every Redis 8 has this module, whose one type has the same name.
const VECTOR_SETS: &str = "vectorset";
/// What `XINFO STREAM` shows of a stream that has never used idempotent writes.
const UNUSED_IDMP: [(&str, i64); 3] = [("pids-tracked", 0), ("idmp-duration", 100), ("idmp-maxsize", 100)];

/// What a node can hold beyond the data types of Redis 7.0.
struct Extras {
    field_ttls: bool,
    idempotent_streams: bool,
    modules: BTreeSet<String>,
}

/// The keys that one node sends to another, which are all of them where there are no slots.
type Transfers = BTreeMap<(String, String), (Peer, Peer, Option<SlotSet>)>;

pub fn check(plan: &mut Plan, network: &mut Network) -> Result {
    for (from, to, slots) in transfers(plan, network)?.into_values() {
        let lacking = Extras::of(&from, network).without(&Extras::of(&to, network));
        let mut search = Search { node: &from, slots, network, found: Vec::new() };
        search.run(&lacking, &to)?;
        let more = if search.found.len() > KEYS_NAMED { "; and more" } else { "" };
        search.found.truncate(KEYS_NAMED);
        ensure!(
            search.found.is_empty(),
            "{from} has keys that {to} cannot hold, so nothing was changed: {}{more}",
            search.found.join("; ")
        );
        for module in lacking.modules.iter().filter(|&module| module != VECTOR_SETS) {
            plan.warnings.push(format!("{to} lacks the module {module}, which {from} has"));
        }
    }
    Ok(())
}

fn transfers(plan: &Plan, network: &mut Network) -> Result<Transfers> {
    let mut transfers = Transfers::new();
    let mut add = |from: &Peer, to: &Peer, slots: Option<&SlotSet>| {
        let empty = (from.clone(), to.clone(), Some(SlotSet::default()));
        let (.., sent) = transfers.entry((from.address.clone(), to.address.clone())).or_insert(empty);
        *sent = sent.as_ref().zip(slots).map(|(sent, slots)| sent.union(slots));
    };
    // For a node that an earlier step makes a replica: who has its data now.
    let mut origins = HashMap::new();
    for step in &plan.steps {
        match step {
            Step::Replicate { node, master } => {
                let origin = origins.get(&master.id).copied().unwrap_or(master);
                origins.insert(node.id, origin);
                add(origin, node, None);
            }
            Step::Move { slots, from, to, .. } | Step::Return { slots, from, to, .. } => {
                add(from, to, Some(slots));
                let view = network.view(&to.address)?;
                let is_replica =
                    |peer: &&Peer| view.member(peer.id).is_some_and(|it| it.master == Some(to.id));
                plan.members.iter().filter(is_replica).for_each(|replica| add(from, replica, Some(slots)));
            }
            _ => {}
        }
    }
    Ok(transfers)
}

impl Extras {
    fn of(node: &Peer, network: &mut Network) -> Extras {
        let listed = network.ask(&node.address, &request!["MODULE", "LIST"]).unwrap_or(Value::Null);
        let names = listed.items().iter().filter_map(|module| module.get("name")?.as_str());
        // Valkey lists its script engine, which has no data.
        let mut modules: BTreeSet<_> = names.filter(|&name| name != "lua").map(String::from).collect();
        // `MODULE` is often hidden or forbidden.
        if network.has_command(&node.address, "vadd") {
            modules.insert(VECTOR_SETS.into());
        }
        Extras {
            field_ttls: network.has_command(&node.address, "hpexpireat"),
            idempotent_streams: network.has_command(&node.address, "xcfgset"),
            modules,
        }
    }

    fn without(self, other: &Extras) -> Extras {
        Extras {
            field_ttls: self.field_ttls && !other.field_ttls,
            idempotent_streams: self.idempotent_streams && !other.idempotent_streams,
            modules: &self.modules - &other.modules,
        }
    }
}

struct Search<'a> {
    node: &'a Peer,
    slots: Option<SlotSet>,
    network: &'a mut Network,
    /// A sentence for each key. The search ends once there are more than are shown.
    found: Vec<String>,
}

impl Search<'_> {
    fn run(&mut self, lacking: &Extras, target: &Peer) -> Result {
        let keyspace = self.network.ask(&self.node.address, &request!["INFO", "keyspace"])?;
        let databases: Vec<_> = (keyspace.as_str().unwrap_or_default().lines())
            .filter_map(|line| line.strip_prefix("db")?.split_once(':'))
            .collect();
        for &(db, counts) in &databases {
            if db != "0" {
                let selects = [request!["SELECT", db], request!["SELECT", 0]];
                let is_absent = !self.network.call_all(&target.address, &selects)?[0].is_ok();
                self.network.ask(&self.node.address, &selects[0])?;
                if is_absent {
                    let needed =
                        databases.iter().filter_map(|(db, _)| db.parse::<u64>().ok()).max().unwrap_or(0) + 1;
                    let what = format!(
                        "is in database {db}, which that node lacks (it needs `cluster-databases {needed}`)"
                    );
                    self.scan(None, |search, keys| {
                        keys.iter().for_each(|key| search.note(key, &what));
                        Ok(())
                    })?;
                    continue;
                }
            }
            let has_no_field_ttls =
                counts.split(',').any(|count| ["subexpiry=0", "keys_with_volatile_items=0"].contains(&count));
            if lacking.field_ttls && !has_no_field_ttls {
                self.scan(Some("hash"), Self::find_field_ttls)?;
            }
            if lacking.idempotent_streams {
                self.scan(Some("stream"), Self::find_idempotent_streams)?;
            }
            if lacking.modules.iter().any(|module| module != VECTOR_SETS) {
                self.scan(None, Self::find_module_types)?;
            } else if !lacking.modules.is_empty() {
                self.scan(Some(VECTOR_SETS), Self::find_module_types)?;
            }
        }
        if databases.iter().any(|&(db, _)| db != "0") {
            self.network.ask(&self.node.address, &request!["SELECT", 0])?;
        }
        Ok(())
    }

    /// Hands the keys that would move to `examine`, a batch at a time.
    fn scan(&mut self, kind: Option<&str>, examine: impl Fn(&mut Self, &[&[u8]]) -> Result) -> Result {
        let mut cursor = b"0".to_vec();
        while self.found.len() <= KEYS_NAMED {
            let filter = kind.into_iter().flat_map(|kind| ["TYPE", kind]);
            let request = request!["SCAN", &cursor, "COUNT", SCAN_COUNT].args(filter);
            let reply = self.network.run(&self.node.address, &request)?;
            let (next, keys) =
                page(&reply).ok_or_else(|| failure!("{} answered SCAN with {reply}", self.node))?;
            let moves = |key: &&[u8]| self.slots.as_ref().is_none_or(|slots| slots.contains(Slot::of(key)));
            let keys: Vec<_> = keys.iter().filter_map(Value::as_bytes).filter(moves).collect();
            examine(self, &keys)?;
            if next == b"0" {
                break;
            }
            cursor = next.to_vec();
        }
        Ok(())
    }

    fn find_module_types(&mut self, keys: &[&[u8]]) -> Result {
        let types = self.ask_each(keys.iter().map(|key| request!["TYPE", key]))?;
        for (key, kind) in keys.iter().zip(&types) {
            match kind.as_str().filter(|kind| !CORE_TYPES.contains(kind)) {
                Some(VECTOR_SETS) => self.note(key, "is a vector set (module type vectorset)"),
                Some(kind) => self.note(key, &format!("is of the module type {}", kind.escape_debug())),
                None => {}
            }
        }
        Ok(())
    }

    fn find_idempotent_streams(&mut self, keys: &[&[u8]]) -> Result {
        let reports = self.ask_each(keys.iter().map(|key| request!["XINFO", "STREAM", key]))?;
        for (key, report) in keys.iter().zip(&reports) {
            let differs = |&(field, unused): &(&str, i64)| {
                report.get(field).and_then(Value::as_integer).is_some_and(|value| value != unused)
            };
            if UNUSED_IDMP.iter().any(differs) {
                self.note(key, "is a stream with idempotent writes (IDMP)");
            }
        }
        Ok(())
    }

    fn find_field_ttls(&mut self, keys: &[&[u8]]) -> Result {
        let mut unfinished: Vec<_> = keys.iter().map(|&key| (key, b"0".to_vec())).collect();
        while !unfinished.is_empty() {
            let scan = |(key, cursor): &(&[u8], Vec<u8>)| {
                request!["HSCAN", key, cursor, "COUNT", SCAN_COUNT, "NOVALUES"]
            };
            let replies = self.ask_each(unfinished.iter().map(scan))?;
            let pages: Vec<_> = (unfinished.drain(..).zip(&replies))
                .filter_map(|((key, _), reply)| Some((key, page(reply)?)))
                .collect();
            // A page can be empty, and the command needs a field.
            let ttls = self.ask_each(pages.iter().map(|(key, (_, fields))| {
                let fields = fields.iter().filter_map(Value::as_bytes).chain([&b""[..]]);
                request!["HPTTL", key, "FIELDS", fields.clone().count()].args(fields)
            }))?;
            for ((key, (next, _)), ttls) in pages.into_iter().zip(ttls) {
                if ttls.items().iter().any(|ttl| ttl.as_integer() >= Some(0)) {
                    self.note(key, "is a hash with TTLs on its fields");
                } else if next != b"0" {
                    unfinished.push((key, next.to_vec()));
                }
            }
        }
        Ok(())
    }

    /// A key that has gone or changed its type since it was listed gives a null.
    fn ask_each(&mut self, requests: impl Iterator<Item = Request>) -> Result<Vec<Value>> {
        // With `ASKING`, a node also answers for the keys of a slot that it is importing.
        let requests: Vec<_> = requests.flat_map(|request| [request!["ASKING"], request]).collect();
        let replies = self.network.call_all(&self.node.address, &requests)?;
        let is_gone = |error: &str| {
            ["WRONGTYPE", "ERR no such key", "ASK", "MOVED"].iter().any(|start| error.starts_with(start))
        };
        let checked = replies.into_iter().skip(1).step_by(2).map(|reply| match reply.as_error() {
            Some(error) if is_gone(error) => Ok(Value::Null),
            Some(error) => Err(failure!("cannot tell whether the keys of {} can move: {error}", self.node)),
            None => Ok(reply),
        });
        checked.collect()
    }

    fn note(&mut self, key: &[u8], what: &str) {
        self.found.push(format!("{} {what}", Value::bulk(key)));
    }
}

/// The next cursor and the items of a scan's reply.
fn page(reply: &Value) -> Option<(&[u8], &[Value])> {
    let [cursor, items] = reply.items() else { return None };
    Some((cursor.as_bytes()?, items.items()))
}
