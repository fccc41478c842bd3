//! The subcommands that change what is monitored and how. Each applies all of its options or none.

use super::{Answer, Result, ok, quoted};
use crate::base::glob;
use crate::base::number;
use crate::client::Value;
use crate::sentinel::address::Address;
use crate::sentinel::group::{Group, Member};
use crate::sentinel::ids::{self, Ticket};
use crate::sentinel::settings::{self, MasterSettings, Rejection};
use crate::sentinel::{Action, Sentinel, Severity};

const MAX_AWAITING_LOOKUP: usize = 256;
const BAD_HOST: &str = "ERR Invalid IP address or hostname specified";
const LOG_LEVELS: [&str; 5] = ["debug", "verbose", "notice", "warning", "nothing"];

/// A `SENTINEL MONITOR` command with valid arguments.
pub struct NewMaster {
    ticket: Ticket,
    name: String,
    address: Address,
    quorum: u32,
}

impl Sentinel {
    pub(super) fn monitor(
        &mut self,
        ticket: Ticket,
        name: &[u8],
        host: &[u8],
        port: &[u8],
        quorum: &[u8],
    ) -> Result {
        let quorum = number::parse_integer(quorum).ok_or("ERR Invalid quorum")?;
        let port_number = number::parse_integer(port).ok_or("ERR Invalid port")?;
        if quorum < 1 {
            return Err("ERR Quorum must be 1 or greater.".into());
        }
        let quorum = u32::try_from(quorum).map_err(|_| "ERR Invalid quorum")?;
        u16::try_from(port_number).map_err(|_| "ERR Invalid port number.")?;
        let address = Address::parse(host, port).ok_or(BAD_HOST)?;
        let name = ids::parse_master_name(name).ok_or("ERR Invalid master name")?.to_owned();

        let cx = &mut self.context;
        let is_pending = !cx.is_resolved(&address) && cx.names.is_in_flight(&address.host);
        let master = NewMaster { ticket, name, address, quorum };
        if is_pending && self.awaiting_lookup.len() < MAX_AWAITING_LOOKUP {
            self.awaiting_lookup.push(master);
            return Ok(Answer::Later);
        }
        self.add_master(master)
    }

    pub(in crate::sentinel) fn resume_monitor_commands(&mut self, host: &str) {
        let resumed: Vec<_> =
            self.awaiting_lookup.extract_if(.., |master| master.address.host == host).collect();
        for master in resumed {
            let ticket = master.ticket;
            let answer = self.add_master(master);
            self.answer(ticket, answer);
        }
    }

    fn add_master(&mut self, NewMaster { name, address, quorum, .. }: NewMaster) -> Result {
        let cx = &mut self.context;
        if cx.names.ip(&address).is_none() || (address.hostname().is_some() && !cx.settings.resolve_hostnames)
        {
            return Err(BAD_HOST.into());
        }
        if self.groups.contains_key(&name) {
            return Err("ERR Duplicate master name.".into());
        }
        let mut group = Group::new(name.clone(), address, MasterSettings::new(quorum, &cx.timing), cx.now);
        // The name may have been monitored before, and have had this sentinel's vote in any epoch so far.
        group.ballot.epoch = cx.current_epoch;
        group.emit_with(cx, "+monitor", &format!("quorum {quorum}"));
        group.advance(cx);
        self.groups.insert(name, group);
        Ok(self.changed())
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> Result {
        let (group, cx) = self.group_mut(name)?;
        group.emit(cx, Severity::Warning, "-monitor", Member::Master);
        group.disconnect_where(cx, |_| true);
        let name = group.name.clone();
        self.groups.remove(&name);
        Ok(self.changed())
    }

    pub(super) fn set(&mut self, name: &[u8], mut options: &[Vec<u8>]) -> Result {
        let (group, cx) = self.group_mut(name)?;
        let mut changed = group.settings.clone();
        let mut notices = Vec::new();
        while let [option, rest @ ..] = options {
            let known = option.to_ascii_lowercase();
            let count = if known == b"rename-command" { 2 } else { 1 };
            let (values, rest) = rest.split_at_checked(count).ok_or_else(|| unknown_option("SET", option))?;
            let value = &values[0];
            match known.as_slice() {
                b"notification-script" | b"client-reconfig-script" if cx.settings.deny_scripts_reconfig => {
                    return Err(
                        "ERR Reconfiguration of scripts path is denied for security reasons. Check the \
                                deny-scripts-reconfig configuration directive in your Sentinel configuration"
                            .into(),
                    );
                }
                b"quorum" => settings::positive(value).map(|quorum| changed.quorum = quorum),
                b"rename-command" => changed.rename_command(value, &values[1]),
                _ => changed.set(settings::usual_name(option), value, cx.is_executable),
            }
            .map_err(|rejection| explain("SET", option, value, rejection))?;
            let shown = if known == b"auth-pass" { b"******".to_vec() } else { values.join(&b' ') };
            notices.push(format!("{} {}", ids::printable(option), ids::printable(&shown)));
            options = rest;
        }
        if changed.login != group.settings.login {
            group.disconnect_where(cx, |who| !matches!(who, Member::Peer(_)));
        }
        group.settings = changed;
        for notice in notices {
            group.emit_with(cx, "+set", &notice);
        }
        Ok(self.changed())
    }

    pub(super) fn debug(&mut self, pairs: &[Vec<u8>]) -> Result<Value> {
        let mut timing = self.context.timing.clone();
        if pairs.is_empty() {
            let periods =
                timing.periods().map(|(name, period)| (Value::bulk(name), Value::bulk(period.to_string())));
            return Ok(Value::Map(periods.into()));
        }
        for pair in pairs.chunks(2) {
            let [option, value] = pair else { return Err(unknown_option("DEBUG", &pair[0])) };
            timing.set(option, value).map_err(|rejection| explain("DEBUG", option, value, rejection))?;
        }
        self.context.timing = timing;
        Ok(ok())
    }

    pub(super) fn config(&mut self, args: &[Vec<u8>]) -> Result {
        match args {
            [verb, patterns @ ..] if verb.eq_ignore_ascii_case(b"get") && !patterns.is_empty() => {
                Ok(Answer::Now(self.config_get(patterns)))
            }
            [verb, pairs @ ..] if verb.eq_ignore_ascii_case(b"set") && pairs.len() >= 2 => {
                self.config_set(pairs)
            }
            _ => Err("ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...] / SET <param> <value> \
                      [<param> <value> ...] are supported."
                .into()),
        }
    }

    fn config_get(&self, patterns: &[Vec<u8>]) -> Value {
        let cx = &self.context;
        let values = cx.settings.values().into_iter().chain([("loglevel", cx.log_level.clone().into())]);
        let is_asked =
            |name: &str| patterns.iter().any(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()));
        let asked = values.filter(|(name, _)| is_asked(name));
        Value::Map(asked.map(|(name, value)| (Value::bulk(name), Value::Bulk(value))).collect())
    }

