//! Compares the paths that the datagrams took with the cheapest ones.

use std::collections::HashMap;

use super::Log;
use super::air::Hop;
use super::figures::mean;
use crate::mesh::Links;
use crate::scenario::{FlowPlan, Kind};
use crate::world::{self, Cheapest, Topology};

/// For a link that a frame crossed by luck, though too poor to be listed.
const COST_OF_NO_LINK: f64 = 100.0;

#[derive(Clone, Copy)]
struct Best {
    cost: Option<f64>,
    delivery: f64,
}

#[derive(Default)]
pub struct Paths {
    links: Links,
    /// From each time on, each flow's cheapest path.
    best: Vec<(f64, Vec<Best>)>,
    /// What each `(flow, datagram)` had cost when it was first handed to each node.
    spent: HashMap<(usize, usize, usize), f64>,
}

impl Paths {
    pub fn note_links(
        &mut self,
        time: f64,
        links: &Links,
        topology: &Topology,
        flows: &[FlowPlan],
    ) {
        if !self.best.is_empty() && *links == self.links {
            return;
        }
        let best = |flow: &FlowPlan| {
            let paths = Cheapest::to(flow.to, links, topology.shape.nodes());
            let delivery = paths.delivery(flow.from, links, topology.attempts);
            Best { cost: paths.cost(flow.from), delivery }
        };
        self.best.push((time, flows.iter().map(best).collect()));
        self.links.clone_from(links);
    }

    pub fn note_hop(&mut self, Hop { flow, number, sender, next_hop }: Hop, flows: &[FlowPlan]) {
        let so_far = self.spent.get(&(flow, number, sender)).copied();
        if let Some(so_far) = (sender == flows[flow].from).then_some(0.0).or(so_far) {
            let cost = world::cost(&self.links, sender, next_hop).unwrap_or(COST_OF_NO_LINK);
            self.spent.entry((flow, number, next_hop)).or_insert(so_far + cost);
        }
    }

    fn best(&self, flow: usize, time: f64) -> Best {
        let later = self.best.partition_point(|(since, _)| *since <= time);
        self.best[later.saturating_sub(1)].1[flow]
    }
}

/// The mean, over the delivered datagrams, of their path's cost over the cheapest path's.
pub(super) fn stretch(log: &Log) -> Option<f64> {
    let of_flow = |flow: usize| {
        let datagrams = log.records[flow].datagrams.iter().enumerate();
        datagrams.filter(|(_, one)| one.delay.is_some()).filter_map(move |(number, one)| {
            let spent = log.paths.spent.get(&(flow, number, log.plans[flow].to))?;
            Some(spent / log.paths.best(flow, log.seconds(one.sent)).cost?)
        })
    };
    mean((0..log.plans.len()).flat_map(of_flow))
}

/// The share of the one-way datagrams that the cheapest paths would deliver if nothing collided.
pub(super) fn best_delivery(log: &Log) -> Option<f64> {
    let one_way = log.datagrams().filter(|(flow, ..)| log.plans[*flow].kind == Kind::Udp);
    mean(one_way.map(|(flow, time, _)| log.paths.best(flow, time).delivery))
}
