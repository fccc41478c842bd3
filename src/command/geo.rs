//! Commands on single places, which are members of a sorted set with a geohash for a score.

mod grid;
mod polygon;
pub mod search;

use self::grid::Point;
use super::sorted_set::{Add, add_members};
use super::{Args, Call, Categories, Command, Error, Group, Handler, KeySpec, Options, Result};
use crate::flags;
use crate::resp::Reply;
use crate::store::SortedSet;

const GEO: Command = Command { group: Group::Geo, categories: Categories::GEO, ..Command::DEFAULT };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "geoadd",
        syntax: "key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
        summary: "Adds places to a sorted set or moves them.",
        since: "3.2.0",
        arity: -5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RW | UPDATE))],
        run: Handler::Data(geoadd),
        ..GEO
    },
    Command {
        name: "geopos",
        syntax: "key [member ...]",
        summary: "Reads the longitude and latitude of places.",
        since: "3.2.0",
        arity: -2,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| describe(call, write_point, Reply::null_array)),
        ..GEO
    },
    Command {
        name: "geohash",
        syntax: "key [member ...]",
        summary: "Reads the standard geohash of places.",
        since: "3.2.0",
        arity: -2,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| describe(call, |reply, point| reply.bulk(point.geohash()), Reply::null)),
        ..GEO
    },
    Command {
        name: "geodist",
        syntax: "key member1 member2 [M | KM | FT | MI]",
        summary: "Measures the distance between two places.",
        since: "3.2.0",
        arity: -4,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(geodist),
        ..GEO
    },
];

fn read_point(options: &mut Options) -> Result<Point> {
    let point @ Point { longitude, latitude } =
        Point { longitude: options.float()?, latitude: options.float()? };
    if !point.is_on_map() {
        return Err(Error::plain(format!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}")));
    }
    Ok(point)
}

/// Reads a unit as its length in meters.
fn read_unit(options: &mut Options) -> Result<f64> {
    let units = [("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)];
    let unit = units.into_iter().find(|(name, _)| options.take(name));
    unit.map(|(_, meters)| meters).ok_or(Error::plain("unsupported unit provided. please use M, KM, FT, MI"))
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn write_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

fn geoadd(call: &mut Call) -> Result {
    let mut options = call.args.options(2);
    let add = (Add::NX | Add::XX | Add::CH).take_from(&mut options);
    let (places @ [_, ..], []) = options.remaining().as_chunks::<3>() else { return Err(Error::Syntax) };
    if add.contains(Add::NX | Add::XX) {
        return Err(Error::Syntax);
    }
    let members = places.iter().map(|place| Ok((place[2], read_point(&mut Args(place).options(0))?.score())));
    add_members(call, add, &members.collect::<Result<Vec<_>>>()?)
}

fn describe(call: &mut Call, write: fn(&mut Reply, Point), write_missing: fn(&mut Reply)) -> Result {
    let (set, members) = (call.db.read(call.args.key())?, call.args.rest(2));
    call.reply.array(members.len());
    for member in members {
        match locate(set, member) {
            Some(point) => write(call.reply, point),
            None => write_missing(call.reply),
        }
    }
    Ok(())
}

fn geodist(call: &mut Call) -> Result {
    let unit = match call.args.count() {
        4 => 1.0,
        5 => read_unit(&mut call.args.options(4))?,
        _ => return Err(Error::Syntax),
    };
    let set = call.db.read(call.args.key())?;
    match locate(set, call.args.get(2)).zip(locate(set, call.args.get(3))) {
        Some((from, to)) => write_distance(call.reply, from.meters_to(to) / unit),
        None => call.reply.null(),
    }
    Ok(())
}
