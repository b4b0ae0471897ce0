//! Where the nodes are and who hears whom, as a function of time. Nothing here does any I/O.

mod layout;
mod movement;
mod paths;
mod radio;
pub mod setdest;

use std::collections::{BTreeMap, BTreeSet};

use rand::SeedableRng;
use rand::rngs::StdRng;

pub use movement::{Point, Track, Waypoint};
pub use paths::{Cheapest, cost, path_exists};
pub use radio::Propagation;

use crate::mesh::{Link, Links};

/// The distance between neighbors in a line or a grid, in metres, unless a scenario says so.
pub const SPACING: f64 = 200.0;

/// The nodes and links of a scenario, before a seed is chosen.
#[derive(Clone, Debug)]
pub struct Topology {
    pub shape: Shape,
    /// The quality of every link that `special` does not name.
    pub quality: Link,
    /// Links that hold whatever the shape says; `None` is a direction that never works.
    pub special: BTreeMap<(usize, usize), Option<Link>>,
    /// How often a unicast frame is tried before it is given up.
    pub attempts: u8,
    /// Present on the radio channel.
    pub propagation: Option<Propagation>,
}

#[derive(Clone, Debug)]
pub enum Shape {
    /// Who hears whom is given; the nodes are nowhere. `losses` has the measured directions.
    Graph { nodes: usize, pairs: Vec<(usize, usize)>, losses: BTreeMap<(usize, usize), f64> },
    /// Nodes hear each other within `range`. Those that move by `waypoint` come first.
    Field { waypoint: Option<Waypoint>, tracks: Vec<Track>, range: f64 },
}

impl Shape {
    /// Rows of nodes, `spacing` metres apart.
    pub fn grid(columns: usize, rows: usize, spacing: f64, range: f64) -> Self {
        let place = |node| [(node % columns) as f64 * spacing, (node / columns) as f64 * spacing];
        let tracks = (0..columns * rows).map(|node| Track::still(place(node))).collect();
        Self::Field { waypoint: None, tracks, range }
    }

    pub fn moves(&self) -> bool {
        matches!(self, Self::Field { waypoint, tracks, .. }
            if waypoint.is_some() || tracks.iter().any(Track::moves))
    }

    pub fn nodes(&self) -> usize {
        match self {
            Self::Graph { nodes, .. } => *nodes,
            Self::Field { waypoint, tracks, .. } => {
                waypoint.as_ref().map_or(0, |waypoint| waypoint.nodes) + tracks.len()
            }
        }
    }
}

/// A topology with its movement drawn, and the changes that events have made to it.
#[derive(Clone, Debug)]
pub struct World {
    topology: Topology,
    tracks: Vec<Track>,
    switched_off: BTreeSet<usize>,
}

impl World {
    /// Draws `seconds` of movement. A longer run begins as a shorter one with the same seed does.
    pub fn new(topology: &Topology, seed: u64, seconds: f64) -> Self {
        let tracks = match &topology.shape {
            Shape::Graph { nodes, pairs, .. } => {
                layout::spread(*nodes, pairs, SPACING).into_iter().map(Track::still).collect()
            }
            Shape::Field { waypoint, tracks, .. } => {
                let mut seeds = StdRng::seed_from_u64(seed);
                let mut all = Vec::new();
                if let Some(waypoint) = waypoint {
                    let mut wander = || waypoint.wander(&mut StdRng::from_rng(&mut seeds), seconds);
                    all.extend((0..waypoint.nodes).map(|_| wander()));
                }
                all.extend(tracks.iter().cloned());
                all
            }
        };
        Self { topology: topology.clone(), tracks, switched_off: BTreeSet::new() }
    }

    /// Each node's way. Without [`Self::has_positions`] it is good only for drawing.
    pub fn tracks(&self) -> &[Track] {
        &self.tracks
    }

    pub fn has_positions(&self) -> bool {
        matches!(self.topology.shape, Shape::Field { .. })
    }

    pub fn moves(&self) -> bool {
        self.tracks.iter().any(Track::moves)
    }

    /// Makes or breaks the link between two nodes for good, wherever they go.
    pub fn force_link(&mut self, a: usize, b: usize, up: bool) {
        for pair in [(a, b), (b, a)] {
            self.topology.special.insert(pair, up.then(|| self.quality(pair)));
        }
    }

    fn quality(&self, pair: (usize, usize)) -> Link {
        let usual = self.topology.quality;
        let Shape::Graph { losses, .. } = &self.topology.shape else { return usual };
        losses.get(&pair).map_or(usual, |loss| Link::lossy(1.0 - (1.0 - loss) * (1.0 - usual.loss)))
    }

    pub fn set_power(&mut self, node: usize, on: bool) {
        if on {
            self.switched_off.remove(&node);
        } else {
            self.switched_off.insert(node);
        }
    }

    /// Who hears whom, and how well.
    pub fn links_at(&self, time: f64) -> Links {
        match self.topology.propagation {
            Some(propagation) => self.radio_links_at(propagation, time),
            None => self.links_without_fading_at(time),
        }
    }

    fn links_without_fading_at(&self, time: f64) -> Links {
        let pairs = match &self.topology.shape {
            Shape::Graph { pairs, .. } => pairs.clone(),
            Shape::Field { range, .. } => {
                let places: Vec<_> = self.tracks.iter().map(|track| track.at(time)).collect();
                (0..places.len())
                    .flat_map(|a| (0..a).map(move |b| (a, b)))
                    .filter(|&(a, b)| movement::distance(places[a], places[b]) <= *range)
                    .collect()
            }
        };
        let both_ways = pairs.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]);
        let mut links: Links = both_ways.map(|pair| (pair, self.quality(pair))).collect();
        for (pair, link) in &self.topology.special {
            match link {
                Some(link) => links.insert(*pair, *link),
                None => links.remove(pair),
            };
        }
        links.retain(|(a, b), _| !self.switched_off.contains(a) && !self.switched_off.contains(b));
        links
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn world(shape: Shape, seed: u64, seconds: f64) -> World {
        let (quality, special) = Default::default();
        let topology = Topology { shape, quality, special, attempts: 1, propagation: None };
        World::new(&topology, seed, seconds)
    }

    #[test]
    fn a_grid_has_no_diagonals() {
        let links = world(Shape::grid(3, 3, 200.0, 250.0), 1, 1.0).links_at(0.0);
        let hearers: Vec<_> = links.keys().filter(|pair| pair.0 == 4).map(|pair| pair.1).collect();
        assert_eq!(hearers, [1, 3, 5, 7]);
    }

    #[test]
    fn a_path_needs_honest_relays_and_two_way_links() {
        let mut links = world(Shape::grid(2, 2, 200.0, 250.0), 1, 1.0).links_at(0.0);
        assert!(path_exists(&links, 0, 3, &[1].into()));
        assert!(!path_exists(&links, 0, 3, &[1, 2].into()));
        links.remove(&(3, 2));
        assert!(!path_exists(&links, 0, 3, &[1].into()));
    }

    #[test]
    fn the_seed_alone_decides_the_movement() {
        let waypoint = Waypoint { nodes: 5, area: [500.0, 500.0], speeds: 1.0..=20.0, pause: 2.0 };
        let shape = Shape::Field { waypoint: Some(waypoint), tracks: vec![], range: 250.0 };
        let place = |seed, seconds| world(shape.clone(), seed, seconds).tracks()[4].at(30.0);
        assert_eq!(place(1, 30.0), place(1, 900.0));
        assert_ne!(place(1, 30.0), place(2, 30.0));
    }
}
