//! Keeping away: from avoided nodes while another path exists, and from banned ones altogether.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::searches::Purpose;
use super::{Event, Router, search_plan};
use crate::support::{Backoff, Instant, TimedMap};
use crate::wire::extension::Avoided;

/// The longest avoid list on a request.
const MAX_LISTED: usize = 12;
const MAX_REMEMBERED: usize = 256;
/// Between two detours to one destination, as there may be no other path.
const DETOUR_PAUSE: Duration = Duration::from_secs(3);
/// How long something is bypassed before it gets another chance.
const BYPASS_TIME: Duration = Duration::from_secs(30);

pub(super) struct Avoidance {
    avoided: Vec<Avoided>,
    banned: BTreeSet<Ipv4Addr>,
    bypassed: TimedMap<Avoided, ()>,
    bypasses: Backoff<Avoided>,
    /// By destination.
    detours: Backoff<Ipv4Addr>,
}

impl Default for Avoidance {
    fn default() -> Self {
        Self {
            avoided: Vec::new(),
            banned: BTreeSet::new(),
            bypassed: TimedMap::new(MAX_REMEMBERED),
            bypasses: Backoff::new(MAX_REMEMBERED, BYPASS_TIME, 16 * BYPASS_TIME),
            detours: Backoff::new(MAX_REMEMBERED, DETOUR_PAUSE, 16 * DETOUR_PAUSE),
        }
    }
}

impl Avoidance {
    pub fn deadline(&self) -> Option<Instant> {
        self.bypassed.next_deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        self.bypassed.expire(now);
    }
}

impl Router {
    pub fn is_blacklisted(&self, node: Ipv4Addr) -> bool {
        self.avoidance.banned.contains(&node)
    }

    /// Whether we would rather not reach `destination` through `neighbor`. An avoided node is
    /// still the best way to itself.
    pub fn steers_around(&self, neighbor: Ipv4Addr, destination: Ipv4Addr) -> bool {
        self.avoided_toward(destination).any(|avoided| avoided.blocks(self.address(), neighbor))
    }

    pub(super) fn avoid_list_for(&self, destination: Ipv4Addr) -> Vec<Avoided> {
        self.avoided_toward(destination).take(MAX_LISTED).collect()
    }

    fn avoided_toward(&self, destination: Ipv4Addr) -> impl Iterator<Item = Avoided> {
        let ends = [Avoided::Node(destination), Avoided::Node(self.address())];
        let suspect = self.avoidance.avoided.iter().copied();
        let bypassed = self.avoidance.bypassed.iter().map(|(avoided, ())| *avoided);
        suspect.chain(bypassed).filter(move |avoided| !ends.contains(avoided))
    }

    pub fn is_avoided(&self, avoided: Avoided) -> bool {
        self.avoidance.avoided.contains(&avoided) || self.is_bypassed(avoided)
    }

    pub fn is_bypassed(&self, avoided: Avoided) -> bool {
        self.avoidance.bypassed.contains(&avoided)
    }

    /// The next packet that would take it starts the detour.
    pub(super) fn bypass(&mut self, now: Instant, avoided: Avoided) {
        if let Some(until) = self.avoidance.bypasses.take(now, avoided) {
            self.avoidance.bypassed.insert(avoided, (), until);
            self.announce(Event::Bypassed(avoided));
            self.avoidance.detours.clear();
        }
    }

    pub(super) fn avoid(&mut self, now: Instant, avoided: Vec<Avoided>) {
        let known = std::mem::replace(&mut self.avoidance.avoided, avoided);
        let mut news = self.avoidance.avoided.clone();
        news.retain(|avoided| !known.contains(avoided));
        if news.is_empty() {
            return;
        }
        self.avoidance.detours.clear();
        // The suspect may sit anywhere along a new route.
        self.backlogs.doubt(now, Ipv4Net::default());
        for network in self.valid_routes_where(|network, route| {
            let next_hop = route.next_hop.address;
            self.is_in_use(now, route)
                && self.steers_around(next_hop, network.addr())
                && news.iter().any(|avoided| avoided.blocks(self.address(), next_hop))
        }) {
            self.leave_route(now, network);
        }
    }

    /// A detour has to outbid the suspect's number, and so makes the destination adopt it. A
    /// source that has told nobody of the number drops it instead, and lets its packets wait.
    fn leave_route(&mut self, now: Instant, network: Ipv4Net) {
        let Some(route) = self.entry(network) else { return };
        let suspect = route.next_hop.address;
        if route.can_forget_claim_of(suspect) && self.has_own_traffic(now, network) {
            self.invalidate(now, network, "its next hop is suspect");
            if let Some(route) = self.table.get_mut(&network) {
                route.forget_claim_of(suspect);
            }
            self.report_to_precursors(network);
            self.search_again_if_needed(now, network);
        } else {
            self.detour(now, network.addr());
        }
    }

    pub(super) fn detour(&mut self, now: Instant, destination: Ipv4Addr) {
        let is_free = matches!(self.searches.purpose(destination), None | Some(Purpose::Detour));
        if is_free && self.avoidance.detours.take(now, destination).is_some() {
            let plan = search_plan::for_detour(&self.parameters);
            // Without it the present route goes on, and its next packet tries again.
            self.start_search(now, destination, Purpose::Detour, plan).ok();
        }
    }

    pub(super) fn ban(&mut self, now: Instant, node: Ipv4Addr) {
        self.avoidance.banned.insert(node);
        self.backlogs.unconfirmed.confirm(node, now);
        for neighbor in self.neighbors.keys_where(|hop, _| hop.address == node) {
            self.neighbors.remove(&neighbor);
        }
        let tainted: Vec<Ipv4Net> =
            self.table.keys_where(|_, route| route.next_hop.address == node);
        for &network in &tainted {
            self.invalidate(now, network, "its next hop is blacklisted");
            if let Some(route) = self.table.get_mut(&network) {
                route.forget_claim_of(node);
                route.precursors.retain(|precursor| precursor.address != node);
            }
        }
        for network in tainted {
            // The RERR goes out in any case. The repair holds the packets that are on their way.
            self.report_to_precursors(network);
            if !self.start_repair(now, network) {
                self.search_again_if_needed(now, network);
            }
        }
        self.send_route_errors(now);
    }

    pub(super) fn unban(&mut self, node: Ipv4Addr) {
        self.avoidance.banned.remove(&node);
    }
}
