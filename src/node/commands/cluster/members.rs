//! The subcommands that change who is in the cluster, and in which role.

use std::net::IpAddr;

use super::on_bus::{change, change_with_status};
use crate::cluster::message::WireAddress;
use crate::cluster::{BUS_PORT_OFFSET, Epoch, FailoverMode, Reset, Role};
use crate::command::{Call, Error, Result};
use crate::drivers::cluster::arguments::{node_id, require_cluster, too_many_arguments, topology};
use crate::drivers::cluster::bus;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::after_command;
use crate::engine::work::barrier;

pub fn meet(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let args = call.args;
    if args.count() > 5 {
        return Err(too_many_arguments(args));
    }
    let number = |index, name| {
        args.integer(index)
            .map_err(|_| Error::quoting(&format!("ERR Invalid {name} port specified: "), args.get(index), ""))
    };
    let in_range = |port: i64, name| {
        u16::try_from(port)
            .ok()
            .filter(|&port| port != 0)
            .ok_or_else(|| Error::plain(format!("{name} number is out of range")))
    };
    let port = in_range(number(3, "base")?, "Port")?;
    let bus_port =
        if args.count() == 5 { number(4, "bus")? } else { i64::from(port) + i64::from(BUS_PORT_OFFSET) };
    let bus_port = in_range(bus_port, "Cluster bus port")?;
    let ip = str::from_utf8(args.get(2)).ok().and_then(|ip| ip.parse::<IpAddr>().ok());
    let ip = ip.ok_or_else(|| {
        Error::quoting("ERR Invalid node address specified: ", args.get(2), &format!(":{port}"))
    })?;
    let address = WireAddress { ip: Some(ip.to_canonical()), port, secondary_port: 0, bus_port };
    let address = address.read(shard.view.config.tls_cluster);
    change(call, shard, session, move |cluster| {
        cluster.meet(address);
        Ok(())
    })
}

pub fn forget(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let id = node_id(call.args.get(2))?;
    change(call, shard, session, move |cluster| Ok(cluster.forget(id)?))
}

pub fn reset(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let is_master = topology(shard)?.myself().role == Role::Master;
    let reset = match call.args.count() {
        2 => Reset::Soft,
        3 if call.args.is(2, "soft") => Reset::Soft,
        3 if call.args.is(2, "hard") => Reset::Hard,
        3 => return Err(Error::Syntax),
        _ => return Err(too_many_arguments(call.args)),
    };
    if is_master && call.db.has_any_key() {
        return Err(Error::plain("CLUSTER RESET can't be called with master nodes containing keys"));
    }
    if is_master {
        return change(call, shard, session, move |cluster| {
            cluster.reset(reset);
            Ok(())
        });
    }
    // The keys go now, so that the reply is true, and again once replication has stopped adding any.
    call.db.flush(None);
    let node = shard.node;
    change(call, shard, session, move |cluster| {
        cluster.reset(reset);
        bus::post(node, move |bus| {
            bus.once_saved(move |_| {
                barrier::quiesce(node, |shard, db| {
                    db.flush(None);
                    db.effects.push(Some(0), &["FLUSHALL"]);
                    after_command::after_command(shard, db);
                });
            });
        });
        Ok(())
    })
}

pub fn replicate(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let (id, has_keys) = (node_id(call.args.get(2))?, call.db.has_any_key());
    change(call, shard, session, move |cluster| Ok(cluster.replicate(id, has_keys)?))
}

pub fn fail_over(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let mode = match call.args.count() {
        2 => FailoverMode::Coordinated,
        3 if call.args.is(2, "force") => FailoverMode::Force,
        3 if call.args.is(2, "takeover") => FailoverMode::Takeover,
        _ => return Err(Error::Syntax),
    };
    change(call, shard, session, move |cluster| Ok(cluster.fail_over(mode)?))
}

pub fn set_config_epoch(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_cluster(call)?;
    let number = call.args.integer(2)?;
    let epoch = u64::try_from(number)
        .map_err(|_| Error::plain(format!("Invalid config epoch specified: {number}")))?;
    change(call, shard, session, move |cluster| Ok(cluster.set_config_epoch(Epoch(epoch))?))
}

pub fn bump_epoch(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    change_with_status(call, shard, session, |cluster| {
        let outcome = if cluster.bump_epoch() { "BUMPED" } else { "STILL" };
        Ok(format!("{outcome} {}", cluster.myself().config_epoch))
    })
}

pub fn save_config(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    change(call, shard, session, |cluster| {
        cluster.save();
        Ok(())
    })
}
