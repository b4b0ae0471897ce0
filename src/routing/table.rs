//! The route table: lookup, lifetimes, and keeping the kernel in step.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::gateway::serves;
use super::route::Offer;
use super::{Effect, Event, NeighborId, Received, Route, Router};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::SequenceNumber;
use crate::wire::cost::PathCost;

pub(super) const MAX_ROUTES: usize = 4096;
const SHARE_WHEN_CROWDED: usize = 64;

/// An entry's deadline is its expiry while it is valid, and its deletion after that.
pub(super) type Table = TimedMap<Ipv4Net, Route>;

/// Routes that the kernel would not take, until they may be tried again.
pub(super) type Refused = TimedMap<Ipv4Net, ()>;

impl Router {
    /// Every entry, with the time of its expiry or deletion.
    pub fn routes(&self) -> impl Iterator<Item = (Ipv4Net, &Route, Instant)> {
        self.table.iter().map(|(network, route)| (*network, route, self.expiry(*network)))
    }

    /// The entry for exactly this host or subnet, valid or not.
    pub fn entry(&self, network: Ipv4Net) -> Option<&Route> {
        self.table.get(&network)
    }

    /// The valid route that the kernel would pick.
    pub fn route_to(&self, address: Ipv4Addr) -> Option<(Ipv4Net, &Route)> {
        self.matches(address).find(|(_, route)| route.valid)
    }

    /// The longest match, valid or not.
    pub fn entry_for(&self, address: Ipv4Addr) -> Option<(Ipv4Net, &Route)> {
        self.matches(address).next()
    }

    fn matches(&self, address: Ipv4Addr) -> impl Iterator<Item = (Ipv4Net, &Route)> {
        let address = self.local.routed_as(address);
        let networks = std::iter::successors(Some(Ipv4Net::from(address)), Ipv4Net::supernet);
        networks
            .filter(move |network| serves(*network, address))
            .filter_map(|network| Some((network, self.table.get(&network)?)))
    }

    pub(super) fn expiry(&self, network: Ipv4Net) -> Instant {
        self.table.deadline_of(&network).unwrap_or_default()
    }

    pub fn is_in_use(&self, now: Instant, route: &Route) -> bool {
        route.valid && route.used_within(now, self.parameters.active_route_timeout)
    }

    /// The route that a request offers to its originator, or a reply to its destination.
    pub(super) fn offer(
        &self,
        now: Instant,
        received: &Received,
        sequence: SequenceNumber,
        hops: u8,
    ) -> Offer {
        let next_hop = received.sender;
        let (cost_beyond, link_cost) =
            (received.message.claimed_cost(), self.link_cost(now, next_hop));
        Offer { sequence, hops, next_hop, cost_beyond, link_cost }
    }

    /// What to tell others of an offer that has been considered.
    pub(super) fn path_to_tell(&self, network: Ipv4Net, offer: Offer) -> PathCost {
        match self.entry(network) {
            Some(route) => PathCost::new(route.cost(), route.hops_to_tell(offer)),
            None => PathCost::new(offer.cost(), offer.hops),
        }
    }

    /// Takes the offer if it beats what we have. `Ok` means that the route is now valid and the
    /// offer may be passed on, as [`path_to_tell`](Self::path_to_tell) has it.
    pub(super) fn consider(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        offer: Offer,
        lifetime: Duration,
    ) -> Result<(), Discard> {
        if self.is_waiting(now) {
            // The neighbor's route may still lead through us, from before the reboot.
            let route = self.entry_or_new(now, network)?;
            if !route.valid {
                route.raise(offer.sequence);
            }
            return Err(Discard::RebootWait);
        }
        let route = self.entry_or_new(now, network)?;
        if route.yields_to(offer) {
            self.change_route(now, network, lifetime, |route| route.adopt(offer));
        } else if !route.valid {
            return Err(Discard::Stale);
        } else if route.next_hop == offer.next_hop && route.sequence == Some(offer.sequence) {
            route.incremented = false;
            self.refresh(now, network, lifetime);
        }
        Ok(())
    }

    /// The entry for `network`, made invalid and empty if there was none.
    pub(super) fn entry_or_new(
        &mut self,
        now: Instant,
        network: Ipv4Net,
    ) -> Result<&mut Route, Discard> {
        if self.is_refused(now, network) {
            return Err(Discard::RouteRefused);
        }
        if !self.table.contains(&network) {
            if self.table.is_full() {
                self.evict_unused_route()?;
            }
            let deletion = now + self.parameters.delete_period();
            self.table.insert(network, Route::placeholder(None), deletion);
        }
        self.table.get_mut(&network).ok_or(Discard::TableFull)
    }

