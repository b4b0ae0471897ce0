//! The neighbors, the direct routes to them, and noticing when one is gone.

use std::time::Duration;

use super::link::{Link, Step};
use super::{Effect, Event, Hop, InterfaceId, Outgoing, Router};
use crate::support::{Budget, Discard, Instant, TimedMap, earliest};
use crate::wire::extension::Unrequested;
use crate::wire::frame::{Arp, Mac};
use crate::wire::{Body, Message, Reply};

pub(super) const MAX_NEIGHBORS: usize = 512;

/// New requests from one neighbor: room for a hundred nodes that search at their own limit.
const REQUEST_BUDGET: Budget = Budget::new(500, Duration::from_millis(1));

/// One probe in so many also asks for a RREP-ACK, for a neighbor that does not answer ARP.
const PROBES_PER_CHALLENGE: u32 = 4;
/// Unanswered requests for a RREP-ACK after which a neighbor's daemon counts as dead.
const CHALLENGES: u32 = 12;

/// Where ARP is not to be trusted, it counts only for so long after a RREP-ACK.
const ARP_TRUSTED_FOR: Duration = Duration::from_secs(4);

pub(super) type Neighbors = TimedMap<Hop, Neighbor>;

#[derive(Clone, Debug)]
pub struct Neighbor {
    pub mac: Option<Mac>,
    /// When its last AODV message came.
    pub heard_at: Instant,
    /// How long it may be silent, while it is sending HELLOs.
    hello_timeout: Option<Duration>,
    acknowledged_at: Option<Instant>,
    challenges: u32,
    challenged_at: Instant,
    link: Link,
    requests: Budget,
    /// Not forgotten before this time.
    kept_until: Instant,
}

impl Neighbor {
    fn new(now: Instant, mac: Option<Mac>) -> Self {
        Self {
            mac,
            acknowledged_at: None,
            heard_at: now,
            hello_timeout: None,
            challenges: 0,
            challenged_at: now,
            link: Link::default(),
            requests: REQUEST_BUDGET,
            kept_until: now,
        }
    }
}

impl Router {
    pub fn neighbors(&self) -> impl Iterator<Item = (Hop, &Neighbor)> {
        self.neighbors.iter().map(|(hop, neighbor)| (*hop, neighbor))
    }

    pub fn neighbor(&self, hop: Hop) -> Option<&Neighbor> {
        self.neighbors.get(&hop)
    }

    pub fn neighbor_with_mac(&self, interface: InterfaceId, mac: Mac) -> Option<Hop> {
        let heard = self.neighbors().map(|(hop, known)| (hop, known.mac));
        let pinned = self.pins.iter().map(|(hop, mac)| (*hop, Some(*mac)));
        heard.chain(pinned).find_map(|(hop, known)| {
            (hop.interface == interface && known == Some(mac)).then_some(hop)
        })
    }

    /// Whether the neighbor has lately shown that it hears us.
    pub fn is_two_way(&self, now: Instant, hop: Hop) -> bool {
        let lately = self.parameters.active_route_timeout;
        self.neighbors.get(&hop).is_some_and(|neighbor| neighbor.link.answered_within(now, lately))
    }

    /// Whether the neighbor is in what RFC 3561 section 6.8 calls the blacklist.
    pub fn is_one_way(&self, now: Instant, hop: Hop) -> bool {
        self.neighbors.get(&hop).is_some_and(|neighbor| neighbor.link.is_one_way(now))
    }

    /// Takes an ARP packet that arrived. A reply to us answers a link check.
    pub fn observe_arp(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        transmitter: Mac,
        arp: Arp,
    ) {
        let hop = Hop { address: arp.sender, interface };
        let pinned = self.pinned_mac(hop);
        let is_its_mac = pinned.map_or(transmitter.is_unicast(), |pinned| pinned == transmitter);
        let is_proof = pinned.is_none() || self.has_acknowledged(now, hop, ARP_TRUSTED_FOR);
        let is_answer = arp.is_reply && self.attachment.is_own(arp.target);
        let Some(neighbor) = self.neighbors.get_mut(&hop).filter(|_| is_its_mac) else { return };
        if is_proof {
            neighbor.mac = Some(transmitter);
            neighbor.link.heard();
        }
        if is_answer && is_proof {
            self.link_answered(now, hop);
        } else if is_answer {
            neighbor.link.answered_without_proof();
            self.reschedule_neighbor(hop);
        }
    }

