//! Moving routes away from avoided and blacklisted nodes.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Router;
use crate::routing::discovery::{Purpose, plan};
use crate::routing::{Event, NeighborId};
use crate::support::Instant;
use crate::wire::extension::Avoided;

/// The longest avoid list on a request.
const MAX_LISTED: usize = 24;

impl Router {
    pub fn is_blacklisted(&self, node: Ipv4Addr) -> bool {
        self.avoidance.is_blacklisted(node)
    }

    pub fn is_avoided(&self, avoided: Avoided) -> bool {
        self.avoidance.is_avoided(avoided)
    }

    /// Whether the link to the neighbor is bypassed.
    pub fn is_weak(&self, neighbor: Ipv4Addr) -> bool {
        self.avoidance.is_bypassed(Avoided::link(self.address(), neighbor))
    }

    /// Whether we would rather not reach `destination` through `neighbor`.
    pub fn steers_around(&self, neighbor: Ipv4Addr, destination: Ipv4Addr) -> bool {
        let own = self.address();
        self.avoidance.between(own, destination).any(|avoided| avoided.blocks(own, neighbor))
    }

    pub(super) fn avoid_list_for(&self, destination: Ipv4Addr) -> Vec<Avoided> {
        let shared = self.avoidance.shared_with(destination).iter().copied();
        let shared = shared
            .filter(|avoided| !self.is_avoided(*avoided) && avoided.node() != Some(self.address()));
        self.avoidance.between(self.address(), destination).chain(shared).take(MAX_LISTED).collect()
    }

    /// Whether a request's avoid list rules out the hop from `sender` to us.
    pub(super) fn is_ruled_out(&self, list: &[Avoided], sender: NeighborId) -> bool {
        list.iter().any(|avoided| avoided.blocks(sender.address, self.address()))
    }

    /// The next packet that would take it starts the detour.
    pub(super) fn bypass(&mut self, now: Instant, avoided: Avoided) {
        if let Some(until) = self.avoidance.next_bypass(now, avoided) {
            self.bypass_until(now, avoided, until);
        }
    }

    pub(super) fn bypass_until(&mut self, now: Instant, avoided: Avoided, until: Instant) {
        if now < until && !self.avoidance.is_bypassed(avoided) {
            self.announce(Event::Bypassed(avoided));
        }
        self.avoidance.bypass(now, avoided, until);
    }

    pub(super) fn avoid(&mut self, now: Instant, avoided: Vec<Avoided>) {
        let added = self.avoidance.replace(avoided);
        if added.is_empty() {
            return;
        }
        // The suspect may sit anywhere along a new route.
        self.retransmit.route_in_doubt(now, Ipv4Net::default());
        for network in self.table.valid_where(|network, route| {
            let next_hop = route.next_hop.address;
            self.is_in_use(now, route)
                && self.steers_around(next_hop, network.addr())
                && added.iter().any(|avoided| avoided.blocks(self.address(), next_hop))
        }) {
            self.leave_route(now, network);
        }
    }

    /// A new RREQ must ask for a sequence number above the suspect's, which the destination then
    /// adopts. A source that never advertised that number forgets it instead, and queues its packets.
    fn leave_route(&mut self, now: Instant, network: Ipv4Net) {
        let Some(route) = self.entry(network) else { return };
        let suspect = route.next_hop.address;
        if route.can_forget_claim_of(suspect) && self.table.has_own_traffic(now, network) {
            self.invalidate(now, network, "its next hop is suspect");
            if let Some(route) = self.table.get_mut(network) {
                route.forget_claim_of(suspect);
            }
            self.errors.tell_precursors(&mut self.table, network);
            self.rediscover_if_needed(now, network);
        } else {
            self.detour(now, network.addr());
        }
    }

    pub(super) fn detour(&mut self, now: Instant, destination: Ipv4Addr) {
        let is_free = matches!(self.discoveries.purpose(destination), None | Some(Purpose::Detour));
        if is_free && self.avoidance.allow_detour(now, destination) {
            let plan = plan::for_detour(&self.parameters);
            // Without it the present route goes on, and its next packet tries again.
            self.start_discovery(now, destination, Purpose::Detour, plan).ok();
        }
    }

    pub(super) fn blacklist(&mut self, now: Instant, node: Ipv4Addr) {
        self.avoidance.set_blacklisted(node, true);
        self.retransmit.unconfirmed.confirm(node, now);
        self.neighbors.remove_where(|hop| hop.address == node);
        let through_it = self.table.iter().filter(|(_, route)| route.next_hop.address == node);
        let tainted: Vec<Ipv4Net> = through_it.map(|(network, _)| network).collect();
        for &network in &tainted {
            self.invalidate(now, network, "its next hop is blacklisted");
            if let Some(route) = self.table.get_mut(network) {
                route.forget_claim_of(node);
                route.precursors.retain(|precursor| precursor.address != node);
            }
        }
        for network in tainted {
            // The RERR goes out in any case. The repair holds the packets that are on their way.
            self.errors.tell_precursors(&mut self.table, network);
            if !self.start_repair(now, network) {
                self.rediscover_if_needed(now, network);
            }
        }
        self.send_route_errors(now);
    }
}
