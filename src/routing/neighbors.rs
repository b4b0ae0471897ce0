//! The neighbors, and the direct routes to them.

use std::time::Duration;

use super::link::Link;
use super::route::HYSTERESIS;
use super::{InterfaceId, NeighborId, Received, Router};
use crate::support::{Discard, Instant, TimedMap, TokenBucket};
use crate::wire::Cost;
use crate::wire::cost::LinkReport;
use crate::wire::frame::Mac;

pub(super) const MAX_NEIGHBORS: usize = 512;

/// New requests from one neighbor: room for a hundred nodes that search at their own limit.
const REQUEST_BUDGET: TokenBucket = TokenBucket::new(500, Duration::from_millis(1));
/// Beyond this cost, two good hops may do better than the link, and a search has to tell.
const DIRECT_UP_TO: Cost = Cost::new(2.0);
/// A route leaves its next hop only for a link that the few reports show to be about perfect.
const SHORTCUT_UP_TO: Cost = Cost::new(1.5);
const LATELY: Duration = Duration::from_secs(2);

pub(super) type Neighbors = TimedMap<NeighborId, Neighbor>;

#[derive(Clone, Debug)]
pub struct Neighbor {
    pub mac: Option<Mac>,
    /// When its last AODV message came.
    pub heard_at: Instant,
    /// Whether it states costs and sends link reports, once a message has shown that.
    pub(super) knows_cost: Option<bool>,
    /// When it was last asked for a burst of link reports.
    pub(super) asked_at: Option<Instant>,
    /// When data last went to it, and came from it.
    pub(super) sent_data_at: Option<Instant>,
    pub(super) got_data_at: Option<Instant>,
    /// How long it may be silent, while it is sending HELLOs or link reports.
    pub(super) hello_timeout: Option<Duration>,
    pub(super) acknowledged_at: Option<Instant>,
    /// When data began to go to it, after a pause.
    pub(super) used_since: Instant,
    pub(super) challenges: u32,
    pub(super) challenged_at: Instant,
    pub(super) link: Link,
    requests: TokenBucket,
    /// Not forgotten before this time.
    pub(super) kept_until: Instant,
}

impl Neighbor {
    fn new(now: Instant, mac: Option<Mac>) -> Self {
        Self {
            mac,
            heard_at: now,
            knows_cost: None,
            asked_at: None,
            sent_data_at: None,
            got_data_at: None,
            hello_timeout: None,
            acknowledged_at: None,
            used_since: now,
            challenges: 0,
            challenged_at: now,
            link: Link::default(),
            requests: REQUEST_BUDGET,
            kept_until: now,
        }
    }

    /// Other implementations and earlier releases do not.
    pub fn sends_link_reports(&self) -> bool {
        self.knows_cost == Some(true)
    }

    pub(super) fn hands_us_data(&self, now: Instant) -> bool {
        self.got_data_at.is_some_and(|at| now - at < LATELY)
    }

    pub(super) fn shares_data(&self, now: Instant) -> bool {
        self.sent_data_at.max(self.got_data_at).is_some_and(|at| now - at < LATELY)
    }

    pub(super) fn is_near(&self, now: Instant) -> bool {
        now - self.heard_at < LATELY || self.link.answered_within(now, LATELY)
    }
}

impl Router {
    pub fn neighbors(&self) -> impl Iterator<Item = (NeighborId, &Neighbor)> {
        self.neighbors.iter().map(|(hop, neighbor)| (*hop, neighbor))
    }

    pub fn neighbor(&self, hop: NeighborId) -> Option<&Neighbor> {
        self.neighbors.get(&hop)
    }

    pub fn neighbor_with_mac(&self, interface: InterfaceId, mac: Mac) -> Option<NeighborId> {
        let heard = self.neighbors().map(|(hop, known)| (hop, known.mac));
        let pinned = self.pins.iter().map(|(hop, mac)| (*hop, Some(*mac)));
        heard.chain(pinned).find_map(|(hop, known)| {
            (hop.interface == interface && known == Some(mac)).then_some(hop)
        })
    }

