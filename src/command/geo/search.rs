//! Commands that find the places within a circle, a box or a polygon.

use super::grid::{Point, Shape};
use super::polygon::Polygon;
use super::{GEO, locate, read_point, read_unit, write_distance, write_point};
use crate::base::number::{FloatText, parse_float};
use crate::command::collection::write_element;
use crate::command::{
    Args, Call, Command, Error, FoundKey, FoundKeys, Handler, KeySpec, Options, Result, sorted_set,
};
use crate::flags;
use crate::resp::Reply;
use crate::store::{Element, SortedSet};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "geosearch",
        syntax: "key [FROMMEMBER member | FROMLONLAT longitude latitude] <BYRADIUS radius <M | KM | FT | \
                 MI> | BYBOX width height <M | KM | FT | MI> | BYPOLYGON num-vertices longitude latitude \
                 [longitude latitude ...]> [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        summary: "Finds the places within a circle, a box or a polygon.",
        since: "6.2.0",
        arity: -7,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| run(call, Form::Search, Storing::Never)),
        ..GEO
    },
    Command {
        name: "geosearchstore",
        syntax: "destination source [FROMMEMBER member | FROMLONLAT longitude latitude] <BYRADIUS radius \
                 <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | BYPOLYGON num-vertices \
                 longitude latitude [longitude latitude ...]> [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
        summary: "Stores the places within a circle, a box or a polygon.",
        since: "6.2.0",
        arity: -8,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[KeySpec::at(1, flags!(KeyFlags: OW | UPDATE)), KeySpec::at(2, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| run(call, Form::Search, Storing::Always)),
        ..GEO
    },
    Command {
        name: "georadius",
        syntax: "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
                 [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
        summary: "Finds or stores the places within a distance of a point.",
        since: "3.2.0",
        arity: -6,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RO | ACCESS)),
            KeySpec::after("STORE", 6, flags!(KeyFlags: OW | UPDATE | VARIABLE_FLAGS)),
            KeySpec::after("STOREDIST", 6, flags!(KeyFlags: OW | UPDATE | VARIABLE_FLAGS)),
        ],
        find_keys: Some(radius_keys),
        run: Handler::Data(|call| run(call, Form::AroundPoint, Storing::OnRequest)),
        ..GEO
    },
    Command {
        name: "georadius_ro",
        syntax: "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
                 [COUNT count [ANY]] [ASC | DESC]",
        summary: "Finds the places within a distance of a point.",
        since: "3.2.10",
        arity: -6,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| run(call, Form::AroundPoint, Storing::Never)),
        ..GEO
    },
    Command {
        name: "georadiusbymember",
        syntax: "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count \
                 [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
        summary: "Finds or stores the places within a distance of another.",
        since: "3.2.0",
        arity: -5,
        flags: flags!(Flags: WRITE | DENYOOM),
        keys: &[
            KeySpec::at(1, flags!(KeyFlags: RO | ACCESS)),
            KeySpec::after("STORE", 5, flags!(KeyFlags: OW | UPDATE | VARIABLE_FLAGS)),
            KeySpec::after("STOREDIST", 5, flags!(KeyFlags: OW | UPDATE | VARIABLE_FLAGS)),
        ],
        find_keys: Some(radius_keys),
        run: Handler::Data(|call| run(call, Form::AroundMember, Storing::OnRequest)),
        ..GEO
    },
    Command {
        name: "georadiusbymember_ro",
        syntax: "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count \
                 [ANY]] [ASC | DESC]",
        summary: "Finds the places within a distance of another.",
        since: "3.2.10",
        arity: -5,
        flags: flags!(Flags: READONLY),
        keys: &[KeySpec::at(1, flags!(KeyFlags: RO | ACCESS))],
        run: Handler::Data(|call| run(call, Form::AroundMember, Storing::Never)),
        ..GEO
    },
];

/// How a command gives the center and the shape.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    AroundPoint,
    AroundMember,
    /// By options.
    Search,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Storing {
    Never,
    OnRequest,
    Always,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Member,
    Point,
}

#[derive(Clone, Copy)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Query<'a> {
    origin: Option<Origin>,
    center: Point,
    shape: Option<Shape>,
    /// Takes the place of the center and the shape.
    polygon: Option<Polygon>,
    unit_meters: f64,
    order: Option<Order>,
    count: Option<usize>,
    /// Whether the first `count` places found will do, rather than the nearest.
    takes_any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Place<'a> {
    member: Element<'a>,
    score: f64,
    /// In the query's unit.
    distance: f64,
}

