//! The route table: lookup, lifetimes, and room for new entries.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::local::serves;
use super::route::Offer;
use super::{NeighborId, Outcome, Parameters, Route};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::cost::PathCost;
use crate::wire::{SequenceNumber, Unreachable};

pub const MAX_ROUTES: usize = 4096;
const SHARE_WHEN_CROWDED: usize = 64;

pub struct RouteTable {
    /// An entry's deadline is its expiry while it is valid, and its deletion after that.
    entries: TimedMap<Ipv4Net, Route, MAX_ROUTES>,
    /// Routes that the kernel would not take, until they may be tried again.
    refused: TimedMap<Ipv4Net, (), MAX_ROUTES>,
    parameters: Parameters,
}

impl RouteTable {
    pub fn new(parameters: Parameters) -> Self {
        Self { entries: TimedMap::default(), refused: TimedMap::default(), parameters }
    }

    pub fn configure(&mut self, parameters: Parameters) {
        self.parameters = parameters;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.entries.next_deadline()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Net, &Route)> {
        self.entries.iter().map(|(network, route)| (*network, route))
    }

    pub fn get(&self, network: Ipv4Net) -> Option<&Route> {
        self.entries.get(&network)
    }

    pub fn get_mut(&mut self, network: Ipv4Net) -> Option<&mut Route> {
        self.entries.get_mut(&network)
    }

    pub fn valid(&self, network: Ipv4Net) -> Option<&Route> {
        self.get(network).filter(|route| route.valid)
    }

    /// The entries that hold `address`, the longest first.
    pub fn matches(&self, address: Ipv4Addr) -> impl Iterator<Item = (Ipv4Net, &Route)> {
        std::iter::successors(Some(Ipv4Net::from(address)), Ipv4Net::supernet)
            .filter(move |network| serves(*network, address))
            .filter_map(|network| Some((network, self.get(network)?)))
    }

    pub fn valid_where(&self, test: impl Fn(Ipv4Net, &Route) -> bool) -> Vec<Ipv4Net> {
        self.entries.keys_where(|network, route| route.valid && test(*network, route))
    }

    pub fn expiry(&self, network: Ipv4Net) -> Instant {
        self.entries.deadline_of(&network).unwrap_or_default()
    }

    pub fn is_in_use(&self, now: Instant, route: &Route) -> bool {
        route.valid && route.used_within(now, self.parameters.active_route_timeout)
    }

    pub fn uses_another_way(&self, now: Instant, destination: Ipv4Addr, hop: NeighborId) -> bool {
        self.get(destination.into())
            .is_some_and(|route| self.is_in_use(now, route) && route.next_hop != hop)
    }

    pub fn has_own_traffic(&self, now: Instant, network: Ipv4Net) -> bool {
        let own_at = self.get(network).and_then(|route| route.last_use?.own_at);
        own_at.is_some_and(|at| now - at < self.parameters.active_route_timeout / 2)
    }

    pub fn unreachable(&self, network: Ipv4Net) -> Unreachable {
        let sequence = self.get(network).and_then(|route| route.sequence).unwrap_or_default();
        Unreachable { destination: network.addr(), sequence }
    }

    /// What to tell others of an offer that has been considered.
    pub fn path_to_tell(&self, network: Ipv4Net, offer: Offer) -> PathCost {
        match self.get(network) {
            Some(route) => PathCost::new(route.cost(), route.hops_to_tell(offer)),
            None => PathCost::new(offer.cost(), offer.hops),
        }
    }

    /// An entry that we pass on must stay, or a loop could form. So a crowded table passes on only
    /// a few more for each neighbor, and keeps some room for our own discoveries.
    pub fn check_room_to_advertise(&self, network: Ipv4Net, from: NeighborId) -> Outcome {
        if self.entries.len() < MAX_ROUTES / 2
            || self.get(network).is_some_and(Route::was_advertised)
        {
            return Ok(());
        }
        let kept = self.entries.iter().filter(|(_, route)| route.was_advertised());
        let (all, by_neighbor) = kept.fold((0, 0), |(all, by_neighbor), (_, route)| {
            (all + 1, by_neighbor + usize::from(route.next_hop == from))
        });
        let has_room =
            all < MAX_ROUTES / 2 || all < MAX_ROUTES * 7 / 8 && by_neighbor < SHARE_WHEN_CROWDED;
        if has_room { Ok(()) } else { Err(Discard::TableFull) }
    }

    /// Adds an invalid entry that holds at most a sequence number.
    pub fn insert(&mut self, now: Instant, network: Ipv4Net, sequence: Option<SequenceNumber>) {
        let deletion = now + self.parameters.delete_period();
        self.entries.insert(network, Route::placeholder(sequence), deletion);
    }