    /// Whether the neighbor has lately shown that it hears us.
    pub fn is_two_way(&self, now: Instant, hop: NeighborId) -> bool {
        let lately = self.parameters.active_route_timeout;
        self.neighbors.get(&hop).is_some_and(|neighbor| neighbor.link.answered_within(now, lately))
    }

    /// Whether the neighbor is in what RFC 3561 section 6.8 calls the blacklist.
    pub fn is_one_way(&self, now: Instant, hop: NeighborId) -> bool {
        self.neighbors.get(&hop).is_some_and(|neighbor| neighbor.link.is_one_way(now))
    }

    /// The longest that a probe has lately taken to be answered.
    pub fn link_round_trip(&self, now: Instant, hop: NeighborId) -> Duration {
        self.neighbors.get(&hop).map_or(Duration::ZERO, |known| known.link.round_trip(now))
    }

    /// Whether a neighbor runs another implementation or an earlier release.
    pub(super) fn has_plain_neighbor(&self) -> bool {
        self.neighbors.iter().any(|(_, known)| known.knows_cost == Some(false))
    }

    /// Notes that an AODV message came from the neighbor.
    pub(super) fn hear(&mut self, now: Instant, received: &Received) -> Result<(), Discard> {
        let (sender, message) = (received.sender, &received.message);
        let knows_cost = message.open::<LinkReport>().map(|_| true).or(message.states_cost());
        if self.neighbors.is_full() && !self.neighbors.contains(&sender) {
            // Made-up senders answer no probe, so they push out only each other.
            let proven = self.parameters.delete_period();
            let victim = self
                .neighbors
                .by_deadline()
                .find(|(_, known)| !known.link.answered_within(now, proven));
            let victim = *victim.ok_or(Discard::TableFull)?.0;
            self.neighbors.remove(&victim);
        }
        self.update_neighbor(now, sender, |neighbor| {
            neighbor.heard_at = now;
            neighbor.knows_cost = neighbor.knows_cost.max(knows_cost);
            if neighbor.challenges > 0 {
                // It is alive, and may simply have no more use for HELLOs.
                (neighbor.challenges, neighbor.hello_timeout) = (0, None);
            }
            neighbor.link.heard();
        });
        Ok(())
    }

    pub(super) fn charge_for_request(
        &mut self,
        now: Instant,
        sender: NeighborId,
    ) -> Result<(), Discard> {
        let within = self.neighbors.get_mut(&sender).is_none_or(|known| known.requests.take(now));
        if within { Ok(()) } else { Err(Discard::RateLimited) }
    }

    pub(super) fn expect_hellos(&mut self, now: Instant, sender: NeighborId, timeout: Duration) {
        self.update_neighbor(now, sender, |neighbor| neighbor.hello_timeout = Some(timeout));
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
        let present = self.entry(network).filter(|route| route.valid);
        let elsewhere = present.filter(|route| route.next_hop != neighbor);
        let moves_traffic = elsewhere.is_some_and(|route| self.is_in_use(now, route));
        if let Some(route) = elsewhere {
            if route.next_hop.address == neighbor.address
                || self.steers_around(neighbor.address, neighbor.address)
            {
                return;
            }
            let can_be_measured = self.neighbor(neighbor).is_some_and(Neighbor::sends_link_reports);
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

    pub(super) fn update_neighbor(
        &mut self,
        now: Instant,
        hop: NeighborId,
        update: impl FnOnce(&mut Neighbor),
    ) {
        if !self.neighbors.contains(&hop) && !self.neighbors.is_full() {
            self.neighbors.insert(hop, Neighbor::new(now, self.pinned_mac(hop)), now);
        }
        if let Some(neighbor) = self.neighbors.get_mut(&hop) {
            neighbor.kept_until = now + self.parameters.delete_period();
            update(neighbor);
        }
        self.reschedule_neighbor(now, hop);
    }
}
