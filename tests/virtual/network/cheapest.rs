//! The paths of least ETX on the channel, as a yardstick and as static routes.

use super::{Network, address};

/// A link that needs more transmissions than this is none.
const WORST_ETX: f64 = 10_000.0;

/// One node's way to the destination.
#[derive(Clone, Copy)]
struct Way {
    cost: f64,
    next_hop: usize,
}

impl Network {
    /// Ends every daemon, and gives each kernel the routes that are cheapest now.
    pub fn route_statically(&mut self) {
        for node in 0..self.size() {
            if !self.stations[node].is_static {
                self.crash(node);
                self.stations[node].is_static = true;
                self.switch_radio(node, true);
            }
            self.stations[node].routes.clear();
        }
        for to in 0..self.size() {
            for (node, way) in self.ways_to(to).into_iter().enumerate() {
                let route =
                    way.filter(|_| node != to).map(|way| (address(to).into(), way.next_hop));
                self.stations[node].routes.extend(route);
            }
        }
    }

    pub fn cheapest_path(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let ways = self.ways_to(to);
        let onward = |node: &usize| ways[*node].map(|way| way.next_hop).filter(|_| *node != to);
        ways[from].map(|_| std::iter::successors(Some(from), onward).collect())
    }

    pub fn cost(&self, path: &[usize]) -> f64 {
        path.windows(2).map(|link| self.channel().etx(link[0], link[1])).sum()
    }

    /// Dijkstra's algorithm. Of equal ways, the one found first stays.
    fn ways_to(&self, to: usize) -> Vec<Option<Way>> {
        let mut ways = vec![None; self.size()];
        ways[to] = Some(Way { cost: 0.0, next_hop: to });
        let mut open: Vec<_> = (0..self.size()).collect();
        while let Some((via, cost)) = (open.iter())
            .filter_map(|node| Some((*node, ways[*node]?.cost)))
            .min_by(|one, other| one.1.total_cmp(&other.1))
        {
            open.retain(|node| *node != via);
            for &node in &open {
                let etx = self.channel().etx(node, via);
                if etx < WORST_ETX && ways[node].is_none_or(|way| cost + etx < way.cost - 1e-9) {
                    ways[node] = Some(Way { cost: cost + etx, next_hop: via });
                }
            }
        }
        ways
    }
}
