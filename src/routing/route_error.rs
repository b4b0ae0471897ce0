//! Broken routes: local repair, and sending and receiving RERRs (RFC 3561 sections 6.11, 6.12).

use std::collections::BTreeSet;

use ipnet::Ipv4Net;

use super::searches::Purpose;
use super::{Neighbor, NeighborId, Outgoing, Received, Recipient, Router, search_plan};
use crate::support::{Instant, RateLimit};
use crate::wire::cost::PathCost;
use crate::wire::{Body, Message, RouteError, SequenceNumber, Unreachable};

/// Leaves room for extensions within the longest message.
const DESTINATIONS_PER_MESSAGE: usize = 64;
const MAX_PENDING: usize = 4096;

/// What RERR_RATELIMIT holds back. It goes out together once there is room.
#[derive(Default)]
pub(super) struct PendingErrors {
    networks: BTreeSet<Ipv4Net>,
    precursors: BTreeSet<NeighborId>,
    /// Somebody uses a broken route, and we do not know who.
    to_everyone: bool,
    limit: RateLimit,
}

impl PendingErrors {
    pub fn deadline(&self, per_second: u32) -> Option<Instant> {
        (!self.networks.is_empty()).then(|| self.limit.free_at(per_second))
    }

    fn forget_recipients_if_done(&mut self) {
        if self.networks.is_empty() {
            self.precursors.clear();
            self.to_everyone = false;
        }
    }

    fn add(&mut self, network: Ipv4Net) {
        if self.networks.len() < MAX_PENDING {
            self.networks.insert(network);
        }
    }
}

impl Router {
    /// Section 6.11, case (i): the next hop of these routes is gone.
    pub(super) fn break_routes(&mut self, now: Instant, broken: &[Ipv4Net], cause: &'static str) {
        for &network in broken {
            self.invalidate(now, network, cause);
        }
        for &network in broken {
            if !self.start_repair(now, network) {
                self.report_to_precursors(network);
                self.search_again_if_needed(now, network);
            }
        }
        self.send_route_errors(now);
    }

    /// Starts a local repair if the route was carrying others' packets and the destination is near.
    pub(super) fn start_repair(&mut self, now: Instant, network: Ipv4Net) -> bool {
        let Some(route) = self.entry(network) else { return false };
        let Some(last_use) = route.last_use else { return false };
        let worthwhile = self.parameters.local_repair
            && route.used_within(now, self.parameters.active_route_timeout)
            && route.hops <= self.parameters.max_repair_ttl()
            && network.prefix_len() == 32
            && !self.has_own_traffic(now, network);
        let hops_to_source = self.entry_for(last_use.source).map_or(0, |(_, back)| back.hops);
        let plan = search_plan::for_repair(&self.parameters, route.hops, hops_to_source);
        let purpose = Purpose::Repair { network, old_hops: route.hops };
        worthwhile && self.start_search(now, network.addr(), purpose, plan).is_ok()
    }

    /// A source does not wait for its next packet before it looks for a new route.
    pub(super) fn search_again_if_needed(&mut self, now: Instant, network: Ipv4Net) {
        if network.prefix_len() == 32 && self.has_own_traffic(now, network) {
            // If it cannot start now, the next packet tries again and is told why.
            self.search_for_traffic(now, network.addr()).ok();
        }
    }

    pub(super) fn has_own_traffic(&self, now: Instant, network: Ipv4Net) -> bool {
        let own_at = self.entry(network).and_then(|route| route.last_use?.own_at);
        own_at.is_some_and(|at| now - at < self.parameters.active_route_timeout / 2)
    }

    /// Section 6.11, case (iii). Only the next hop of a route can break it.
    pub(super) fn on_route_error(&mut self, now: Instant, error: &RouteError, received: &Received) {
        let sender = received.sender;
        if !error.no_delete {
            self.unsettle(now);
        }
        for unreachable in &error.unreachable {
            // A subnet is named by its first address.
            let named =
                std::iter::successors(Some(unreachable.destination.into()), Ipv4Net::supernet)
                    .take_while(|network| network.addr() == unreachable.destination);
            for network in named {
                if !self.entry(network).is_some_and(|route| route.valid && route.next_hop == sender)
                {
                    continue;
                }
                if error.no_delete {
                    self.on_worse_route(now, network, received.message.extensions.get());
                    continue;
                }
                self.invalidate(now, network, "its next hop sent a RERR");
                // A sender that knows no number says 0, which may well compare as newer.
                if let Some(route) = self.table.get_mut(&network)
                    && unreachable.sequence != SequenceNumber(0)
                {
                    route.raise(unreachable.sequence);
                }
                self.report_to_precursors(network);
                self.search_again_if_needed(now, network);
            }
        }
        self.send_route_errors(now);
    }

