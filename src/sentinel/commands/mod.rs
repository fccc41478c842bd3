//! The subcommands of `SENTINEL`.

mod configure;
mod report;

pub(super) use configure::NewMaster;

use super::Sentinel;
use super::address::Address;
use super::context::Context;
use super::failover::Cause;
use super::group::{Group, Member};
use super::ids::{self, Epoch, RunId, Ticket};
use crate::base::glob;
use crate::base::number;
use crate::client::Value;

enum Answer {
    Now(Value),
    /// The reply promises something that a restart must not undo.
    WhenSaved(Value),
    /// The reply will be given by somebody else.
    Later,
}

/// An error's text starts with its code.
type Result<T = Answer> = std::result::Result<T, String>;

const SYNTAX_ERROR: &str = "ERR syntax error";

impl Sentinel {
    pub(super) fn on_command(&mut self, ticket: Ticket, args: &[Vec<u8>]) {
        let answer = self.run(ticket, args);
        self.answer(ticket, answer);
    }

    fn answer(&mut self, ticket: Ticket, answer: Result) {
        match answer {
            Ok(Answer::Now(value)) => self.context.reply(ticket, value),
            Ok(Answer::WhenSaved(value)) => self.context.reply_when_saved(ticket, value),
            Ok(Answer::Later) => {}
            Err(text) => self.context.reply(ticket, Value::Error(text)),
        }
    }

    fn run(&mut self, ticket: Ticket, args: &[Vec<u8>]) -> Result {
        let (subcommand, args) = args.split_first().ok_or(SYNTAX_ERROR)?;
        let cx = &self.context;
        let value = match (subcommand.to_ascii_lowercase().as_slice(), args) {
            (b"myid", []) => Value::bulk(cx.id.as_str()),
            (b"masters" | b"primaries", []) => {
                Value::Array(self.groups.values().map(|group| group.report(cx, Member::Master)).collect())
            }
            (b"master" | b"primary", [name]) => self.group(name)?.report(cx, Member::Master),
            (b"replicas" | b"slaves", [name]) => self.group(name)?.report_replicas(cx),
            (b"sentinels", [name]) => self.group(name)?.report_peers(cx),
            (b"get-master-addr-by-name" | b"get-primary-addr-by-name", [name]) => {
                self.group(name).map_or(Value::NilArray, |group| {
                    let address = group.current_address();
                    Value::Array(vec![
                        Value::bulk(cx.shown_host(address)),
                        Value::bulk(address.port.to_string()),
                    ])
                })
            }
            (b"ckquorum", [name]) => check_quorum(self.group(name)?)?,
            (b"info-cache", names) => self.report_info_cache(names),
            (b"pending-scripts", []) => report::pending_scripts(cx),
            (b"is-master-down-by-addr" | b"is-primary-down-by-addr", [host, port, epoch, candidate]) => {
                return self.give_opinion(host, port, epoch, candidate);
            }
            (b"failover", [name, options @ ..]) => self.fail_over(name, options)?,
            (b"simulate-failure", kinds) => simulate_failure(&mut self.context, kinds)?,
            (b"debug", pairs) => self.debug(pairs)?,
            (b"reset", [pattern]) => return Ok(self.reset(pattern)),
            (b"monitor", [name, host, port, quorum]) => {
                return self.monitor(ticket, name, host, port, quorum);
            }
            (b"remove", [name]) => return self.remove(name),
            (b"set", [name, options @ ..]) => return self.set(name, options),
            (b"config", args) => return self.config(args),
            (b"flushconfig", []) => return Ok(self.changed()),
            _ => return Err(SYNTAX_ERROR.into()),
        };
        Ok(Answer::Now(value))
    }

    fn group(&self, name: &[u8]) -> Result<&Group> {
        str::from_utf8(name).ok().and_then(|name| self.groups.get(name)).ok_or_else(no_such_master)
    }

    fn group_mut(&mut self, name: &[u8]) -> Result<(&mut Group, &mut Context)> {
        let group = str::from_utf8(name).ok().and_then(|name| self.groups.get_mut(name));
        Ok((group.ok_or_else(no_such_master)?, &mut self.context))
    }

    fn changed(&mut self) -> Answer {
        self.context.journal.note_change();
        Answer::WhenSaved(ok())
    }

