//! The `sentinel` lines of the configuration file: reading them at start, and writing them back.

use std::collections::BTreeMap;

use super::address::Address;
use super::context::Context;
use super::group::Group;
use super::ids::{self, Epoch, Millis, RunId};
use super::info::Role;
use super::instance::{Peer, Server};
use super::settings::{self, MasterSettings, Rejection, ScriptCheck, Settings};
use super::{Sentinel, Words};

/// What a sentinel needs to know of the process it runs in.
pub struct Setup {
    /// The port on which other sentinels reach this one.
    pub port: u16,
    /// The node's `requirepass`, which serves for other sentinels unless `sentinel-pass` is set.
    pub own_password: Option<Vec<u8>>,
    pub log_level: String,
    pub is_executable: ScriptCheck,
    pub rng: fastrand::Rng,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct BadLine {
    /// Its position among the lines given.
    pub index: usize,
    pub cause: String,
}

/// Lines may come in any order, so they are read in three rounds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    Sentinel,
    Monitor,
    Master,
}

/// The directives that [`Settings`] and [`MasterSettings`] do not list, with their arguments.
const OTHER_DIRECTIVES: [(&str, Scope, &str); 10] = [
    ("myid", Scope::Sentinel, "ID"),
    ("current-epoch", Scope::Sentinel, "EPOCH"),
    ("deny-scripts-reconfig", Scope::Sentinel, "yes|no"),
    ("monitor", Scope::Monitor, "MASTER HOST PORT QUORUM"),
    ("config-epoch", Scope::Master, "MASTER EPOCH"),
    ("leader-epoch", Scope::Master, "MASTER EPOCH"),
    ("known-replica", Scope::Master, "MASTER HOST PORT"),
    ("known-slave", Scope::Master, "MASTER HOST PORT"),
    ("known-sentinel", Scope::Master, "MASTER HOST PORT ID"),
    ("rename-command", Scope::Master, "MASTER COMMAND NEW-NAME"),
];

struct Line<'a> {
    index: usize,
    scope: Scope,
    directive: &'static str,
    args: &'a [Vec<u8>],
}

impl Sentinel {
    /// Builds a sentinel from the file's `sentinel` lines, each without that first word.
    pub fn new(lines: &[Words], setup: Setup, now: Millis) -> Result<Self, BadLine> {
        let mut sentinel =
            Self { context: Context::new(setup, now), groups: BTreeMap::new(), awaiting_lookup: Vec::new() };
        let mut lines = (lines.iter().enumerate())
            .map(|(index, words)| sentinel.classify(index, words).map_err(|cause| BadLine { index, cause }))
            .collect::<Result<Vec<_>, _>>()?;
        lines.sort_by_key(|line| line.scope);
        for line in lines {
            let applied = match line.scope {
                Scope::Sentinel => sentinel.apply_setting(&line),
                Scope::Monitor => sentinel.apply_monitor(line.args),
                Scope::Master => sentinel.apply_to_master(&line),
            };
            applied.map_err(|cause| BadLine {
                index: line.index,
                cause: format!("sentinel {}: {cause}", line.directive),
            })?;
        }
        for group in sentinel.groups.values() {
            group.emit_with(&mut sentinel.context, "+monitor", &format!("quorum {}", group.settings.quorum));
        }
        // A new id must be on disk before any vote that carries it.
        sentinel.context.journal.note_change();
        Ok(sentinel)
    }