    fn on_worse_route(&mut self, now: Instant, network: Ipv4Net, cost: Option<PathCost>) {
        match (self.table.get_mut(&network), cost) {
            (Some(route), Some(PathCost { cost, .. })) => {
                route.cost_beyond = route.cost_beyond.max(cost);
                self.route_is_poor(now, network);
            }
            _ => self.report_worse_route(now, network, None),
        }
    }

    pub(super) fn report_to_precursors(&mut self, network: Ipv4Net) {
        if let Some(route) = self.table.get_mut(&network)
            && !route.precursors.is_empty()
        {
            self.errors.precursors.append(&mut route.precursors);
            self.errors.add(network);
        }
    }

    pub(super) fn report_to_everyone(&mut self, network: Ipv4Net) {
        self.errors.to_everyone = true;
        self.errors.add(network);
    }

    /// Lets the neighbors drop their routes to a node that is about to stop.
    pub(super) fn report_self_unreachable(&mut self) {
        if !self.errors.networks.is_empty() {
            self.report_to_everyone(self.address().into());
        }
    }

    /// The N flag: the route still works, but a repair has made it longer, or its cost has turned out
    /// to be this.
    pub(super) fn report_worse_route(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        cost: Option<PathCost>,
    ) {
        let mut precursors =
            self.entry(network).map(|route| route.precursors.clone()).unwrap_or_default();
        // Others can do nothing with a cost, and may take the RERR for a break.
        precursors.retain(|hop| {
            cost.is_none() || self.neighbor(*hop).is_some_and(Neighbor::sends_link_reports)
        });
        if !precursors.is_empty() && self.errors.limit.take(now, self.parameters.rerr_ratelimit) {
            let error =
                RouteError { no_delete: true, unreachable: vec![self.unreachable(network)] };
            let mut message = Message::new(Body::Error(error));
            if let Some(cost) = &cost {
                message.extensions.set(cost);
            }
            let recipients = match cost {
                Some(_) => precursors.into_iter().map(Recipient::Neighbor).collect(),
                None => recipients(&precursors),
            };
            self.send_route_error(&message, recipients);
        }
    }

    pub(super) fn send_route_errors(&mut self, now: Instant) {
        // A route that came back while its RERR waited is no longer broken.
        let table = &self.table;
        self.errors.networks.retain(|network| table.get(network).is_none_or(|route| !route.valid));
        self.errors.forget_recipients_if_done();
        while !self.errors.networks.is_empty()
            && self.errors.limit.take(now, self.parameters.rerr_ratelimit)
        {
            self.send_next_route_error();
        }
    }

    /// For a node that stops, and cannot wait for the rate limit.
    pub(super) fn send_all_route_errors(&mut self) {
        while !self.errors.networks.is_empty() {
            self.send_next_route_error();
        }
    }

    fn send_next_route_error(&mut self) {
        // Routes that have carried data go first, as anybody can send packets to absent hosts.
        let was_used =
            |network: &Ipv4Net| self.entry(*network).is_some_and(|route| route.last_use.is_some());
        let (mut batch, unused): (Vec<Ipv4Net>, Vec<_>) =
            self.errors.networks.iter().copied().partition(was_used);
        batch.extend(unused);
        batch.truncate(DESTINATIONS_PER_MESSAGE);
        for network in &batch {
            self.errors.networks.remove(network);
        }
        let unreachable = batch.into_iter().map(|network| self.unreachable(network)).collect();
        let recipients = match self.errors.to_everyone {
            true => vec![Recipient::Everyone],
            false => recipients(&self.errors.precursors),
        };
        let error = RouteError { no_delete: false, unreachable };
        self.send_route_error(&Message::new(Body::Error(error)), recipients);
        self.errors.forget_recipients_if_done();
    }

    fn send_route_error(&mut self, message: &Message, recipients: Vec<Recipient>) {
        for recipient in recipients {
            self.send(Outgoing { recipient, ttl: 1, message: message.clone() });
        }
    }

    fn unreachable(&self, network: Ipv4Net) -> Unreachable {
        let sequence = self.entry(network).and_then(|route| route.sequence).unwrap_or_default();
        Unreachable { destination: network.addr(), sequence }
    }
}

/// A unicast to a sole precursor, else a broadcast on each interface that has one.
fn recipients(precursors: &BTreeSet<NeighborId>) -> Vec<Recipient> {
    if let (Some(sole), 1) = (precursors.first(), precursors.len()) {
        return vec![Recipient::Neighbor(*sole)];
    }
    let interfaces: BTreeSet<_> = precursors.iter().map(|hop| hop.interface).collect();
    interfaces.into_iter().map(Recipient::Interface).collect()
}
