//! Places on the Earth as geohash scores, distances between them, and the cells that a search has to read.
//!
//! The arithmetic is done in Redis's order, so that scores and distances agree with it to the last bit.

use std::ops::Range;

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
/// Half the width of the Mercator projection.
const MERCATOR_METERS: f64 = 20_037_726.37;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Mercator projection ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
/// Bits for each axis in a score.
const FULL_DEPTH: u32 = 26;

/// In degrees.
#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    /// The middle of the cell that a score names.
    pub fn from_score(score: f64) -> Point {
        let bits = score as i64 as u64;
        let cell = Cell { column: gather(bits >> 1), row: gather(bits), depth: FULL_DEPTH };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Point {
            longitude: middle(cell.longitudes(), MAX_LONGITUDE),
            latitude: middle(cell.latitudes(), MAX_LATITUDE),
        }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FULL_DEPTH).bits() as f64
    }

    /// The standard geohash, whose grid reaches the poles. Its last letter is beyond a score's precision.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits =
            Cell { row: slice_of(self.latitude, 90.0, FULL_DEPTH), ..Cell::around(self, FULL_DEPTH) }.bits();
        std::array::from_fn(|at| if at < 10 { LETTERS[(bits >> (47 - 5 * at)) as usize % 32] } else { b'0' })
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Point) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.meters_north_or_south(other);
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let up = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_METERS * (up * up + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }

    fn meters_north_or_south(self, other: Point) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// In meters.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// The distance to the point, if it lies in this shape around `center`.
    pub fn meters_within(self, center: Point, point: Point) -> Option<f64> {
        match self {
            Shape::Circle { radius } => Some(center.meters_to(point)).filter(|&meters| meters <= radius),
            Shape::Box { width, height } => {
                let is_inside = point.meters_north_or_south(center) <= height / 2.0
                    && point.meters_to(Point { latitude: point.latitude, ..center }) <= width / 2.0;
                is_inside.then(|| center.meters_to(point))
            }
        }
    }

    /// The scores of the cell around `center` and of those of its eight neighbours that the shape may reach.
    pub fn score_ranges(self, center: Point) -> Vec<Range<f64>> {
        let (longitudes, latitudes) = self.extent(center);
        let reach = match self {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width / 2.0).hypot(height / 2.0),
        };
        score_ranges_around(center, reach, longitudes, latitudes)
    }

    /// The longitudes and the latitudes that the shape spans.
    fn extent(self, center: Point) -> (Range<f64>, Range<f64>) {
        let (half_width, half_height) = match self {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let up = (half_height / EARTH_RADIUS_METERS).to_degrees();
        let nearest_pole = if center.latitude < 0.0 { center.latitude - up } else { center.latitude + up };
        let across = (half_width / EARTH_RADIUS_METERS / nearest_pole.to_radians().cos()).to_degrees();
        (center.longitude - across..center.longitude + across, center.latitude - up..center.latitude + up)
    }
}

/// As [`Shape::score_ranges`], for any area that spans these degrees and ends within `reach` meters of `center`.
pub fn score_ranges_around(
    center: Point,
    reach: f64,
    longitudes: Range<f64>,
    latitudes: Range<f64>,
) -> Vec<Range<f64>> {
    let mut cell = Cell::around(center, depth_for(center, reach));
    let falls_short = cell.shifted(0, 1).latitudes().end < latitudes.end
        || cell.shifted(0, -1).latitudes().start > latitudes.start
        || cell.shifted(1, 0).longitudes().end < longitudes.end
        || cell.shifted(-1, 0).longitudes().start > longitudes.start;
    if falls_short && cell.depth > 1 {
        cell = Cell::around(center, cell.depth - 1);
    }
    let is_needed = |step: i32, own: Range<f64>, wanted: &Range<f64>| match step {
        -1 if cell.depth > 1 && own.start < wanted.start => false,
        1 if cell.depth > 1 && own.end > wanted.end => false,
        _ => true,
    };
    let mut ranges = Vec::with_capacity(9);
    for (east, north) in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)] {
        let scores = cell.shifted(east, north).scores();
        if is_needed(east, cell.longitudes(), &longitudes)
            && is_needed(north, cell.latitudes(), &latitudes)
            && !ranges.contains(&scores)
        {
            ranges.push(scores);
        }
    }
    ranges
}

/// A depth at which nine cells most likely cover `reach` meters. Cells are narrower near the poles.
fn depth_for(center: Point, reach: f64) -> u32 {
    let doublings = (0..64).take_while(|&times| reach * 2f64.powi(times) < MERCATOR_METERS).count() as u32;
    let narrowing = u32::from(center.latitude.abs() > 66.0) + u32::from(center.latitude.abs() > 80.0);
    doublings.saturating_sub(1 + narrowing).clamp(1, FULL_DEPTH)
}

/// A part of the map, whose axes are each cut into `2^depth` slices.
#[derive(Clone, Copy)]
struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    fn around(point: Point, depth: u32) -> Cell {
        Cell {
            column: slice_of(point.longitude, MAX_LONGITUDE, depth),
            row: slice_of(point.latitude, MAX_LATITUDE, depth),
            depth,
        }
    }

    /// A neighbour; the map wraps around at its edges.
    fn shifted(self, east: i32, north: i32) -> Cell {
        let shift =
            |slice: u32, by| if by == 0 { slice } else { slice.wrapping_add_signed(by) % (1 << self.depth) };
        Cell { column: shift(self.column, east), row: shift(self.row, north), ..self }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FULL_DEPTH - self.depth))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    fn longitudes(self) -> Range<f64> {
        span_of(self.column, MAX_LONGITUDE, self.depth)
    }

    fn latitudes(self) -> Range<f64> {
        span_of(self.row, MAX_LATITUDE, self.depth)
    }
}

/// Which slice of the axis from `-max` to `max` holds these degrees.
fn slice_of(degrees: f64, max: f64, depth: u32) -> u32 {
    ((degrees + max) / (2.0 * max) * f64::from(1 << depth)) as u32
}

fn span_of(slice: u32, max: f64, depth: u32) -> Range<f64> {
    let edge = |slice: u32| -max + f64::from(slice) / f64::from(1 << depth) * (2.0 * max);
    edge(slice)..edge(slice.wrapping_add(1))
}

/// Runs of 1, 2, 4, 8, 16 and 32 set bits, with as many clear ones between.
const RUNS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0F0F_0F0F_0F0F_0F0F,
    0x00FF_00FF_00FF_00FF,
    0x0000_FFFF_0000_FFFF,
    0x0000_0000_FFFF_FFFF,
];

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, level| (bits | bits << (1 << level)) & RUNS[level])
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, level| (bits | bits >> (1 << level)) & RUNS[level + 1]) as u32
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_search_reads_the_cell_of_every_point_in_the_shape(
            (longitude, latitude) in (-179.0..179.0, -75.0..75.0),
            (east, north) in (-1.0..1.0f64, -1.0..1.0f64),
            scale in 0..16,
        ) {
            let center = Point { longitude, latitude };
            let step = 0.5f64.powi(scale);
            let exact = Point { longitude: longitude + east * step, latitude: latitude + north * step };
            let stored = Point::from_score(exact.score());
            prop_assert!(exact.meters_to(stored) < 0.5);
            let radius = center.meters_to(stored);
            for shape in [Shape::Circle { radius }, Shape::Box { width: 2.1 * radius, height: 2.1 * radius }] {
                prop_assert_eq!(shape.meters_within(center, stored), Some(radius));
                prop_assert!(shape.score_ranges(center).iter().any(|scores| scores.contains(&exact.score())));
            }
        }
    }
}
