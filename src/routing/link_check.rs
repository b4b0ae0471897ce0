//! Noticing when a neighbor is gone: signs of life, probes, and challenges.

use std::time::Duration;

use super::link::{CHALLENGE_SPACING, Conditions, GRACE, Step};
use super::{
    Airtime, Effect, Event, InterfaceId, NeighborId, Outgoing, Parameters, Priority, Router,
};
use crate::support::{Discard, Instant, earliest};
use crate::wire::cost::PathCost;
use crate::wire::extension::{Avoided, Unrequested};
use crate::wire::frame::{Arp, Mac};
use crate::wire::{Body, Cost, Message, Reply};

/// One probe in so many also asks for a RREP-ACK, for a neighbor that does not answer ARP.
const PROBES_PER_CHALLENGE: u32 = 4;
/// Unanswered requests for a RREP-ACK after which a neighbor's daemon counts as dead.
const CHALLENGES: u32 = 12;
/// Where ARP is not to be trusted, it counts only for so long after a sealed message.
const ARP_TRUSTED_FOR: Duration = Duration::from_secs(10);
/// Between two challenges while that time has not run out.
const RENEWAL_SPACING: Duration = Duration::from_secs(1);
/// For so long after a link has broken nearby, lightly used links are checked as often as busy ones.
const UNSETTLED_FOR: Duration = Duration::from_secs(20);
/// Data that left within this time may still be in the radio's queue when a sign comes.
const IN_FLIGHT: Duration = Duration::from_millis(20);

impl Router {
    /// Takes an ARP packet that arrived. A reply to us answers a link check.
    pub fn observe_arp(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        transmitter: Mac,
        arp: Arp,
    ) {
        let hop = NeighborId { address: arp.sender, interface };
        let pinned = self.pinned_mac(hop);
        let is_its_mac = pinned.map_or(transmitter.is_unicast(), |pinned| pinned == transmitter);
        let is_proof = pinned.is_none() || self.has_shown_itself(now, hop, ARP_TRUSTED_FOR);
        let is_answer = arp.is_reply && self.local.is_own(arp.target);
        let Some(neighbor) = self.neighbors.get_mut(&hop).filter(|_| is_its_mac) else { return };
        if is_proof {
            neighbor.mac = Some(transmitter);
            neighbor.link.heard();
        }
        if is_answer && is_proof {
            neighbor.link.probe_answered(now);
            self.link_answered(now, hop, false);
        } else if is_answer {
            neighbor.link.answered_without_proof();
            self.reschedule_neighbor(now, hop);
        }
        if is_answer {
            self.challenge_if_due(
                now,
                hop,
                if is_proof { RENEWAL_SPACING } else { CHALLENGE_SPACING },
            );
        }
    }

    /// A frame of the neighbor's was overheard, so it is still in range.
    pub fn frame_overheard(&mut self, hop: NeighborId) {
        if let Some(neighbor) = self.neighbors.get_mut(&hop) {
            neighbor.link.heard();
        }
    }

    pub(super) fn forward_overheard(&mut self, now: Instant, hop: NeighborId) {
        if !self.has_transmit_status(now, hop) {
            self.take_free_sign(now, hop);
        }
    }

    pub(super) fn take_transmit_status(
        &mut self,
        now: Instant,
        hop: NeighborId,
        is_acknowledged: bool,
    ) {
        let Some(link) = self.neighbors.get_mut(&hop).map(|known| &mut known.link) else { return };
        if is_acknowledged {
            link.frame_acknowledged(now);
            self.take_free_sign(now, hop);
        } else if !link.is_one_way(now)
            && link.frame_failed(now, self.airtime.crowding(now))
            && now >= self.congested_until
        {
            link.give_up(now, &self.parameters);
            self.lose_link(now, hop);
        }
        self.reschedule_neighbor(now, hop);
    }

    fn has_transmit_status(&self, now: Instant, hop: NeighborId) -> bool {
        self.neighbors.get(&hop).is_some_and(|known| known.link.has_transmit_status(now))
    }

    /// Like ARP, such a sign can be forged, so a pinned neighbor is still challenged now and then.
    fn take_free_sign(&mut self, now: Instant, hop: NeighborId) {
        if !self.pins.contains(&hop) || self.has_shown_itself(now, hop, ARP_TRUSTED_FOR) {
            self.link_answered(now, hop, true);
        }
        if self.neighbors.get(&hop).is_some_and(|known| known.shares_data(now)) {
            self.challenge_if_due(now, hop, RENEWAL_SPACING);
        }
    }