/// Of several destinations the last counts, where a key specification would find the first.
fn radius_keys(args: Args) -> Option<FoundKeys> {
    let mut keys = FoundKeys::from_slice(&[FoundKey { index: 1, flags: flags!(KeyFlags: RO | ACCESS) }]);
    let mut at = 5;
    while at + 1 < args.count() {
        if args.is(at, "STORE") || args.is(at, "STOREDIST") {
            at += 1;
            keys.truncate(1);
            keys.push(FoundKey { index: at, flags: flags!(KeyFlags: OW | UPDATE) });
        }
        at += 1;
    }
    Some(keys)
}

fn run(call: &mut Call, form: Form, storing: Storing) -> Result {
    let (limits, is_propagating) = (call.db.settings.limits, call.is_propagating());
    let source_at = if storing == Storing::Always { 2 } else { 1 };
    let set = call.db.read::<SortedSet>(call.args.get(source_at))?;
    let mut query =
        Query { destination: (storing == Storing::Always).then(|| call.args.key()), ..Query::default() };
    query.parse(call.args.options(source_at + 1), set, form, storing)?;
    query.check(call.args.get(0), form)?;
    let places = set.map(|set| query.find(set)).unwrap_or_default();
    let Some(destination) = query.destination else {
        call.reply.array(places.len());
        places.iter().for_each(|place| query.write(call.reply, place));
        return Ok(());
    };
    let scored = |place: Place<'_>| if query.stores_distance { place.distance } else { place.score };
    let members: Vec<_> = places.into_iter().map(|place| (place.member, scored(place))).collect();
    // Only Valkey knows polygons, so replicas are sent the result.
    let effect = (query.polygon.is_some() && is_propagating).then(|| {
        let pair =
            |&(member, score): &(Element, f64)| [FloatText::new(score).as_bytes().to_vec(), member.to_vec()];
        [b"ZADD".to_vec(), destination.to_vec()]
            .into_iter()
            .chain(members.iter().flat_map(pair))
            .collect::<Vec<_>>()
    });
    let (result, changes) = (SortedSet::from_members(members, &limits), call.db.counters.changes);
    sorted_set::store(
        call,
        destination,
        result,
        if form == Form::Search { "geosearchstore" } else { "georadiusstore" },
    );
    if let Some(effect) = effect.filter(|_| call.db.counters.changes > changes) {
        call.propagate(&[b"DEL", destination]);
        if effect.len() > 2 {
            call.propagate(&effect);
        }
    }
    Ok(())
}

impl<'a> Query<'a> {
    fn parse(
        &mut self,
        mut options: Options<'a>,
        set: Option<&SortedSet>,
        form: Form,
        storing: Storing,
    ) -> Result {
        match form {
            Form::AroundPoint => {
                self.center = read_point(&mut options)?;
                self.read_circle(&mut options)?;
            }
            // As in Redis, without a set these arguments are not looked at.
            Form::AroundMember if set.is_none() => options = Args(options.remaining()).options(3),
            Form::AroundMember => {
                self.read_member(&mut options, set)?;
                self.read_circle(&mut options)?;
            }
            Form::Search => {}
        }
        while !options.is_empty() {
            let is_known = self.read_output_option(&mut options)?
                || self.read_store_option(&mut options, storing)?
                || (form == Form::Search && self.read_area_option(&mut options, set)?);
            if !is_known {
                return Err(Error::Syntax);
            }
        }
        Ok(())
    }

