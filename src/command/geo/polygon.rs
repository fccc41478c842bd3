//! The area of a `BYPOLYGON` search. Its edges are straight on a map of longitudes and latitudes.

use std::ops::Range;

use super::grid::{Point, score_ranges_around};

pub struct Polygon {
    /// At least three.
    vertices: Vec<Point>,
    /// Distances are measured from here.
    center: Point,
}

impl Polygon {
    pub fn new(vertices: Vec<Point>) -> Polygon {
        Polygon { center: mean_direction(&vertices), vertices }
    }

    /// The distance from the center to the point, if a ray from the point crosses an odd number of edges.
    pub fn meters_within(&self, point: Point) -> Option<f64> {
        let previous = self.vertices.last().into_iter().chain(&self.vertices);
        let crossed = self.vertices.iter().zip(previous).filter(|(from, to)| {
            let (across, up) = (to.longitude - from.longitude, to.latitude - from.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < across * (point.latitude - from.latitude) / up + from.longitude
        });
        (crossed.count() % 2 == 1).then(|| self.center.meters_to(point))
    }

    /// The scores of the cells that the polygon may reach.
    pub fn score_ranges(&self) -> Vec<Range<f64>> {
        let span = |axis: fn(&Point) -> f64| {
            let degrees = || self.vertices.iter().map(axis);
            degrees().fold(f64::MAX, f64::min)..degrees().fold(f64::MIN, f64::max)
        };
        let (longitudes, latitudes) = (span(|point| point.longitude), span(|point| point.latitude));
        let corners = [longitudes.start, longitudes.end]
            .map(|longitude| [latitudes.start, latitudes.end].map(|latitude| Point { longitude, latitude }));
        let reach =
            corners.as_flattened().iter().map(|&corner| self.center.meters_to(corner)).fold(0.0, f64::max);
        score_ranges_around(self.center, reach, longitudes, latitudes)
    }
}

/// The point on the globe that lies above the points' center of mass.
fn mean_direction(points: &[Point]) -> Point {
    let (mut x, mut y, mut z) = (0.0, 0.0, 0.0);
    for point in points {
        let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
        x += latitude.cos() * longitude.cos();
        y += latitude.cos() * longitude.sin();
        z += latitude.sin();
    }
    let [x, y, z] = [x, y, z].map(|sum: f64| sum / points.len() as f64);
    let degrees = |radians: f64| radians / 1f64.to_radians();
    Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) }
}