    /// Only a neighbor that seems to be there is asked to prove it.
    fn challenge_if_due(&mut self, now: Instant, hop: NeighborId, spacing: Duration) {
        if self.pins.contains(&hop)
            && !self.has_shown_itself(now, hop, ARP_TRUSTED_FOR * 3 / 5)
            && self
                .neighbors
                .get(&hop)
                .is_some_and(|known| !known.link.was_challenged_within(now, spacing))
        {
            self.challenge(now, hop);
        }
    }

    /// By a RREP-ACK, or by any message while the link has not been in use for long without one.
    fn has_shown_itself(&self, now: Instant, hop: NeighborId, within: Duration) -> bool {
        self.neighbors.get(&hop).is_some_and(|known| {
            let acknowledged_at = known.acknowledged_at.unwrap_or_default();
            let is_unproven =
                known.shares_data(now) && now - acknowledged_at.max(known.used_since) >= 3 * within;
            now - known.heard_at < within && !is_unproven
        })
    }

    pub(super) fn on_acknowledgment(
        &mut self,
        now: Instant,
        hop: NeighborId,
    ) -> Result<(), Discard> {
        let asked = self.neighbors.get_mut(&hop).filter(|known| known.link.was_challenged());
        asked.ok_or(Discard::Unrequested)?.acknowledged_at = Some(now);
        self.link_answered(now, hop, false);
        Ok(())
    }

    pub(super) fn check_link(&mut self, now: Instant, hop: NeighborId) {
        self.update_neighbor(now, hop, |neighbor| neighbor.link.try_out(now));
    }

    /// For a reply that has left with the A flag. Probes follow only if no RREP-ACK does, or at once
    /// if the kernel may still have to ask for the MAC, as it would ask again only after a second.
    pub(super) fn await_acknowledgment(&mut self, now: Instant, hop: NeighborId) {
        self.update_neighbor(now, hop, |neighbor| {
            neighbor.link.start_check(if neighbor.mac.is_some() { now + GRACE } else { now });
        });
    }

    pub(super) fn link_carried_data(&mut self, now: Instant, hop: NeighborId, airtime: Duration) {
        self.update_neighbor(now, hop, |neighbor| {
            if neighbor.sent_data_at.replace(now).is_none_or(|last| now - last > ARP_TRUSTED_FOR) {
                neighbor.used_since = now;
            }
            neighbor.link.carried_data(now, airtime);
        });
    }

    pub(super) fn link_brought_data(&mut self, now: Instant, hop: NeighborId) {
        self.update_neighbor(now, hop, |neighbor| {
            neighbor.got_data_at = Some(now);
            neighbor.link.brought_data(now);
        });
        self.confirm_data(now, hop, now);
    }

    /// With transmit status, each packet is confirmed by itself.
    fn confirm_data(&mut self, now: Instant, hop: NeighborId, up_to: Instant) {
        if !self.has_transmit_status(now, hop) {
            self.backlogs.unconfirmed.confirm(hop.address, up_to.minus(IN_FLIGHT));
        }
    }

    fn link_answered(&mut self, now: Instant, hop: NeighborId, is_free: bool) {
        let was_known = self.is_two_way(now, hop);
        let mut up_to = now;
        self.update_neighbor(now, hop, |neighbor| up_to = neighbor.link.answered(now, is_free));
        self.confirm_data(now, hop, up_to);
        if !was_known && !self.is_blacklisted(hop.address) {
            self.route_to_neighbor(now, hop, self.parameters.active_route_timeout);
            self.resume_messages_from(now, hop);
        }
    }

    pub(super) fn check_neighbors(&mut self, now: Instant) {
        while let Some(hop) = self.neighbors.first_due(now) {
            self.check_link_if_due(now, hop);
            self.check_hellos_if_due(now, hop);
            match self.neighbor_deadline(now, hop).filter(|deadline| *deadline > now) {
                Some(deadline) => self.neighbors.reschedule(&hop, deadline),
                None => drop(self.neighbors.remove(&hop)),
            }
        }
    }

    fn check_link_if_due(&mut self, now: Instant, hop: NeighborId) {
        let conditions = conditions(now, &self.parameters, self.unsettled_until, &self.airtime);
        let Some(neighbor) = self.neighbors.get_mut(&hop) else { return };
        let is_weak = neighbor.link.is_weak(now);
        match neighbor.link.step(now, conditions, self.qualities.delivery(now, hop)) {
            Some(Step::Probe(number)) => {
                // The neighbor may have a new MAC, and a radio spends long on a unicast in vain.
                let mac = neighbor.mac.filter(|_| number < 3 || number % 3 == 2);
                let is_special = number % PROBES_PER_CHALLENGE == 0
                    && (number > PROBES_PER_CHALLENGE || !neighbor.sends_link_reports());
                let may_challenge = !neighbor.link.was_challenged_within(now, CHALLENGE_SPACING);
                self.emit(Effect::Probe(hop, mac));
                if may_challenge && is_special {
                    self.challenge(now, hop);
                }
                if is_weak {
                    self.bypass(now, Avoided::link(self.address(), hop.address));
                }
            }
            Some(Step::Lost) => self.lose_link(now, hop),
            None => {}
        }
    }

