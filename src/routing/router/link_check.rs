//! Noticing when a neighbor is gone: signs of life, probes, and challenges.

use std::time::Duration;

use super::Router;
use crate::routing::neighbors::{CHALLENGE_SPACING, GRACE, NeighborTable, Step};
use crate::routing::{
    Effect, Event, InterfaceId, Neighbor, NeighborId, Outcome, Outgoing, Priority, Transmissions,
};
use crate::support::Instant;
use crate::wire::extension::{Avoided, Unrequested};
use crate::wire::frame::{Arp, Mac, Packet};

/// One probe in so many also asks for a RREP-ACK, for a neighbor that does not answer ARP.
const PROBES_PER_CHALLENGE: u32 = 4;
/// Between two challenges to a pinned neighbor whose ARP is still trusted.
const RENEWAL_SPACING: Duration = Duration::from_secs(1);
/// Failures without one success that mean the neighbor is out of range.
const FAILURES_IN_A_ROW: u32 = 3;
/// Data that left within this time may still be in the radio's queue when a sign comes.
const IN_FLIGHT: Duration = Duration::from_millis(20);

impl Router {
    pub fn neighbors(&self) -> &NeighborTable {
        &self.neighbors
    }

    /// Whether the neighbor has lately shown that it hears us.
    pub fn is_two_way(&self, now: Instant, hop: NeighborId) -> bool {
        let lately = self.parameters.active_route_timeout;
        self.neighbors.get(hop).is_some_and(|neighbor| neighbor.link.answered_within(now, lately))
    }

    /// Whether the neighbor is in what RFC 3561 section 6.8 calls the blacklist.
    pub fn is_one_way(&self, now: Instant, hop: NeighborId) -> bool {
        self.neighbors.get(hop).is_some_and(|neighbor| neighbor.link.is_one_way(now))
    }

    /// The longest that a probe has lately taken to be answered.
    pub fn link_round_trip(&self, now: Instant, hop: NeighborId) -> Duration {
        self.neighbors.get(hop).map_or(Duration::ZERO, |known| known.link.round_trip(now))
    }

    /// Whether the link must answer a check before a broadcast that came by it makes a route.
    pub(super) fn is_link_in_doubt(&self, now: Instant, hop: NeighborId, moves_data: bool) -> bool {
        self.is_one_way(now, hop) || moves_data && !self.is_two_way(now, hop)
    }

    pub(super) fn pin(&mut self, now: Instant, hop: NeighborId, mac: Mac) {
        if mac.is_unicast() && self.neighbors.pinned_mac(hop) != Some(mac) {
            let evicted = self.neighbors.pin(now, hop, mac);
            self.effects.extend(evicted.map(|evicted| Effect::Pin(evicted, None)));
            self.emit(Effect::Pin(hop, Some(mac)));
        }
    }

    /// Takes an ARP packet that arrived. A reply to us answers a link check.
    pub fn observe_arp(&mut self, now: Instant, interface: InterfaceId, from: Mac, arp: Arp) {
        let hop = NeighborId { address: arp.sender, interface };
        let is_its_mac =
            self.neighbors.pinned_mac(hop).map_or(from.is_unicast(), |mac| mac == from);
        let is_proof = self.neighbors.trusts_link_layer(now, hop);
        let is_answer = arp.is_reply && self.local.is_own(arp.target);
        let Some(neighbor) = self.neighbors.get_mut(hop) else { return };
        if !is_its_mac {
            if is_answer && from.is_unicast() && neighbor.link.is_unanswered(now) {
                self.emit(Effect::PinInDoubt(hop));
            }
            return;
        }
        if is_proof {
            neighbor.mac = Some(from);
            neighbor.link.heard();
        }
        if is_answer && is_proof {
            neighbor.link.probe_answered(now);
            self.link_answered(now, hop, false);
            self.challenge_if_due(now, hop, RENEWAL_SPACING);
        } else if is_answer {
            neighbor.link.answered_without_proof();
            self.neighbors.reschedule(now, hop, &self.airtime);
            self.challenge_if_due(now, hop, CHALLENGE_SPACING);
        }
    }

    /// A frame of the neighbor's was overheard, so it is still in range.
    pub fn frame_overheard(&mut self, hop: NeighborId) {
        if let Some(neighbor) = self.neighbors.get_mut(hop) {
            neighbor.link.heard();
        }
    }

    pub(super) fn forward_overheard(&mut self, now: Instant, hop: NeighborId) {
        if !self.has_transmit_status(now, hop) {
            self.handle_free_sign(now, hop);
        }
    }

    /// Takes the radio's counters for one station.
    pub fn radio_reported(&mut self, now: Instant, interface: InterfaceId, report: Transmissions) {
        let Some(hop) = self.neighbors.with_mac(interface, report.receiver) else { return };
        if report.failed >= report.sent.max(FAILURES_IN_A_ROW)
            && !self.radio.is_congested(now)
            && let Some(neighbor) = self.neighbors.get_mut(hop)
            && neighbor.link.is_in_doubt()
        {
            neighbor.link.give_up(now, &self.parameters);
            self.lose_link(now, hop);
            self.radio.forget(hop.address);
        } else if self.radio.count(now, hop.address, report) {
            self.bypass(now, Avoided::link(self.address(), hop.address));
        }
    }