    /// Like ARP, such a sign can be forged, so a pinned neighbor is still asked now and then.
    pub(super) fn link_works(&mut self, now: Instant, hop: Hop) {
        if !self.pins.contains(&hop) || self.has_acknowledged(now, hop, ARP_TRUSTED_FOR / 2) {
            self.link_answered(now, hop);
        }
    }

    fn has_acknowledged(&self, now: Instant, hop: Hop, within: Duration) -> bool {
        let acknowledged_at = self.neighbors.get(&hop).and_then(|known| known.acknowledged_at);
        acknowledged_at.is_some_and(|at| now - at < within)
    }

    pub(super) fn on_acknowledgment(&mut self, now: Instant, hop: Hop) -> Result<(), Discard> {
        let asked = self.neighbors.get_mut(&hop).filter(|known| known.link.was_challenged());
        asked.ok_or(Discard::Unrequested)?.acknowledged_at = Some(now);
        self.link_answered(now, hop);
        Ok(())
    }

    /// Notes that an AODV message came from the neighbor.
    pub(super) fn hear(&mut self, now: Instant, sender: Hop) -> Result<(), Discard> {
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
            if neighbor.challenges > 0 {
                // It is alive, and may simply have no more use for HELLOs.
                (neighbor.challenges, neighbor.hello_timeout) = (0, None);
            }
            neighbor.link.heard();
        });
        Ok(())
    }

    pub(super) fn charge_for_request(&mut self, now: Instant, sender: Hop) -> Result<(), Discard> {
        let within = self.neighbors.get_mut(&sender).is_none_or(|known| known.requests.take(now));
        if within { Ok(()) } else { Err(Discard::RateLimited) }
    }

    pub(super) fn expect_hellos(&mut self, now: Instant, sender: Hop, timeout: Duration) {
        self.update_neighbor(now, sender, |neighbor| neighbor.hello_timeout = Some(timeout));
    }

    /// Makes the route to a neighbor direct. Hearing it does not prove that it hears us, so
    /// traffic leaves a working route only after the link has answered.
    pub(super) fn route_to_neighbor(&mut self, now: Instant, neighbor: Hop, lifetime: Duration) {
        let network = neighbor.address.into();
        let present = self.entry(network).filter(|route| route.valid);
        let elsewhere = present.filter(|route| route.next_hop != neighbor);
        if elsewhere.is_some_and(|route| route.next_hop.address == neighbor.address)
            || elsewhere.is_some() && self.steers_around(neighbor.address, neighbor.address)
        {
            return;
        }
        let moves_traffic = elsewhere.is_some_and(|route| self.is_in_use(now, route));
        if self.is_one_way(now, neighbor) || moves_traffic && !self.is_two_way(now, neighbor) {
            self.check_link(now, neighbor);
        } else if self.entry_or_new(now, network).is_ok() {
            self.change_route(now, network, lifetime, |route| route.go_direct(neighbor));
        }
    }

    pub(super) fn check_link(&mut self, now: Instant, hop: Hop) {
        self.update_neighbor(now, hop, |neighbor| neighbor.link.start_check(now));
    }

    pub(super) fn link_carried_data(&mut self, now: Instant, hop: Hop) {
        self.update_neighbor(now, hop, |neighbor| neighbor.link.carried_data(now));
    }

    pub(super) fn link_answered(&mut self, now: Instant, hop: Hop) {
        let was_known = self.is_two_way(now, hop);
        if let Some(neighbor) = self.neighbors.get_mut(&hop) {
            neighbor.link.answered(now, &self.parameters);
        }
        self.update_neighbor(now, hop, |_| {});
        self.backlogs.confirm(hop.address);
        if !was_known && !self.is_banned(hop.address) {
            self.route_to_neighbor(now, hop, self.parameters.active_route_timeout);
            self.resume_messages_from(now, hop);
        }
    }

    pub(super) fn check_neighbors(&mut self, now: Instant) {
        while let Some(hop) = self.neighbors.first_due(now) {
            self.check_link_if_due(now, hop);
            self.check_hellos_if_due(now, hop);
            match self.neighbor_deadline(hop).filter(|deadline| *deadline > now) {
                Some(deadline) => self.neighbors.reschedule(&hop, deadline),
                None => drop(self.neighbors.remove(&hop)),
            }
        }
    }

    fn check_link_if_due(&mut self, now: Instant, hop: Hop) {
        let Some(neighbor) = self.neighbors.get_mut(&hop) else { return };
        match neighbor.link.step(now, &self.parameters) {
            Some(Step::Probe(number)) => {
                // The neighbor may have a new MAC, so a long check is broadcast now and then.
                let is_special = number % PROBES_PER_CHALLENGE == 0;
                let mac = neighbor.mac.filter(|_| !is_special);
                let may_challenge = neighbor.link.may_challenge(now);
                self.emit(Effect::Probe(hop, mac));
                let needs_renewal = self.pins.contains(&hop)
                    && !self.has_acknowledged(now, hop, ARP_TRUSTED_FOR / 2);
                if may_challenge && (is_special || needs_renewal) {
                    self.challenge(now, hop);
                }
            }
            Some(Step::Lost) => self.lose_link(now, hop),
            None => {}
        }
    }

    /// RFC 3561 section 6.9. Two broadcasts in a row are often lost on a link that works, and a
    /// kernel answers ARP after its daemon has died. So a silent neighbor is asked directly.
    fn check_hellos_if_due(&mut self, now: Instant, hop: Hop) {
        if self.hello_deadline(hop).is_none_or(|deadline| deadline > now) {
            return;
        }
        let relied_on = self.table.iter().any(|(_, route)| {
            route.valid && route.next_hop == hop && (route.hops > 1 || self.is_in_use(now, route))
        });
        let Some(neighbor) = self.neighbors.get_mut(&hop) else { return };
        if relied_on && neighbor.challenges < CHALLENGES {
            neighbor.challenges += 1;
            neighbor.challenged_at = now;
            return self.challenge(now, hop);
        }
        (neighbor.challenges, neighbor.hello_timeout) = (0, None);
        if relied_on {
            self.lose_link(now, hop);
        }
    }

    fn hello_deadline(&self, hop: Hop) -> Option<Instant> {
        let neighbor = self.neighbors.get(&hop)?;
        let timeout = neighbor.hello_timeout?;
        let spacing =
            (neighbor.link.patience(&self.parameters) / 6).max(self.parameters.next_hop_wait());
        Some(match neighbor.challenges {
            0 => neighbor.heard_at + timeout,
            _ => neighbor.challenged_at + spacing,
        })
    }

    /// Sends a reply about this node alone, which any AODV node must acknowledge.
    pub(super) fn challenge(&mut self, now: Instant, hop: Hop) {
        self.note_challenge(now, hop);
        let lifetime = self.parameters.active_route_timeout;
        let reply =
            Reply::from_destination(self.address(), self.own_sequence(), hop.address, lifetime);
        let message = Message::new(Body::Reply(Reply { acknowledge: true, ..reply }));
        self.send(Outgoing::to(hop, message.with(&Unrequested { reserved: 0 })));
    }

    /// Call it for every reply that leaves with the A flag.
    pub(super) fn note_challenge(&mut self, now: Instant, hop: Hop) {
        self.update_neighbor(now, hop, |neighbor| neighbor.link.challenged(now));
    }

    /// Loses the link now if its check is failing. Returns whether it did.
    pub(super) fn end_check_early(&mut self, now: Instant, hop: Hop) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&hop).filter(|known| known.link.is_in_doubt())
        else {
            return false;
        };
        neighbor.link.give_up(now, &self.parameters);
        self.lose_link(now, hop);
        true
    }

    fn lose_link(&mut self, now: Instant, hop: Hop) {
        let broken = self.valid_routes_where(|_, route| route.next_hop == hop);
        if !broken.is_empty() {
            self.announce(Event::LinkLost(hop.address));
            self.break_routes(now, &broken, "the link was lost");
        }
        self.resend_swallowed(now, hop.address);
    }

    fn update_neighbor(&mut self, now: Instant, hop: Hop, update: impl FnOnce(&mut Neighbor)) {
        if !self.neighbors.contains(&hop) && !self.neighbors.is_full() {
            self.neighbors.insert(hop, Neighbor::new(now, self.pinned_mac(hop)), now);
        }
        if let Some(neighbor) = self.neighbors.get_mut(&hop) {
            neighbor.kept_until = now + self.parameters.delete_period();
            update(neighbor);
        }
        self.reschedule_neighbor(hop);
    }

    fn reschedule_neighbor(&mut self, hop: Hop) {
        if let Some(deadline) = self.neighbor_deadline(hop) {
            self.neighbors.reschedule(&hop, deadline);
        }
    }

    fn neighbor_deadline(&self, hop: Hop) -> Option<Instant> {
        let neighbor = self.neighbors.get(&hop)?;
        let link = neighbor.link.deadline(&self.parameters);
        earliest([link, self.hello_deadline(hop), Some(neighbor.kept_until)])
    }
}
