//! Broken routes: local repair, and sending and receiving RERRs (RFC 3561 sections 6.11, 6.12).

use ipnet::Ipv4Net;

use super::Router;
use crate::routing::discovery::{Purpose, plan};
use crate::routing::pending_errors::recipients;
use crate::routing::{Outgoing, Received, Recipient};
use crate::support::Instant;
use crate::wire::cost::PathCost;
use crate::wire::{Body, Message, RouteError, SequenceNumber};

impl Router {
    /// Section 6.11, case (i): the next hop of these routes is gone.
    pub(super) fn break_routes(&mut self, now: Instant, broken: &[Ipv4Net], cause: &'static str) {
        for &network in broken {
            self.invalidate(now, network, cause);
        }
        for &network in broken {
            if !self.start_repair(now, network) {
                self.errors.tell_precursors(&mut self.table, network);
                self.rediscover_if_needed(now, network);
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
            && !self.table.has_own_traffic(now, network);
        let hops_to_source = self.entry_for(last_use.source).map_or(0, |(_, back)| back.hops);
        let plan = plan::for_repair(&self.parameters, route.hops, hops_to_source);
        let purpose = Purpose::Repair { network, old_hops: route.hops };
        worthwhile && self.start_discovery(now, network.addr(), purpose, plan).is_ok()
    }

    /// A source does not wait for its next packet before it looks for a new route.
    pub(super) fn rediscover_if_needed(&mut self, now: Instant, network: Ipv4Net) {
        if network.prefix_len() == 32 && self.table.has_own_traffic(now, network) {
            // If it cannot start now, the next packet tries again and is told why.
            self.discover_for_traffic(now, network.addr()).ok();
        }
    }

    /// Section 6.11, case (iii). Only the next hop of a route can break it.
    pub(super) fn on_route_error(&mut self, now: Instant, error: &RouteError, received: &Received) {
        let sender = received.sender;
        if !error.no_delete {
            self.neighbors.unsettle(now);
        }
        for unreachable in &error.unreachable {
            // A subnet is named by its first address.
            let named =
                std::iter::successors(Some(unreachable.destination.into()), Ipv4Net::supernet)
                    .take_while(|network| network.addr() == unreachable.destination);
            for network in named {
                if self.table.valid(network).is_none_or(|route| route.next_hop != sender) {
                    continue;
                }
                if error.no_delete {
                    self.on_worse_route(now, network, received.message.extensions.get());
                    continue;
                }
                self.invalidate(now, network, "its next hop sent a RERR");
                // A sender that knows no number says 0, which may well compare as newer.
                if let Some(route) = self.table.get_mut(network)
                    && unreachable.sequence != SequenceNumber(0)
                {
                    route.raise(unreachable.sequence);
                }
                self.errors.tell_precursors(&mut self.table, network);
                self.rediscover_if_needed(now, network);
            }
        }
        self.send_route_errors(now);
    }

    fn on_worse_route(&mut self, now: Instant, network: Ipv4Net, cost: Option<PathCost>) {
        match (self.table.get_mut(network), cost) {
            (Some(route), Some(PathCost { cost, .. })) => {
                route.cost_beyond = route.cost_beyond.max(cost);
                self.route_is_poor(now, network);
            }
            _ => self.report_worse_route(now, network, None),
        }
    }

    /// For a route that somebody still uses, and we do not know who.
    pub(super) fn report_to_everyone(&mut self, now: Instant, network: Ipv4Net) {
        self.errors.tell_everyone(network);
        self.send_route_errors(now);
    }

    /// The N flag: the route still works, but a repair has made it longer, or its cost has turned out
    /// to be this.
    pub(super) fn report_worse_route(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        cost: Option<PathCost>,
    ) {
        let Some(mut precursors) = self.entry(network).map(|route| route.precursors.clone()) else {
            return;
        };
        // Others can do nothing with a cost, and may take the RERR for a break.
        precursors.retain(|hop| cost.is_none() || self.neighbors.sends_link_reports(*hop));
        if precursors.is_empty() || !self.errors.take_turn(now, self.parameters.rerr_ratelimit) {
            return;
        }
        let unreachable = vec![self.table.unreachable(network)];
        let message = Message::new(Body::Error(RouteError { no_delete: true, unreachable }));
        self.send_route_error(match cost {
            Some(cost) => {
                (message.with(&cost), precursors.into_iter().map(Recipient::Neighbor).collect())
            }
            None => (message, recipients(&precursors)),
        });
    }

    pub(super) fn send_route_errors(&mut self, now: Instant) {
        self.errors.drop_repaired(&self.table);
        while !self.errors.is_empty() && self.errors.take_turn(now, self.parameters.rerr_ratelimit)
        {
            self.send_next_route_error();
        }
    }

    pub(super) fn send_next_route_error(&mut self) {
        let batch = self.errors.take_batch(&self.table);
        self.send_route_error(batch);
    }

    fn send_route_error(&mut self, (message, recipients): (Message, Vec<Recipient>)) {
        for recipient in recipients {
            self.send(Outgoing { recipient, ttl: 1, message: message.clone() });
        }
    }
}