    /// Makes room in a full table, and returns the network that lost a valid route by it. A flood
    /// of made-up originators may push out only entries that nobody has relied on.
    pub fn make_room(&mut self) -> Outcome<Option<Ipv4Net>> {
        if !self.entries.is_full() {
            return Ok(None);
        }
        let unused = |route: &Route| route.last_use.is_none() && !route.was_advertised();
        let victim = self.entries.by_deadline().find(|(_, route)| unused(route));
        let network = *victim.ok_or(Discard::TableFull)?.0;
        Ok(self.entries.remove(&network).filter(|route| route.valid).map(|_| network))
    }

    /// Applies a change that leaves an existing entry valid. Returns the route if its next hop is new.
    pub fn change(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        lifetime: Duration,
        change: impl FnOnce(&mut Route),
    ) -> Option<&Route> {
        let route = self.get_mut(network)?;
        let before = route.valid.then_some(route.next_hop);
        change(route);
        let has_moved = before != Some(route.next_hop);
        if has_moved {
            // What is left of the old lifetime says nothing about the new next hop.
            self.entries.reschedule(&network, now);
        }
        self.refresh(now, network, lifetime);
        self.get(network).filter(|_| has_moved)
    }

    /// Lengthens a valid route's life on news from its next hop, or because data used it.
    pub fn refresh(&mut self, now: Instant, network: Ipv4Net, lifetime: Duration) {
        let expiry =
            self.expiry(network).max(now + lifetime.min(self.parameters.longest_lifetime()));
        if let Some(route) = self.entries.get_mut(&network).filter(|route| route.valid) {
            route.lifetime_limit = expiry + self.parameters.active_route_timeout;
            self.entries.reschedule(&network, expiry);
        }
    }

    /// Data from one neighbor says nothing about a route through another.
    pub fn refresh_if_through(&mut self, now: Instant, network: Ipv4Net, neighbor: NeighborId) {
        if self.get(network).is_some_and(|route| route.next_hop == neighbor) {
            self.refresh(now, network, self.parameters.active_route_timeout);
        }
    }

    /// Keeps a valid route for the data that a reply is about to bring. Returns its time left.
    pub fn extend_lifetime(&mut self, now: Instant, network: Ipv4Net) -> Duration {
        if let Some(route) = self.valid(network) {
            let wanted = (now + self.parameters.active_route_timeout).min(route.lifetime_limit);
            self.entries.reschedule(&network, wanted.max(self.expiry(network)));
        }
        self.expiry(network) - now
    }

    /// Puts off an invalid entry's deletion (RFC 3561 section 6.11).
    pub fn keep_invalid_entry(&mut self, now: Instant, network: Ipv4Net) {
        if self.entries.get(&network).is_some_and(|route| !route.valid) {
            self.entries.reschedule(&network, now + self.parameters.delete_period());
        }
    }

    /// Notes that `neighbor` is about to learn of our route. Returns the lifetime to tell it.
    pub fn advertise(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        sequence: SequenceNumber,
        neighbor: NeighborId,
    ) -> Duration {
        if let Some(route) = self.entries.get_mut(&network) {
            route.mark_advertised(sequence);
            route.add_precursor(neighbor);
        }
        self.extend_lifetime(now, network)
    }

    pub fn add_precursor(&mut self, network: Ipv4Net, neighbor: NeighborId) {
        if let Some(route) = self.entries.get_mut(&network) {
            route.add_precursor(neighbor);
        }
    }

    /// Returns whether the route was valid.
    pub fn invalidate(&mut self, now: Instant, network: Ipv4Net) -> bool {
        let Some(route) = self.get_mut(network).filter(|route| route.valid) else { return false };
        route.invalidate();
        self.keep_invalid_entry(now, network);
        true
    }

    /// Deletes the invalid entries that are due, up to the next route that the caller must invalidate.
    pub fn next_expired(&mut self, now: Instant) -> Option<Ipv4Net> {
        loop {
            let network = self.entries.first_due(now)?;
            if let Some(route) = self.get_mut(network).filter(|route| route.valid) {
                route.precursors.clear();
                return Some(network);
            }
            self.entries.remove(&network);
        }
    }

    pub fn refuse(&mut self, now: Instant, network: Ipv4Net) {
        self.refused.insert(network, (), now + self.parameters.delete_period());
    }

    pub fn check_not_refused(&self, now: Instant, network: Ipv4Net) -> Outcome {
        if self.refused.is_live(now, &network) { Err(Discard::RouteRefused) } else { Ok(()) }
    }
}