    /// Takes the transmit status of one frame, and its packet if it had one.
    pub fn frame_transmitted(
        &mut self,
        now: Instant,
        hop: NeighborId,
        packet: Option<&Packet>,
        is_acknowledged: bool,
    ) {
        let unconfirmed = &mut self.retransmit.unconfirmed;
        let took = packet.and_then(|packet| {
            unconfirmed.handle_status(now, hop.address, packet, is_acknowledged)
        });
        if self.radio.note_frame(now, self.airtime.load(now), took.filter(|_| is_acknowledged)) {
            self.emit(Effect::Congested);
        }
        let is_congested = self.radio.is_congested(now);
        if is_acknowledged {
            let failed = self.retransmit.unconfirmed.take_failed(now, hop.address);
            // On a full channel, each frame that is sent again would push another out.
            if !is_congested && self.airtime.allows(now, Priority::Test) {
                self.retransmit.send_again(now, failed);
            }
        }
        let Some(link) = self.neighbors.get_mut(hop).map(|known| &mut known.link) else { return };
        if is_acknowledged {
            link.frame_acknowledged(now);
            self.handle_free_sign(now, hop);
        } else if !link.is_one_way(now)
            && link.frame_failed(now, self.airtime.crowding(now))
            && !is_congested
        {
            link.give_up(now, &self.parameters);
            self.lose_link(now, hop);
        }
        self.neighbors.reschedule(now, hop, &self.airtime);
    }

    fn has_transmit_status(&self, now: Instant, hop: NeighborId) -> bool {
        self.neighbors.get(hop).is_some_and(|known| known.link.has_transmit_status(now))
    }

    /// Like ARP, such a sign can be forged, so a pinned neighbor is still challenged now and then.
    fn handle_free_sign(&mut self, now: Instant, hop: NeighborId) {
        if self.neighbors.trusts_link_layer(now, hop) {
            self.link_answered(now, hop, true);
        }
        if self.neighbors.get(hop).is_some_and(|known| known.shares_data(now)) {
            self.challenge_if_due(now, hop, RENEWAL_SPACING);
        }
    }

    /// Only a neighbor that seems to be there is asked to prove it.
    fn challenge_if_due(&mut self, now: Instant, hop: NeighborId, spacing: Duration) {
        if self.neighbors.needs_challenge(now, hop, spacing) {
            self.challenge(now, hop);
        }
    }

    pub(super) fn on_acknowledgment(&mut self, now: Instant, hop: NeighborId) -> Outcome {
        self.neighbors.handle_acknowledgment(now, hop)?;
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
            neighbor.link.challenged(now);
        });
    }

    pub(super) fn link_brought_data(&mut self, now: Instant, hop: NeighborId) {
        self.update_neighbor(now, hop, |neighbor| neighbor.brought_data(now));
        self.confirm_data(now, hop, now);
    }

    /// With transmit status, each packet is confirmed by itself.
    fn confirm_data(&mut self, now: Instant, hop: NeighborId, up_to: Instant) {
        if !self.has_transmit_status(now, hop) {
            self.retransmit.unconfirmed.confirm(hop.address, up_to.minus(IN_FLIGHT));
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
            self.neighbors.reschedule_or_forget(now, hop, &self.airtime);
        }
    }

    fn check_link_if_due(&mut self, now: Instant, hop: NeighborId) {
        let conditions = self.neighbors.conditions(now, &self.airtime);
        let Some(neighbor) = self.neighbors.get_mut(hop) else { return };
        let is_weak = neighbor.link.is_weak(now);
        match neighbor.link.step(
            now,
            conditions,
            &self.parameters,
            self.qualities.delivery(now, hop),
        ) {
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
        let Some(neighbor) = self.neighbors.get_mut(hop) else { return };
        if neighbor.hello_deadline(now, &self.parameters).is_none_or(|deadline| deadline > now) {
            return;
        }
        let table = &self.table;
        let is_relied_on =
            table.iter().any(|(_, route)| route.next_hop == hop && table.is_in_use(now, route));
        if neighbor.fell_silent(now, is_relied_on) {
            self.challenge(now, hop);
        } else if is_relied_on {
            self.lose_link(now, hop);
        }
    }

    /// Sends a reply about this node alone, which any AODV node must acknowledge.
    pub(super) fn challenge(&mut self, now: Instant, hop: NeighborId) {
        self.update_neighbor(now, hop, |neighbor| neighbor.link.challenged(now));
        let message =
            self.reply_about_self(hop.address, self.parameters.active_route_timeout, true);
        self.send(Outgoing::to(hop, message.with(&Unrequested { reserved: 0 })));
    }

    fn lose_link(&mut self, now: Instant, hop: NeighborId) {
        let broken = self.table.valid_where(|_, route| route.next_hop == hop);
        if !broken.is_empty() {
            self.neighbors.unsettle(now);
            self.announce(Event::LinkLost(hop.address));
            self.break_routes(now, &broken, "the link was lost");
        }
        self.retransmit.link_lost(now, hop.address);
    }

    pub(super) fn update_neighbor(
        &mut self,
        now: Instant,
        hop: NeighborId,
        update: impl FnOnce(&mut Neighbor),
    ) {
        self.neighbors.update(now, hop, &self.airtime, update);
    }
}
