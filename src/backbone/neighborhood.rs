//! What the neighbors' beacons say, and what follows from it: coverage, and this node's cluster.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::hierarchy::{Hierarchy, RoleAssignment};
use crate::support::{Instant, TimedMap};
use crate::wire::Position;
use crate::wire::backbone::{Beacon, Branch, Census};

const MAX_NEIGHBORS: usize = 512;
const LONGEST_INTERVAL: Duration = Duration::from_secs(10);
/// A neighbor is gone after this many intervals, which lets it lose one beacon.
const INTERVALS_TO_EXPIRY: f32 = 2.2;
/// Ends the count to infinity when a head has gone.
const MOST_HOPS: u8 = 32;
/// A node changes cluster only for a center that is nearer by this factor, so it does not flap.
const HYSTERESIS: f64 = 0.9;

pub struct Neighbor {
    pub beacon: Beacon,
    pub heard: Instant,
    /// The share of its beacons that arrive, which stands in for the strength of its signal.
    pub quality: f64,
}

#[derive(Default)]
pub struct Neighborhood {
    neighbors: TimedMap<Ipv4Addr, Neighbor, MAX_NEIGHBORS>,
    branch: Option<Branch>,
}

impl Neighborhood {
    /// Returns whether the neighbor is new.
    pub fn hear(&mut self, now: Instant, sender: Ipv4Addr, beacon: Beacon) -> bool {
        let known = self.neighbors.get(&sender);
        let quality = known.map_or(0.5, |known| {
            let is_on_time = now - known.heard <= known.beacon.interval.mul_f32(1.2);
            0.8 * known.quality + 0.2 * f64::from(u8::from(is_on_time))
        });
        let (is_new, gone) = (
            known.is_none(),
            now + beacon.interval.min(LONGEST_INTERVAL).mul_f32(INTERVALS_TO_EXPIRY),
        );
        self.neighbors.insert(sender, Neighbor { beacon, heard: now, quality }, gone);
        is_new
    }

    pub fn expire(&mut self, now: Instant) {
        self.neighbors.expire(now);
    }

    pub fn get(&self, node: Ipv4Addr) -> Option<&Neighbor> {
        self.neighbors.get(&node)
    }

    /// This node's place in its cluster's tree.
    pub fn branch(&self) -> Option<Branch> {
        self.branch
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Addr, &Neighbor)> {
        self.neighbors.iter().map(|(node, neighbor)| (*node, neighbor))
    }

    /// How many neighbors watch this node.
    pub fn monitors(&self, hierarchy: &Hierarchy) -> usize {
        self.iter().filter(|(node, _)| hierarchy.is_monitor(*node)).count()
    }

    pub fn is_covered(&self, own: Ipv4Addr, hierarchy: &Hierarchy) -> bool {
        hierarchy.is_monitor(own) || self.monitors(hierarchy) > 0
    }

    /// How many neighbors are neither members nor beside one.
    pub fn uncovered(&self, hierarchy: &Hierarchy) -> usize {
        self.iter()
            .filter(|(node, known)| known.beacon.monitors == 0 && !hierarchy.is_monitor(*node))
            .count()
    }

    /// Joins the best cluster that a neighbor leads to, and counts those who have joined by us.
    ///
    /// With positions this is a round of k-means, spread over the mesh. Each node joins the
    /// nearest center, the means gather along the trees, and each head's heartbeat gives the new one.
    pub fn regroup(&mut self, own: Ipv4Addr, position: Option<Position>, hierarchy: &Hierarchy) {
        let leading = hierarchy.leaders().find(|leader| leader.node == own);
        let place = match leading {
            Some(leader) => Some((leader.cluster, 0, own)),
            None => self.choose_parent(own, position, hierarchy),
        };
        let alone = Census {
            nodes: 1,
            covered: self.is_covered(own, hierarchy).into(),
            located: position.is_some().into(),
            center: position,
        };
        self.branch = place.map(|(cluster, hops, parent)| {
            let children =
                self.iter().filter_map(|(_, known)| known.beacon.branch).filter(|branch| {
                    (branch.cluster, branch.parent) == (cluster, own) && branch.hops > hops
                });
            let census = children.map(|child| child.census).fold(alone, add);
            Branch { cluster, hops, parent, census }
        });
    }

    fn choose_parent(
        &self,
        own: Ipv4Addr,
        position: Option<Position>,
        hierarchy: &Hierarchy,
    ) -> Option<(Ipv4Addr, u8, Ipv4Addr)> {
        let distance =
            |leader: &RoleAssignment| Some(position?.distance_to(leader.heartbeat?.center?));
        let by_distance = hierarchy.leaders().all(|leader| distance(leader).is_some());
        let choices = self.iter().filter_map(|(node, known)| {
            let branch = known
                .beacon
                .branch
                .filter(|branch| branch.hops < MOST_HOPS && branch.parent != own)?;
            let leader = hierarchy.leaders().find(|leader| leader.cluster == branch.cluster)?;
            let is_present = self.branch.is_some_and(|present| present.cluster == branch.cluster);
            let metres = distance(leader).filter(|_| by_distance).unwrap_or(0.0);
            let metres = if is_present { metres * HYSTERESIS } else { metres };
            let power = leader.heartbeat.map_or(0, |heartbeat| heartbeat.power);
            // Coarse steps, so that small changes in either move nobody.
            let (weakness, faintness) =
                (10 - power.min(100) / 10, ((1.0 - known.quality) * 3.0) as u8);
            let is_parent = self.branch.is_some_and(|present| present.parent == node);
            let cost = (metres as u64, branch.hops, weakness, faintness, !is_present, !is_parent);
            Some((cost, (branch.cluster, branch.hops + 1, node)))
        });
        choices.min().map(|(_, place)| place)
    }
}

fn add(one: Census, other: Census) -> Census {
    let centers = [one, other].map(|census| Some((census.center?, census.located)));
    Census {
        nodes: one.nodes.saturating_add(other.nodes),
        covered: one.covered.saturating_add(other.covered),
        located: one.located.saturating_add(other.located),
        center: Position::mean(centers.into_iter().flatten()),
    }
}