    fn config_set(&mut self, pairs: &[Vec<u8>]) -> Result {
        let mut changed = self.context.settings.clone();
        let mut log_level = None;
        for (index, pair) in pairs.chunks(2).enumerate() {
            let [option, value] = pair else {
                return Err(format!("ERR Missing argument {} value", quoted(&pair[0])));
            };
            if pairs[..2 * index].iter().step_by(2).any(|earlier| earlier.eq_ignore_ascii_case(option)) {
                return Err(format!("ERR Duplicate argument {} to SENTINEL CONFIG SET", quoted(option)));
            }
            if option.eq_ignore_ascii_case(b"loglevel") {
                log_level = LOG_LEVELS.into_iter().find(|level| value.eq_ignore_ascii_case(level.as_bytes()));
                log_level.map(drop).ok_or(Rejection::Expected("a log level"))
            } else {
                changed.set(option, value)
            }
            .map_err(|rejection| match rejection {
                Rejection::Unknown => {
                    format!("ERR Invalid argument {} to SENTINEL CONFIG SET", quoted(option))
                }
                _ => format!("ERR Invalid value {} to SENTINEL CONFIG SET {}", quoted(value), quoted(option)),
            })?;
        }
        if !changed.resolve_hostnames
            && let Some(host) = self.unresolved_host()
        {
            return Err(format!("ERR Cannot turn resolve-hostnames off while '{host}' has no known address"));
        }

        let cx = &mut self.context;
        if changed.login != cx.settings.login {
            for group in self.groups.values_mut() {
                group.disconnect_where(cx, |who| matches!(who, Member::Peer(_)));
            }
        }
        cx.settings = changed;
        if let Some(level) = log_level {
            cx.log_level = level.to_owned();
            cx.actions.push(Action::SetLogLevel(level));
        }
        Ok(self.changed())
    }

    /// Such a host could not be written to the file as an IP address.
    fn unresolved_host(&self) -> Option<&str> {
        let mut addresses =
            self.groups.values().flat_map(|group| group.members().map(|who| &group.instance(who).address));
        addresses
            .find(|address| self.context.names.ip(address).is_none())
            .map(|address| address.host.as_str())
    }
}

fn unknown_option(subcommand: &str, option: &[u8]) -> String {
    format!("ERR Unknown option or number of arguments for SENTINEL {subcommand} {}", quoted(option))
}

fn explain(subcommand: &str, option: &[u8], value: &[u8], rejection: Rejection) -> String {
    match rejection {
        Rejection::Unknown => unknown_option(subcommand, option),
        Rejection::Expected(_) => {
            format!("ERR Invalid argument {} for SENTINEL {subcommand} {}", quoted(value), quoted(option))
        }
        Rejection::NotExecutable if option.eq_ignore_ascii_case(b"notification-script") => {
            "ERR Notification script seems non existing or non executable".into()
        }
        Rejection::NotExecutable => {
            "ERR Client reconfiguration script seems non existing or non executable".into()
        }
    }
}