    fn classify<'a>(&self, index: usize, words: &'a [Vec<u8>]) -> Result<Line<'a>, String> {
        let (name, args) = words.split_first().ok_or("'sentinel' must be followed by an option")?;
        let name = settings::usual_name(name);
        let global = Settings::default().values().map(|(name, _)| (name, Scope::Sentinel, "VALUE"));
        let per_master = MasterSettings::new(1, &self.context.timing)
            .values()
            .map(|(name, _)| (name, Scope::Master, "MASTER VALUE"));
        let (directive, scope, usage) = (OTHER_DIRECTIVES.into_iter().chain(global).chain(per_master))
            .find(|(known, ..)| known.as_bytes().eq_ignore_ascii_case(name))
            .ok_or_else(|| format!("unknown sentinel option '{}'", ids::printable(name)))?;
        if args.len() != usage.split(' ').count() {
            return Err(format!("wrong number of arguments: expected 'sentinel {directive} {usage}'"));
        }
        Ok(Line { index, scope, directive, args })
    }

    fn apply_setting(&mut self, line: &Line) -> Result<(), String> {
        let (cx, value) = (&mut self.context, &line.args[0]);
        match line.directive {
            "myid" => cx.id = parse_id(value)?,
            "current-epoch" => cx.current_epoch = parse_epoch(value)?,
            "deny-scripts-reconfig" => {
                cx.settings.deny_scripts_reconfig = settings::yes_no(value).map_err(explain(value))?;
            }
            option => cx.settings.set(option.as_bytes(), value).map_err(explain(value))?,
        }
        Ok(())
    }

    fn apply_monitor(&mut self, args: &[Vec<u8>]) -> Result<(), String> {
        let cx = &self.context;
        let name = ids::parse_master_name(&args[0])
            .ok_or("a master's name must be text without spaces, commas or control characters")?;
        let address = parse_address(cx, &args[1], &args[2])?;
        let quorum = settings::positive(&args[3]).map_err(|_| "the quorum must be 1 or greater")?;
        let group = Group::new(name.to_owned(), address, MasterSettings::new(quorum, &cx.timing), cx.now);
        match self.groups.insert(name.to_owned(), group) {
            Some(_) => Err(format!("the master '{name}' is monitored twice")),
            None => Ok(()),
        }
    }

    fn apply_to_master(&mut self, line: &Line) -> Result<(), String> {
        let (cx, name, args) = (&mut self.context, &line.args[0], &line.args[1..]);
        let group =
            (str::from_utf8(name).ok().and_then(|name| self.groups.get_mut(name))).ok_or_else(|| {
                format!("no 'sentinel monitor' line names the master '{}'", ids::printable(name))
            })?;
        let value = &args[0];
        match line.directive {
            "config-epoch" => group.config_epoch = parse_epoch(value)?,
            "leader-epoch" => group.ballot.epoch = parse_epoch(value)?,
            "known-replica" | "known-slave" => {
                let address = parse_address(cx, value, &args[1])?;
                if group.find_replica(cx, &address).is_none()
                    && !cx.names.same(&address, group.master.address())
                {
                    group.replicas.push(Server::new(address, Role::Replica, cx.now));
                }
            }
            "known-sentinel" => {
                let (address, id) = (parse_address(cx, value, &args[1])?, parse_id(&args[2])?);
                let is_same = |peer: &Peer| peer.id == id || cx.names.same(&peer.instance.address, &address);
                if id != cx.id && !group.peers.iter().any(is_same) {
                    group.peers.push(Peer::new(address, id, cx.now));
                }
            }
            "rename-command" => group.settings.rename_command(value, &args[1]).map_err(explain(value))?,
            option => {
                group.settings.set(option.as_bytes(), value, cx.is_executable).map_err(explain(value))?
            }
        }
        cx.current_epoch = cx.current_epoch.max(group.config_epoch).max(group.ballot.epoch);
        Ok(())
    }

    /// The lines from which [`Self::new`] would rebuild this sentinel. Defaults are left out.
    pub fn config_lines(&self) -> Vec<Words> {
        let cx = &self.context;
        let mut lines = vec![line(&["myid", cx.id.as_str()])];
        for (setting, default) in cx.settings.values().into_iter().zip(Settings::default().values()) {
            if setting != default {
                lines.push(vec![setting.0.into(), setting.1]);
            }
        }
        if !cx.settings.deny_scripts_reconfig {
            lines.push(line(&["deny-scripts-reconfig", "no"]));
        }
        for group in self.groups.values() {
            group.write_lines(cx, &mut lines);
        }
        lines.push(line(&["current-epoch", &cx.current_epoch.to_string()]));
        lines
    }
}

impl Group {
    fn write_lines(&self, cx: &Context, lines: &mut Vec<Words>) {
        let name = self.name.as_str();
        let located = |directive: &str, address: &Address, last: Option<String>| {
            let host = if cx.settings.resolve_hostnames {
                address.host.clone()
            } else {
                cx.names.numeric_host(address)
            };
            let mut words = line(&[directive, name, &host, &address.port.to_string()]);
            words.extend(last.map(String::into_bytes));
            words
        };
        let master = self.current_address();
        lines.push(located("monitor", master, Some(self.settings.quorum.to_string())));
        let defaults = MasterSettings::new(1, &Default::default()).values();
        for (setting, default) in self.settings.values().into_iter().zip(defaults) {
            if setting != default {
                lines.push(vec![setting.0.into(), name.into(), setting.1]);
            }
        }
        for (usual, actual) in &self.settings.renamed_commands {
            lines.push(vec!["rename-command".into(), name.into(), usual.clone(), actual.clone()]);
        }
        lines.push(line(&["config-epoch", name, &self.config_epoch.to_string()]));
        lines.push(line(&["leader-epoch", name, &self.ballot.epoch.to_string()]));
        // Once a replica is promoted, the old master is one of the replicas.
        for server in self.replicas.iter().chain([&self.master]).filter(|server| server.address() != master) {
            lines.push(located("known-replica", server.address(), None));
        }
        for peer in &self.peers {
            lines.push(located("known-sentinel", &peer.instance.address, Some(peer.id.to_string())));
        }
    }
}

fn line(words: &[&str]) -> Words {
    words.iter().map(|&word| word.into()).collect()
}

fn explain(value: &[u8]) -> impl Fn(Rejection) -> String {
    move |rejection| match (rejection, ids::printable(value)) {
        (Rejection::Unknown, _) => "unknown option".to_owned(),
        (Rejection::Expected(kind), value) => format!("expected {kind}, found '{value}'"),
        (Rejection::NotExecutable, path) => format!("'{path}' does not exist or is not executable"),
    }
}

fn parse_id(text: &[u8]) -> Result<RunId, String> {
    RunId::parse(text).ok_or(Rejection::Expected("an id of 40 letters and digits")).map_err(explain(text))
}

fn parse_epoch(text: &[u8]) -> Result<Epoch, String> {
    Epoch::parse(text).ok_or(Rejection::Expected("an epoch of 0 or more")).map_err(explain(text))
}

fn parse_address(cx: &Context, host: &[u8], port: &[u8]) -> Result<Address, String> {
    let address = Address::parse(host, port).ok_or_else(|| {
        format!("expected a host and a port, found '{}' and '{}'", ids::printable(host), ids::printable(port))
    })?;
    match address.hostname() {
        Some(name) if !cx.settings.resolve_hostnames => {
            Err(format!("'{name}' is not an IP address; host names need 'sentinel resolve-hostnames yes'"))
        }
        _ => Ok(address),
    }
}