    /// An entry that we pass on must stay, or a loop could form. So a crowded table passes on only
    /// a few more for each neighbor, and keeps some room for our own searches.
    pub(super) fn check_room_to_pass_on(
        &self,
        network: Ipv4Net,
        from: NeighborId,
    ) -> Result<(), Discard> {
        if self.table.len() < MAX_ROUTES / 2
            || self.entry(network).is_some_and(Route::was_passed_on)
        {
            return Ok(());
        }
        let kept = self.table.iter().filter(|(_, route)| route.was_passed_on());
        let (all, by_neighbor) = kept.fold((0, 0), |(all, by_neighbor), (_, route)| {
            (all + 1, by_neighbor + usize::from(route.next_hop == from))
        });
        let has_room =
            all < MAX_ROUTES / 2 || all < MAX_ROUTES * 7 / 8 && by_neighbor < SHARE_WHEN_CROWDED;
        if has_room { Ok(()) } else { Err(Discard::TableFull) }
    }

    /// A flood of made-up originators may push out only entries that nobody has relied on.
    fn evict_unused_route(&mut self) -> Result<(), Discard> {
        let unused = |route: &Route| route.last_use.is_none() && !route.was_passed_on();
        let victim = self.table.by_deadline().find(|(_, route)| unused(route));
        let network = *victim.ok_or(Discard::TableFull)?.0;
        self.invalidate(Instant::ORIGIN, network, "the table is full");
        self.table.remove(&network);
        Ok(())
    }

    /// Applies a change that leaves an existing entry valid, and acts on what it brought about.
    pub(super) fn change_route(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        lifetime: Duration,
        change: impl FnOnce(&mut Route),
    ) {
        let Some(route) = self.table.get_mut(&network) else { return };
        let before = route.valid.then_some(route.next_hop);
        change(route);
        let (next_hop, hops) = (route.next_hop, route.hops);
        if before != Some(next_hop) {
            // What is left of the old lifetime says nothing about the new next hop.
            self.table.reschedule(&network, now);
            self.emit(Effect::SetRoute(network, next_hop));
            self.announce(Event::RouteUp {
                destination: network,
                next_hop: next_hop.address,
                hops,
            });
        }
        self.refresh(now, network, lifetime);
        self.route_appeared(now, network);
    }

    /// Lengthens a valid route's life on news from its next hop, or because data used it.
    pub(super) fn refresh(&mut self, now: Instant, network: Ipv4Net, lifetime: Duration) {
        let expiry =
            self.expiry(network).max(now + lifetime.min(self.parameters.longest_lifetime()));
        if let Some(route) = self.table.get_mut(&network).filter(|route| route.valid) {
            route.stretch_limit = expiry + self.parameters.active_route_timeout;
            self.table.reschedule(&network, expiry);
        }
    }

    /// Keeps a valid route for the data that a reply is about to bring. Returns its time left.
    pub(super) fn stretch(&mut self, now: Instant, network: Ipv4Net) -> Duration {
        if let Some(route) = self.table.get(&network).filter(|route| route.valid) {
            let wanted = (now + self.parameters.active_route_timeout).min(route.stretch_limit);
            self.table.reschedule(&network, wanted.max(self.expiry(network)));
        }
        self.expiry(network) - now
    }

    /// Puts off an invalid entry's deletion (RFC 3561 section 6.11).
    pub(super) fn keep_invalid_entry(&mut self, now: Instant, network: Ipv4Net) {
        if self.table.get(&network).is_some_and(|route| !route.valid) {
            self.table.reschedule(&network, now + self.parameters.delete_period());
        }
    }

    pub(super) fn invalidate(&mut self, now: Instant, network: Ipv4Net, cause: &'static str) {
        let Some(route) = self.table.get_mut(&network).filter(|route| route.valid) else { return };
        route.invalidate();
        self.backlogs.doubt(now, network);
        self.keep_invalid_entry(now, network);
        self.emit(Effect::RemoveRoute(network));
        self.announce(Event::RouteDown { destination: network, cause });
    }

    /// The kernel would not take the route. Whoever uses it is told, and it is not tried again
    /// for DELETE_PERIOD.
    pub fn route_refused(&mut self, now: Instant, network: Ipv4Net) {
        self.refused.insert(network, (), now + self.parameters.delete_period());
        self.invalidate(now, network, "the kernel refused it");
        self.report_to_precursors(network);
        self.send_route_errors(now);
    }

    pub(super) fn is_refused(&self, now: Instant, network: Ipv4Net) -> bool {
        self.refused.deadline_of(&network).is_some_and(|until| now < until)
    }

    pub(super) fn add_precursor(&mut self, network: Ipv4Net, neighbor: NeighborId) {
        if let Some(route) = self.table.get_mut(&network) {
            route.add_precursor(neighbor);
        }
    }

    pub(super) fn valid_routes_where(
        &self,
        test: impl Fn(Ipv4Net, &Route) -> bool,
    ) -> Vec<Ipv4Net> {
        self.table.keys_where(|network, route| route.valid && test(*network, route))
    }

    pub(super) fn expire_routes(&mut self, now: Instant) {
        while let Some(network) = self.table.first_due(now) {
            match self.table.get_mut(&network).filter(|route| route.valid) {
                Some(route) => {
                    route.precursors.clear();
                    self.invalidate(now, network, "it expired");
                }
                None => drop(self.table.remove(&network)),
            }
        }
    }
}
