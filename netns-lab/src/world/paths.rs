//! The paths that the links allow, and what they cost.

use std::collections::{BTreeSet, VecDeque};

use crate::mesh::{Link, Links};

/// Whether two-way links join `from` and `to` with no relay among `shunned`.
pub fn path_exists(links: &Links, from: usize, to: usize, shunned: &BTreeSet<usize>) -> bool {
    let works = |pair| links.get(&pair).is_some_and(|link: &Link| link.loss < 1.0);
    let mut reached = BTreeSet::from([from]);
    let mut frontier = VecDeque::from([from]);
    while let Some(node) = frontier.pop_front() {
        for (&(_, next), _) in links.range((node, 0)..(node + 1, 0)) {
            if !works((node, next)) || !works((next, node)) {
                continue;
            }
            if next == to {
                return true;
            }
            if !shunned.contains(&next) && reached.insert(next) {
                frontier.push_back(next);
            }
        }
    }
    false
}

/// The expected transmissions (ETX) for a frame and its ACK to cross a link, if both can.
pub fn cost(links: &Links, a: usize, b: usize) -> Option<f64> {
    let chance = (1.0 - links.get(&(a, b))?.loss) * (1.0 - links.get(&(b, a))?.loss);
    (chance > 0.0).then(|| 1.0 / chance)
}

/// The cheapest paths to one node: for each node that has one, its cost and its next hop.
pub struct Cheapest(Vec<Option<(f64, usize)>>);

impl Cheapest {
    /// Of two equal paths, each node takes the one through the neighbor with the lower number.
    pub fn to(goal: usize, links: &Links, nodes: usize) -> Self {
        let mut best = vec![None; nodes];
        // The bits of positive numbers are in the numbers' order.
        let mut frontier = BTreeSet::from([(0f64.to_bits(), goal, goal)]);
        while let Some((bits, next_hop, node)) = frontier.pop_first() {
            if best[node].is_some() {
                continue;
            }
            let so_far = f64::from_bits(bits);
            best[node] = Some((so_far, next_hop));
            let neighbors = links.range((node, 0)..(node + 1, 0)).map(|(pair, _)| pair.1);
            for neighbor in neighbors.filter(|&neighbor| best[neighbor].is_none()) {
                let total = cost(links, node, neighbor).map(|cost| so_far + cost);
                frontier.extend(total.map(|total| (total.to_bits(), node, neighbor)));
            }
        }
        Self(best)
    }

    pub fn cost(&self, from: usize) -> Option<f64> {
        Some(self.0[from]?.0)
    }

    /// `None` at the goal, and where there is no path.
    pub fn next_hop(&self, from: usize) -> Option<usize> {
        Some(self.0[from]?.1).filter(|&next_hop| next_hop != from)
    }

    /// The chance that a packet arrives, if each link gets this many attempts and nothing collides.
    pub fn delivery(&self, from: usize, links: &Links, attempts: u8) -> f64 {
        let (mut chance, mut here) = (self.0[from].map_or(0.0, |_| 1.0), from);
        while let Some(next) = self.next_hop(here) {
            chance *= 1.0 - links[&(here, next)].loss.powi(attempts.into());
            here = next;
        }
        chance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_fair_links_beat_one_whose_way_back_is_poor() {
        let losses = [(0, 2, 0.0), (2, 0, 0.8), (0, 1, 0.5), (1, 0, 0.0), (1, 2, 0.0), (2, 1, 0.0)];
        let mut links: Links = losses.map(|(a, b, loss)| ((a, b), Link::lossy(loss))).into();
        links.insert((3, 2), Link::default());
        let paths = Cheapest::to(2, &links, 4);
        assert_eq!((paths.next_hop(0), paths.cost(0)), (Some(1), Some(3.0)));
        assert_eq!(paths.delivery(0, &links, 4), 15.0 / 16.0);
        assert_eq!((paths.cost(3), paths.delivery(3, &links, 4)), (None, 0.0));
    }
}
