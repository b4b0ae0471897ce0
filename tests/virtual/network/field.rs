//! Nodes that move by random waypoints, and hear each other within 250 m or as the channel has it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use aodvd::defense::Readings;
use aodvd::node::Input;
use aodvd::wire::Position;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Link, Network};

const RANGE_M: f64 = 250.0;
const METRES_PER_DEGREE: f64 = 111_195.0;
const STEP: Duration = Duration::from_millis(100);

struct Walker {
    at: [f64; 2],
    goal: [f64; 2],
    speed: f64,
}

pub struct Field {
    /// What a link is like while it exists.
    pub link: Link,
    side_m: f64,
    speeds: Range<f64>,
    walkers: Vec<Walker>,
    /// In place of the network's.
    random: Option<StdRng>,
    /// With the higher node first.
    links: BTreeSet<(usize, usize)>,
}

fn distance(one: [f64; 2], other: [f64; 2]) -> f64 {
    (one[0] - other[0]).hypot(one[1] - other[1])
}

fn pairs(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|one| (0..one).map(move |other| (one, other)))
}

impl Field {
    /// Scatters the nodes over a square, in place of any links that they had.
    pub fn new(network: &mut Network, side_m: f64, speeds: Range<f64>) -> Self {
        let size = network.size();
        network.links.iter_mut().for_each(|links| links.clear());
        let mut place = |_| [(); 2].map(|()| network.random.random_range(0.0..side_m));
        let walkers =
            (0..size).map(&mut place).map(|at| Walker { at, goal: at, speed: 1.0 }).collect();
        Self {
            link: Link::default(),
            side_m,
            speeds,
            walkers,
            random: None,
            links: BTreeSet::new(),
        }
    }

    /// Makes the waypoints independent of what the nodes do, so that two runs can be compared.
    #[must_use]
    pub fn seeded(self, seed: u64) -> Self {
        Self { random: Some(StdRng::seed_from_u64(!seed)), ..self }
    }

    pub fn are_in_range(&self, one: usize, other: usize) -> bool {
        one == other || self.links.contains(&(one.max(other), one.min(other)))
    }

    /// Tells each node where it is, as gpsd would.
    pub fn report_positions(&self, network: &mut Network) {
        for (node, Walker { at, speed, .. }) in self.walkers.iter().enumerate() {
            let position =
                Position::from_degrees(at[1] / METRES_PER_DEGREE, at[0] / METRES_PER_DEGREE);
            let readings = Readings { position, speed: Some(*speed), power: 100 };
            network.input(node, Input::Sense(readings));
        }
    }

    pub fn run(&mut self, network: &mut Network, span: Duration) {
        let end = network.now + span;
        while network.now < end {
            self.walk(network);
            network.run(STEP);
        }
    }

    fn walk(&mut self, network: &mut Network) {
        let random = self.random.as_mut().unwrap_or(&mut network.random);
        for walker in &mut self.walkers {
            let share = walker.speed * STEP.as_secs_f64() / distance(walker.at, walker.goal);
            if share >= 1.0 {
                walker.goal = [(); 2].map(|()| random.random_range(0.0..self.side_m));
                walker.speed = random.random_range(self.speeds.clone());
            } else {
                walker.at = [0, 1]
                    .map(|axis| walker.at[axis] + share * (walker.goal[axis] - walker.at[axis]));
            }
        }
        if let Some(channel) = &mut network.channel {
            let walkers = self.walkers.iter().enumerate();
            return walkers.for_each(|(node, walker)| channel.place(node, walker.at));
        }
        let is_near = |&(one, other): &(usize, usize)| {
            distance(self.walkers[one].at, self.walkers[other].at) <= RANGE_M
        };
        let links = pairs(network.size()).filter(is_near).collect();
        self.links.difference(&links).for_each(|&(one, other)| network.cut(one, other));
        links.difference(&self.links).for_each(|&(one, other)| network.link(one, other, self.link));
        self.links = links;
    }
}