    fn read_output_option(&mut self, options: &mut Options) -> Result<bool> {
        if options.take("WITHDIST") {
            self.with_distance = true;
        } else if options.take("WITHHASH") {
            self.with_hash = true;
        } else if options.take("WITHCOORD") {
            self.with_point = true;
        } else if options.take("ANY") {
            self.takes_any = true;
        } else if options.take("ASC") {
            self.order = Some(Order::NearestFirst);
        } else if options.take("DESC") {
            self.order = Some(Order::FarthestFirst);
        } else if options.take("COUNT") {
            let count = usize::try_from(options.integer()?).ok().filter(|&count| count > 0);
            self.count = Some(count.ok_or(Error::plain("COUNT must be > 0"))?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn read_store_option(&mut self, options: &mut Options<'a>, storing: Storing) -> Result<bool> {
        if storing != Storing::Never && options.take("STOREDIST") {
            self.stores_distance = true;
        } else if storing == Storing::OnRequest && options.take("STORE") {
            self.stores_distance = false;
        } else {
            return Ok(false);
        }
        if storing == Storing::OnRequest {
            self.destination = Some(options.value()?);
        }
        Ok(true)
    }

    fn read_area_option(&mut self, options: &mut Options, set: Option<&SortedSet>) -> Result<bool> {
        if self.origin.is_none() && self.shape.is_none() && options.take_with("BYPOLYGON", 2) {
            self.read_polygon(options)?;
        } else if self.polygon.is_some() {
            return Ok(false);
        } else if self.origin != Some(Origin::Point) && options.take("FROMMEMBER") {
            self.origin = Some(Origin::Member);
            self.read_member(options, set)?;
        } else if self.origin != Some(Origin::Member) && options.take_with("FROMLONLAT", 2) {
            self.origin = Some(Origin::Point);
            self.center = read_point(options)?;
        } else if !matches!(self.shape, Some(Shape::Box { .. })) && options.take_with("BYRADIUS", 2) {
            self.read_circle(options)?;
        } else if !matches!(self.shape, Some(Shape::Circle { .. })) && options.take_with("BYBOX", 3) {
            self.read_box(options)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn read_member(&mut self, options: &mut Options, set: Option<&SortedSet>) -> Result {
        let member = options.value()?;
        if set.is_some() {
            self.center = locate(set, member)
                .ok_or_else(|| Error::quoting("ERR member ", member, " does not exist"))?;
        }
        Ok(())
    }

    fn read_circle(&mut self, options: &mut Options) -> Result {
        let radius = parse_float(options.value()?).ok_or(Error::plain("need numeric radius"))?;
        if radius < 0.0 {
            return Err(Error::plain("radius cannot be negative"));
        }
        self.unit_meters = read_unit(options)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit_meters });
        Ok(())
    }

    fn read_box(&mut self, options: &mut Options) -> Result {
        let width = parse_float(options.value()?).ok_or(Error::plain("need numeric width"))?;
        let height = parse_float(options.value()?).ok_or(Error::plain("need numeric height"))?;
        if width < 0.0 || height < 0.0 {
            return Err(Error::plain("height or width cannot be negative"));
        }
        self.unit_meters = read_unit(options)?;
        self.shape = Some(Shape::Box { width: width * self.unit_meters, height: height * self.unit_meters });
        Ok(())
    }

    fn read_polygon(&mut self, options: &mut Options) -> Result {
        let count = options.integer().ok().and_then(|count| i32::try_from(count).ok());
        let count = count.ok_or(Error::plain("invalid number of vertices"))?;
        if count < 3 || count as usize > options.remaining().len() / 2 {
            return Err(Error::plain("GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        }
        self.polygon = Some(Polygon::new((0..count).map(|_| read_point(options)).collect::<Result<_>>()?));
        self.unit_meters = 1.0;
        Ok(())
    }

    fn check(&self, command: &[u8], form: Form) -> Result {
        let needs = |choice: &str| {
            Error::quoting(&format!("ERR exactly one of {choice} can be specified for "), command, "")
        };
        let needs_shape = form == Form::Search && self.polygon.is_none();
        if self.destination.is_some() && self.extra_fields() > 0 {
            let what = if form == Form::Search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::plain(format!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if needs_shape && self.origin.is_none() {
            Err(needs("FROMMEMBER or FROMLONLAT"))
        } else if needs_shape && self.shape.is_none() {
            Err(needs("BYRADIUS, BYBOX and BYPOLYGON"))
        } else if self.takes_any && self.count.is_none() {
            Err(Error::plain("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn find<'s>(&self, set: &'s SortedSet) -> Vec<Place<'s>> {
        let rank_of = |bound: f64| set.count_by_score(|score| score < bound);
        let cells = match &self.polygon {
            Some(polygon) => polygon.score_ranges(),
            None => self.shape.map(|shape| shape.score_ranges(self.center)).unwrap_or_default(),
        };
        let candidates =
            cells.into_iter().flat_map(|scores| set.range(rank_of(scores.start)..rank_of(scores.end)));
        let within = candidates.filter_map(|(member, score)| {
            let point = Point::from_score(score);
            let meters = match &self.polygon {
                Some(polygon) => polygon.meters_within(point)?,
                None => self.shape?.meters_within(self.center, point)?,
            };
            Some(Place { member, score, distance: meters / self.unit_meters })
        });
        let count = self.count.unwrap_or(usize::MAX);
        let mut places: Vec<_> = within.take(if self.takes_any { count } else { usize::MAX }).collect();
        match self.order.or((self.count.is_some() && !self.takes_any).then_some(Order::NearestFirst)) {
            Some(Order::NearestFirst) => places.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => places.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        places.truncate(count);
        places
    }

    fn extra_fields(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn write(&self, reply: &mut Reply, place: &Place) {
        if self.extra_fields() > 0 {
            reply.array(1 + self.extra_fields());
        }
        write_element(reply, place.member);
        if self.with_distance {
            write_distance(reply, place.distance);
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            write_point(reply, Point::from_score(place.score));
        }
    }
}