    /// Says whether the master at an address is down here and, unless `candidate` is `*`, votes.
    fn give_opinion(&mut self, host: &[u8], port: &[u8], epoch: &[u8], candidate: &[u8]) -> Result {
        let [Some(_), Some(epoch)] = [port, epoch].map(number::parse_integer) else {
            return Err("ERR value is not an integer or out of range".into());
        };
        let cx = &mut self.context;
        let address = Address::parse(host, port).filter(|address| cx.is_resolved(address));
        let group = address.and_then(|address| {
            self.groups.values_mut().find(|group| cx.names.same(group.master.address(), &address))
        });
        let is_down =
            cx.tilt_since.is_none() && group.as_ref().is_some_and(|group| group.master.instance.is_down());
        let opinion = |leader: Option<RunId>, epoch: Epoch| {
            let leader = Value::bulk(leader.as_ref().map_or("*", RunId::as_str));
            Value::Array(vec![Value::Integer(is_down.into()), leader, Value::Integer(epoch.number())])
        };
        let (Some(group), Some(candidate), Some(epoch)) = (group, RunId::parse(candidate), Epoch::new(epoch))
        else {
            return Ok(Answer::Now(opinion(None, Epoch::default())));
        };
        group.vote(cx, candidate, epoch);
        Ok(Answer::WhenSaved(opinion(group.ballot.leader, group.ballot.epoch)))
    }

    fn fail_over(&mut self, name: &[u8], options: &[Vec<u8>]) -> Result<Value> {
        let cause = match options {
            [] => Cause::Request,
            [option] if option.eq_ignore_ascii_case(b"coordinated") => Cause::Request,
            [option] if option.eq_ignore_ascii_case(b"force") => Cause::Force,
            _ => return Err(SYNTAX_ERROR.into()),
        };
        let (group, cx) = self.group_mut(name)?;
        if group.failover.is_some() {
            return Err("INPROG Failover already in progress".into());
        }
        // What the replicas last said may be old. The real choice is made on fresh reports.
        if !group.may_have_eligible_replica(cx, cause) {
            return Err("NOGOODSLAVE No suitable replica to promote".into());
        }
        let usable = group.usable_sentinels();
        if cause == Cause::Request && usable < group.majority() {
            return Err(format!(
                "NOQUORUM {usable} usable Sentinels. {NO_MAJORITY}. FORCE goes ahead without one"
            ));
        }
        if !group.start_failover(cx, cause) {
            return Err("ERR The epoch cannot be raised any further".into());
        }
        Ok(ok())
    }

    fn reset(&mut self, pattern: &[u8]) -> Answer {
        let mut count = 0;
        for group in self.groups.values_mut().filter(|group| glob::matches(pattern, group.name.as_bytes())) {
            group.reset(&mut self.context);
            count += 1;
        }
        Answer::WhenSaved(Value::Integer(count))
    }
}

const NO_QUORUM: &str = "Not enough available Sentinels to reach the specified quorum for this master";
const NO_MAJORITY: &str = "Not enough available Sentinels to reach the majority and authorize a failover";

fn check_quorum(group: &Group) -> Result<Value> {
    let usable = group.usable_sentinels();
    let lacks: Vec<&str> = [(group.settings.quorum as usize, NO_QUORUM), (group.majority(), NO_MAJORITY)]
        .into_iter()
        .filter_map(|(needed, lack)| (usable < needed).then_some(lack))
        .collect();
    if !lacks.is_empty() {
        return Err(format!("NOQUORUM {usable} usable Sentinels. {}", lacks.join(". ")));
    }
    Ok(Value::Status(format!(
        "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
    )))
}

fn simulate_failure(cx: &mut Context, kinds: &[Vec<u8>]) -> Result<Value> {
    const KINDS: [&str; 2] = ["crash-after-election", "crash-after-promotion"];
    let is_named = |kind: &str| kinds.iter().any(|given| given.eq_ignore_ascii_case(kind.as_bytes()));
    if is_named("help") {
        (cx.crash_after_election, cx.crash_after_promotion) = (false, false);
        return Ok(Value::Array(KINDS.map(Value::bulk).into()));
    }
    if !kinds.iter().all(|given| KINDS.iter().any(|kind| given.eq_ignore_ascii_case(kind.as_bytes()))) {
        return Err("ERR Unknown failure simulation specified".into());
    }
    [cx.crash_after_election, cx.crash_after_promotion] = KINDS.map(is_named);
    Ok(ok())
}

fn ok() -> Value {
    Value::Status("OK".into())
}

fn no_such_master() -> String {
    "ERR No such master with that name".into()
}

fn quoted(text: &[u8]) -> String {
    format!("'{}'", ids::printable(text))
}
