//! Where the nodes stand. Two hear each other within 250 m.

use std::f64::consts::PI;

use crate::network::Layout;

const RANGE_M: f64 = 250.0;
const SPACING_M: f64 = 200.0;

#[derive(Clone, Debug)]
pub struct Site {
    pub places: Vec<[f64; 2]>,
    pub source: usize,
    pub destination: usize,
    /// The source's next hop.
    pub neighbor: usize,
    /// Where the attackers stand, from the source's side on.
    pub posts: Vec<usize>,
}

impl Site {
    /// The attacker's honest neighbors are on every path, so only it or its links can be avoided.
    ///
    /// ```text
    /// 5 - 0 - (1) - 2 - 6
    ///      \       /
    ///       4 --- 3
    /// ```
    pub fn relays() -> Self {
        Self::ring(1, 2, &[1])
    }

    /// As [`Self::relays`], with nodes 1, 2 and 3 attacking, and four relays on the other side.
    pub fn chain() -> Self {
        Self::ring(3, 4, &[1, 2, 3])
    }

    /// The attacker is the middle one of three relays, and the other side has two. So it gets the
    /// route only by cheating.
    pub fn detour() -> Self {
        Self::ring(3, 2, &[2])
    }

    /// Five by three. The flow runs along the middle row, from 5 to 9, and node 7 attacks.
    pub fn grid() -> Self {
        let places = grid(5, 3, SPACING_M);
        Self { places, source: 5, destination: 9, neighbor: 6, posts: vec![7] }
    }

    /// Eight by two. The flow runs from 0 to 7, and a tunnel from 9 to 14 saves it two hops.
    pub fn ladder() -> Self {
        let places = grid(8, 2, SPACING_M);
        Self { places, source: 0, destination: 7, neighbor: 1, posts: vec![9, 14] }
    }

    /// Two sides of a ring lead from node 0 to node `one_side + 1`. The source and the destination
    /// hang off those two, and come last.
    fn ring(one_side: usize, other_side: usize, posts: &[usize]) -> Self {
        let size = one_side + other_side + 2;
        let radius = SPACING_M / 2.0 / (PI / size as f64).sin();
        let place = |node: usize, radius: f64| {
            let (sin, cos) = (2.0 * PI * node as f64 / size as f64).sin_cos();
            [radius * cos, radius * sin]
        };
        let ends = [0, one_side + 1].map(|node| place(node, radius + SPACING_M));
        let places = (0..size).map(|node| place(node, radius)).chain(ends).collect();
        Self { places, source: size, destination: size + 1, neighbor: 0, posts: posts.into() }
    }
}

pub fn grid(columns: usize, rows: usize, spacing_m: f64) -> Vec<[f64; 2]> {
    match Layout::grid(columns, rows, spacing_m, None) {
        Layout::Placed { places, .. } => places,
        Layout::Measured(_) => unreachable!("a grid has places"),
    }
}

/// Each pair of nodes that hear each other, once.
pub fn links(places: &[[f64; 2]]) -> impl Iterator<Item = (usize, usize)> {
    let pairs = (0..places.len()).flat_map(|one| (0..one).map(move |other| (one, other)));
    pairs.filter(|&(one, other)| {
        let ([x, y], [other_x, other_y]) = (places[one], places[other]);
        (x - other_x).hypot(y - other_y) <= RANGE_M
    })
}

/// The fewest hops between two nodes by a path that has none of `without`.
pub fn hops(places: &[[f64; 2]], (from, to): (usize, usize), without: &[usize]) -> Option<usize> {
    let steps: Vec<_> = links(places)
        .filter(|(one, other)| !without.contains(one) && !without.contains(other))
        .flat_map(|(one, other)| [(one, other), (other, one)])
        .collect();
    let mut reached = std::collections::BTreeSet::from([from]);
    (1..places.len()).find(|_| {
        let next = steps.iter().filter(|(one, _)| reached.contains(one)).map(|(_, other)| *other);
        reached.extend(next.collect::<Vec<_>>());
        reached.contains(&to)
    })
}
