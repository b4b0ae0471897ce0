//! Looking routes up, changing them, and keeping the kernel in step.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::Router;
use crate::routing::route::{HYSTERESIS, Offer};
use crate::routing::{Effect, Event, NeighborId, Outcome, Received, Route};
use crate::support::{Discard, Instant};
use crate::wire::{Cost, SequenceNumber};

/// Beyond this cost, two good hops may do better than the link, and a discovery has to tell.
const DIRECT_UP_TO: Cost = Cost::new(2.0);
/// A route leaves its next hop only for a link that the few reports show to be about perfect.
const SHORTCUT_UP_TO: Cost = Cost::new(1.5);

impl Router {
    /// Every entry, with the time of its expiry or deletion.
    pub fn routes(&self) -> impl Iterator<Item = (Ipv4Net, &Route, Instant)> {
        self.table.iter().map(|(network, route)| (network, route, self.table.expiry(network)))
    }

    /// The entry for exactly this host or subnet, valid or not.
    pub fn entry(&self, network: Ipv4Net) -> Option<&Route> {
        self.table.get(network)
    }

    /// The valid route that the kernel would pick.
    pub fn route_to(&self, address: Ipv4Addr) -> Option<(Ipv4Net, &Route)> {
        self.table.matches(self.local.routed_as(address)).find(|(_, route)| route.valid)
    }

    /// The longest match, valid or not.
    pub fn entry_for(&self, address: Ipv4Addr) -> Option<(Ipv4Net, &Route)> {
        self.table.matches(self.local.routed_as(address)).next()
    }

    pub fn is_in_use(&self, now: Instant, route: &Route) -> bool {
        self.table.is_in_use(now, route)
    }

    /// Whether data has lately left by the route to `address`.
    pub(crate) fn carries_data_to(&self, now: Instant, address: Ipv4Addr) -> bool {
        self.route_to(address).is_some_and(|(_, route)| self.is_in_use(now, route))
    }

    /// The route that a request offers to its originator, or a reply to its destination.
    pub(super) fn offer(
        &self,
        now: Instant,
        received: &Received,
        sequence: SequenceNumber,
        hops: u8,
    ) -> Offer {
        let (next_hop, cost_beyond) = (received.sender, received.message.claimed_cost());
        Offer { sequence, hops, next_hop, cost_beyond, link_cost: self.link_cost(now, next_hop) }
    }

    /// Takes the offer if it beats what we have. `Ok` means that the route is now valid and may be
    /// advertised.
    pub(super) fn update_route(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        offer: Offer,
        lifetime: Duration,
    ) -> Outcome {
        let is_waiting = self.is_waiting(now);
        let route = self.entry_or_new(now, network)?;
        if is_waiting {
            // The neighbor's route may still lead through us, from before the reboot.
            if !route.valid {
                route.raise(offer.sequence);
            }
            return Err(Discard::RebootWait);
        }
        if route.should_update(offer) {
            self.change_route(now, network, lifetime, |route| route.adopt(offer));
        } else if !route.valid {
            return Err(Discard::Stale);
        } else if route.next_hop == offer.next_hop && route.sequence == Some(offer.sequence) {
            route.incremented = false;
            self.table.refresh(now, network, lifetime);
        }
        Ok(())
    }

    /// Makes the route to a neighbor direct. Hearing it proves neither that it hears us nor that the
    /// link is any good, so a route leaves its next hop only for a link that is known to be better.
    pub(super) fn route_to_neighbor(
        &mut self,
        now: Instant,
        neighbor: NeighborId,
        lifetime: Duration,
    ) {
        let (network, cost) = (neighbor.address.into(), self.link_cost(now, neighbor));
        let present = self.table.valid(network);
        let elsewhere = present.filter(|route| route.next_hop != neighbor);
        let moves_traffic = elsewhere.is_some_and(|route| self.is_in_use(now, route));
        if let Some(route) = elsewhere {
            if route.next_hop.address == neighbor.address
                || self.steers_around(neighbor.address, neighbor.address)
            {
                return;
            }
            let can_be_measured = self.neighbors.sends_link_reports(neighbor);
            let is_cheaper = cost.times(HYSTERESIS) < self.route_cost(now, route);
            if can_be_measured && !self.qualities.is_measured_both_ways(now, neighbor) {
                if moves_traffic && !self.floods.are_routes_fleeting(now) {
                    self.measure_link(now, neighbor);
                }
                return;
            } else if !is_cheaper || cost > SHORTCUT_UP_TO {
                return;
            }
        } else if present.is_none() && cost > DIRECT_UP_TO {
            return;
        }
        if moves_traffic && !self.is_two_way(now, neighbor) {
            self.check_link(now, neighbor);
        } else if !self.is_one_way(now, neighbor) && self.entry_or_new(now, network).is_ok() {
            self.change_route(now, network, lifetime, |route| route.go_direct(neighbor, cost));
        }
    }

    /// The entry for `network`, made invalid and empty if there was none.
    pub(super) fn entry_or_new(&mut self, now: Instant, network: Ipv4Net) -> Outcome<&mut Route> {
        self.table.check_not_refused(now, network)?;
        if self.entry(network).is_none() {
            if let Some(evicted) = self.table.make_room()? {
                self.withdraw(Instant::ORIGIN, evicted, "the table is full");
            }
            self.table.insert(now, network, None);
        }
        self.table.get_mut(network).ok_or(Discard::TableFull)
    }

    pub(super) fn recall(&mut self, now: Instant, network: Ipv4Net, sequence: SequenceNumber) {
        if self.local.is_routable(network)
            && let Ok(route) = self.entry_or_new(now, network)
            && !route.valid
        {
            route.raise(sequence);
            self.table.keep_invalid_entry(now, network);
        }
    }

    fn change_route(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        lifetime: Duration,
        change: impl FnOnce(&mut Route),
    ) {
        if let Some(&Route { next_hop, hops, .. }) =
            self.table.change(now, network, lifetime, change)
        {
            self.emit(Effect::SetRoute(network, next_hop));
            let next_hop = next_hop.address;
            self.announce(Event::RouteUp { destination: network, next_hop, hops });
        }
        self.route_appeared(now, network);
    }

    pub(super) fn invalidate(&mut self, now: Instant, network: Ipv4Net, cause: &'static str) {
        if self.table.invalidate(now, network) {
            self.withdraw(now, network, cause);
        }
    }

    fn withdraw(&mut self, now: Instant, network: Ipv4Net, cause: &'static str) {
        self.retransmit.route_in_doubt(now, network);
        self.emit(Effect::RemoveRoute(network));
        self.announce(Event::RouteDown { destination: network, cause });
    }

    /// The kernel would not take the route. Whoever uses it is told, and it is not tried again
    /// for DELETE_PERIOD.
    pub fn route_refused(&mut self, now: Instant, network: Ipv4Net) {
        self.table.refuse(now, network);
        self.invalidate(now, network, "the kernel refused it");
        self.errors.tell_precursors(&mut self.table, network);
        self.send_route_errors(now);
    }
}
