//! The ways that nodes take.

use std::ops::RangeInclusive;

use rand::{Rng, RngExt};

/// East and north, in metres.
pub type Point = [f64; 2];

pub fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

/// A way made of straight legs: where a node is at which second, in order of time.
#[derive(Clone, Debug, PartialEq)]
pub struct Track(Vec<(f64, Point)>);

impl Track {
    pub fn still(place: Point) -> Self {
        Self(vec![(0.0, place)])
    }

    pub fn corners(&self) -> &[(f64, Point)] {
        &self.0
    }

    pub fn moves(&self) -> bool {
        self.0.len() > 1
    }

    /// Sets out at `time`, giving up any leg under way, and returns the time of arrival.
    pub fn head_for(&mut self, time: f64, goal: Point, speed: f64) -> f64 {
        let here = self.at(time);
        self.0.retain(|&(corner, _)| corner < time);
        self.0.push((time, here));
        let takes = distance(here, goal) / speed;
        if !takes.is_normal() {
            return time;
        }
        self.0.push((time + takes, goal));
        time + takes
    }

    pub fn at(&self, time: f64) -> Point {
        let (since, from) = self.0[self.leg(time)];
        let velocity = self.velocity(time);
        [0, 1].map(|axis| from[axis] + velocity[axis] * (time - since).max(0.0))
    }

    /// Metres a second along each axis.
    pub fn velocity(&self, time: f64) -> Point {
        match self.0[self.leg(time)..] {
            [(since, from), (until, to), ..] if until > since => {
                [0, 1].map(|axis| (to[axis] - from[axis]) / (until - since))
            }
            _ => [0.0, 0.0],
        }
    }

    fn leg(&self, time: f64) -> usize {
        self.0.partition_point(|&(corner, _)| corner <= time).saturating_sub(1)
    }
}

/// The random waypoint model: go to a random place at a random speed, pause, and repeat.
#[derive(Clone, Debug)]
pub struct Waypoint {
    pub nodes: usize,
    pub area: Point,
    pub speeds: RangeInclusive<f64>,
    pub pause: f64,
}

impl Waypoint {
    /// One node's way. As with ns-2's `setdest` it begins with a pause, so that a pause as long
    /// as the run means no movement.
    pub fn wander(&self, random: &mut impl Rng, seconds: f64) -> Track {
        let mut track = Track::still(self.somewhere(random));
        let mut time = self.pause;
        while time < seconds {
            let goal = self.somewhere(random);
            let speed = random.random_range(self.speeds.clone());
            // A tiny area crossed at a great speed must not make legs without end.
            time = (track.head_for(time, goal, speed) + self.pause).max(time + 1.0);
        }
        track
    }

    fn somewhere(&self, random: &mut impl Rng) -> Point {
        self.area.map(|side| random.random_range(0.0..=side))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_waits_walks_and_stays() {
        let mut track = Track::still([0.0, 0.0]);
        assert_eq!(track.head_for(10.0, [30.0, 40.0], 5.0), 20.0);
        assert_eq!(track.at(5.0), [0.0, 0.0]);
        assert_eq!(track.at(15.0), [15.0, 20.0]);
        assert_eq!(track.velocity(15.0), [3.0, 4.0]);
        assert_eq!(track.at(99.0), [30.0, 40.0]);
    }

    #[test]
    fn a_new_goal_cuts_the_leg_short() {
        let mut track = Track::still([0.0, 0.0]);
        track.head_for(0.0, [100.0, 0.0], 10.0);
        track.head_for(5.0, [0.0, 0.0], 0.0);
        assert_eq!(track.at(8.0), [50.0, 0.0]);
    }
}