    /// RFC 3561 section 6.9. Two broadcasts in a row are often lost on a link that works, and a
    /// kernel answers ARP after its daemon has died. So a silent neighbor is asked directly.
    fn check_hellos_if_due(&mut self, now: Instant, hop: NeighborId) {
        if self.hello_deadline(now, hop).is_none_or(|deadline| deadline > now) {
            return;
        }
        let relied_on =
            self.table.iter().any(|(_, route)| route.next_hop == hop && self.is_in_use(now, route));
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

    fn hello_deadline(&self, now: Instant, hop: NeighborId) -> Option<Instant> {
        let neighbor = self.neighbors.get(&hop)?;
        let timeout = neighbor.hello_timeout?;
        let spacing = (neighbor.link.patience(now, &self.parameters) / 6)
            .max(self.parameters.next_hop_wait());
        let spacing = spacing * (1 + neighbor.challenges / 3);
        Some(match neighbor.challenges {
            0 => neighbor.heard_at + timeout,
            _ => neighbor.challenged_at + spacing,
        })
    }

    /// Sends a reply about this node alone, which any AODV node must acknowledge.
    pub(super) fn challenge(&mut self, now: Instant, hop: NeighborId) {
        self.note_challenge(now, hop);
        let lifetime = self.parameters.active_route_timeout;
        let reply =
            Reply::from_destination(self.address(), self.own_sequence(), hop.address, lifetime);
        let message = Message::new(Body::Reply(Reply { acknowledge: true, ..reply }));
        self.send(Outgoing::to(
            hop,
            message.with(&PathCost::new(Cost::ZERO, 0)).with(&Unrequested { reserved: 0 }),
        ));
    }

    /// Call it for every reply that leaves with the A flag.
    pub(super) fn note_challenge(&mut self, now: Instant, hop: NeighborId) {
        self.update_neighbor(now, hop, |neighbor| neighbor.link.challenged(now));
    }

    /// Loses the link now if its check is failing. Returns whether it did.
    pub(super) fn end_check_early(&mut self, now: Instant, hop: NeighborId) -> bool {
        let Some(neighbor) = self.neighbors.get_mut(&hop).filter(|known| known.link.is_in_doubt())
        else {
            return false;
        };
        neighbor.link.give_up(now, &self.parameters);
        self.lose_link(now, hop);
        true
    }

    fn lose_link(&mut self, now: Instant, hop: NeighborId) {
        let broken = self.valid_routes_where(|_, route| route.next_hop == hop);
        if !broken.is_empty() {
            self.unsettle(now);
            self.announce(Event::LinkLost(hop.address));
            self.break_routes(now, &broken, "the link was lost");
        }
        self.resend_swallowed(now, hop.address);
    }

    /// Whether links have lately been breaking nearby.
    pub fn is_unsettled(&self, now: Instant) -> bool {
        now < self.unsettled_until
    }

    pub(super) fn unsettle(&mut self, now: Instant) {
        self.unsettled_until = now + UNSETTLED_FOR;
    }

    pub(super) fn reschedule_neighbor(&mut self, now: Instant, hop: NeighborId) {
        if let Some(deadline) = self.neighbor_deadline(now, hop) {
            self.neighbors.reschedule(&hop, deadline);
        }
    }

    fn neighbor_deadline(&self, now: Instant, hop: NeighborId) -> Option<Instant> {
        let neighbor = self.neighbors.get(&hop)?;
        let conditions = conditions(now, &self.parameters, self.unsettled_until, &self.airtime);
        let link = neighbor.link.deadline(conditions);
        earliest([link, self.hello_deadline(now, hop), Some(neighbor.kept_until)])
    }
}

fn conditions<'a>(
    now: Instant,
    parameters: &'a Parameters,
    unsettled_until: Instant,
    airtime: &Airtime,
) -> Conditions<'a> {
    let airtime_free_at = airtime.free_at(Priority::Repair);
    Conditions {
        parameters,
        is_unsettled: now < unsettled_until,
        crowding: airtime.crowding(now),
        airtime_free_at,
    }
}
