//! Places as points in space, so that no meridian or pole is a special case.

use rstar::AABB;
use talkplane_directory::Position;

/// The mean radius. Over an incident's distances, the Earth's flattening costs under 0.6 %.
const EARTH: f64 = 6_371_000.0;

/// Metres from the Earth's centre.
pub(crate) type Point = [f64; 3];

pub(crate) fn point(position: Position) -> Point {
    let (north, east) = position.degrees();
    let (north, east) = (north.to_radians(), east.to_radians());
    [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()].map(|part| EARTH * part)
}

fn dot(a: Point, b: Point) -> f64 {
    a.into_iter().zip(b).map(|(a, b)| a * b).sum()
}

fn chord(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1]).hypot(a[2] - b[2])
}

/// Along the ground.
pub(crate) fn distance(a: Point, b: Point) -> f64 {
    2.0 * EARTH * (chord(a, b) / (2.0 * EARTH)).min(1.0).asin()
}

/// A box that holds everything within `radius` of `centre`.
pub(crate) fn around(centre: Point, radius: f64) -> AABB<Point> {
    AABB::from_corners(centre.map(|part| part - radius), centre.map(|part| part + radius))
}

/// A polygon, flattened onto the plane that touches the Earth at its first corner.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Area {
    pub(crate) origin: Point,
    /// How far its corners are from there.
    pub(crate) reach: f64,
    axes: [Point; 2],
    corners: Vec<[f64; 2]>,
}

impl Area {
    pub(crate) fn new(first: Position, others: &[Position]) -> Self {
        let (north, east) = first.degrees();
        let (north, east) = (north.to_radians(), east.to_radians());
        let axes = [
            [-east.sin(), east.cos(), 0.0],
            [-north.sin() * east.cos(), -north.sin() * east.sin(), north.cos()],
        ];
        let (origin, corners) =
            (point(first), [first].into_iter().chain(others.iter().copied()).map(point));
        let reach = corners.clone().map(|corner| distance(origin, corner)).fold(0.0, f64::max);
        Self {
            origin,
            reach,
            axes,
            corners: corners.map(|corner| axes.map(|axis| dot(axis, corner))).collect(),
        }
    }

    /// How far a place is outside it. Inside, it is negative.
    pub(crate) fn excess(&self, place: Point) -> f64 {
        if dot(place, self.origin) < 0.0 {
            return f64::INFINITY;
        }
        let [x, y] = self.axes.map(|axis| dot(axis, place));
        let (mut is_inside, mut nearest) = (false, f64::INFINITY);
        for (&[ax, ay], &[bx, by]) in self.corners.iter().zip(self.corners.iter().cycle().skip(1)) {
            let (dx, dy) = (bx - ax, by - ay);
            is_inside ^= (ay > y) != (by > y) && x < ax + dx * (y - ay) / dy;
            let along =
                (((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy).max(1e-9)).clamp(0.0, 1.0);
            nearest = nearest.min((ax + along * dx - x).hypot(ay + along * dy - y));
        }
        if is_inside { -nearest } else { nearest }
    }
}
