//! Places at which to draw nodes that have only links.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use super::movement::{Point, distance};

const ROUNDS: usize = 200;

/// Places the nodes so that their distances resemble their hop counts (stress majorization).
pub fn spread(nodes: usize, pairs: &[(usize, usize)], spacing: f64) -> Vec<Point> {
    let hops: Vec<_> = (0..nodes).map(|node| hops_from(node, nodes, pairs)).collect();
    let apart = hops.iter().flatten().flatten().max().map_or(1, |most| most + 1);
    // Starting with the first node on the left keeps it there, where a reader expects a source.
    let mut places: Vec<Point> = (0..nodes)
        .map(|node| {
            let column = hops[0][node].unwrap_or(apart) as f64;
            [column * spacing, (TAU * 0.382 * node as f64).sin() * spacing]
        })
        .collect();
    for _ in 0..ROUNDS {
        for node in 0..nodes {
            let (mut sum, mut weights) = ([0.0; 2], 0.0);
            for other in (0..nodes).filter(|&other| other != node) {
                let ideal = hops[node][other].unwrap_or(apart) as f64 * spacing;
                let stretch = ideal / distance(places[node], places[other]).max(1.0);
                let weight = ideal.powi(-2);
                for (axis, sum) in sum.iter_mut().enumerate() {
                    let offset = places[node][axis] - places[other][axis];
                    *sum += weight * (places[other][axis] + offset * stretch);
                }
                weights += weight;
            }
            if weights > 0.0 {
                places[node] = sum.map(|sum| sum / weights);
            }
        }
    }
    places
}

fn hops_from(start: usize, nodes: usize, pairs: &[(usize, usize)]) -> Vec<Option<usize>> {
    let mut hops = vec![None; nodes];
    hops[start] = Some(0);
    let mut frontier = VecDeque::from([(start, 0)]);
    while let Some((node, count)) = frontier.pop_front() {
        for (a, b) in pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            if a == node && hops[b].is_none() {
                hops[b] = Some(count + 1);
                frontier.push_back((b, count + 1));
            }
        }
    }
    hops
}
