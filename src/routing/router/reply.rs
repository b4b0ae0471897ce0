//! Receiving, relaying and sending a RREP (RFC 3561 sections 6.7, 6.8).

use std::net::Ipv4Addr;

use super::Router;
use crate::routing::{GATEWAY, NeighborId, Outcome, Outgoing, Received};
use crate::support::{Discard, Instant};
use crate::wire::cost::PathCost;
use crate::wire::extension::{Avoided, Gateway, Unrequested};
use crate::wire::{Body, Cost, Message, Reply, SequenceNumber};

impl Router {
    pub(super) fn on_reply(&mut self, now: Instant, reply: Reply, received: Received) -> Outcome {
        let (network, from) = (reply.network(), received.sender);
        if reply.acknowledge {
            let acknowledgment = Outgoing::to(from, Message::new(Body::Acknowledgment));
            self.send(Outgoing { ttl: 1, ..acknowledgment });
        }
        self.requests.expire(now);
        self.route_to_neighbor(now, from, self.parameters.active_route_timeout);
        let is_ours = self.local.answers_for(reply.originator);
        if !self.local.is_routable(network)
            || !(is_ours || self.local.is_remote_host(reply.originator))
            || reply.destination == reply.originator
            || self.is_router_for(now, network)
            // A relay that strips the mark would not carry the packets either.
            || reply.destination == GATEWAY && !received.message.extensions.has::<Gateway>()
        {
            return Err(Discard::BadAddress);
        }
        let hops = self.one_hop_more(reply.hop_count)?;
        let was_requested = self.check_reply_is_wanted(now, &reply, &received)?;
        let back = self.reverse_next_hop(reply.originator, reply.destination);
        let offer = self.offer(now, &received, reply.destination_sequence, hops);
        let known_hops = self.table.valid(network).map(|route| route.hops);
        // A route that is gone before the waiting packets have used it would start the discovery again.
        self.update_route(now, network, offer, reply.lifetime.max(self.parameters.round_trip(1)))?;
        if reply.destination == GATEWAY && is_ours && was_requested {
            self.prefer_nearer_gateway(now, known_hops.map_or(hops, |known| known.min(hops)));
        }

        if is_ours {
            self.reply_arrived(now, &reply);
            return Ok(());
        }
        let to = back.filter(|to| *to != from).ok_or(Discard::NoReverseRoute)?;
        self.table.check_room_to_advertise(network, from)?;
        let ends = (reply.originator, reply.destination);
        if let Some(state) = self.requests.forwarded_mut(ends) {
            state.answered = true;
            self.floods.note_reply(reply.originator, state.id);
        }
        let path = self.table.path_to_tell(network, offer);
        let forgotten = now + self.parameters.ring_traversal_time(1);
        self.requests.allow_relay(ends, offer.sequence, path.cost, forgotten)?;
        if let Some((reverse, _)) = self.route_to(reply.originator) {
            self.table.extend_lifetime(now, reverse);
            self.table.add_precursor(reverse, from);
        }
        self.table.add_precursor(from.address.into(), to);
        // Even when we already had as good a route: the originator is still waiting.
        let lifetime = self.table.advertise(now, network, offer.sequence, to);
        let body = Body::Reply(Reply { hop_count: path.hop_count, lifetime, ..reply });
        let mut message = Message { body, ..received.message };
        if !was_requested {
            message.extensions.set(&Unrequested { reserved: 0 });
        }
        self.send_reply(now, to, message, path.cost);
        Ok(())
    }

    /// A RREP that is flooded back, so that it arrives even if the request's path has broken. It
    /// changes routes by the same rule as any other reply, and so can make no loop.
    pub(super) fn on_flooded_reply(&mut self, now: Instant, received: Received) -> Outcome {
        let Body::Reply(reply) = received.message.body else { return Err(Discard::BadField) };
        let (network, from) = (reply.network(), received.sender);
        self.neighbors.hear(now, &received, &self.airtime)?;
        self.requests.expire(now);
        Discard::BadAddress
            .when(reply.prefix_size != 0 || !self.local.is_peer(reply.destination))?;
        let hops = self.one_hop_more(reply.hop_count)?;
        // Only the originator and the nodes that forwarded the request take part.
        let (avoided, _) = self.request_behind(&reply).ok_or(Discard::Unrequested)?;
        if self.is_ruled_out(avoided, from) || self.steers_around(from.address, reply.destination) {
            return Err(Discard::Avoided);
        }
        // Unlike a reply that retraces its request, a broadcast does not show that its sender hears us.
        if self.is_link_in_doubt(
            now,
            from,
            self.table.uses_another_way(now, reply.destination, from),
        ) {
            self.check_link(now, from);
            return Err(Discard::OneWayLink);
        }

        let offer = self.offer(now, &received, reply.destination_sequence, hops);
        self.update_route(now, network, offer, reply.lifetime.max(self.parameters.round_trip(1)))?;
        if reply.originator == self.address() {
            self.reply_arrived(now, &reply);
            return Ok(());
        }
        self.table.check_room_to_advertise(network, from)?;
        // A node that holds a newer number may have it from a black hole. The flood goes around it.
        let route =
            self.table.get_mut(network).filter(|route| route.sequence == Some(offer.sequence));
        let route = route.ok_or(Discard::Stale)?;
        let state = self.requests.forwarded_mut((reply.originator, reply.destination));
        let flooded = &mut state.ok_or(Discard::Unrequested)?.flooded;
        if flooded.is_some_and(|flooded| flooded.is_at_least(offer.sequence)) {
            return Err(Discard::Duplicate);
        }
        if received.ttl <= 1 {
            return Ok(());
        }
        *flooded = Some(offer.sequence);
        route.mark_advertised(offer.sequence);
        let lifetime = self.table.extend_lifetime(now, network);
        let path = self.table.path_to_tell(network, offer);
        let body =
            Body::Reply(Reply { hop_count: path.hop_count, lifetime, acknowledge: false, ..reply });
        // Every neighbor hears it, also one that happens to be testing us with this address.
        let message =
            Message { body, ..received.message }.with(&path).with(&Unrequested { reserved: 0 });
        self.send_after_jitter(now, Outgoing::broadcast(received.ttl - 1, message))
    }

    /// Of the request that we sent or forwarded and that the reply claims to answer: its avoid
    /// list, and whether it still needs an answer.
    fn request_behind(&self, reply: &Reply) -> Option<(&[Avoided], bool)> {
        let destination = reply.destination;
        match self.requests.forwarded((reply.originator, destination)) {
            Some(state) => Some((&state.avoided, !state.answered)),
            None if reply.originator != self.address() => None,
            None => Some((
                self.discoveries.avoided_for(destination)?,
                self.discoveries.is_under_way(destination),
            )),
        }
    }

    /// Returns whether the reply answers a request that we sent or forwarded.
    ///
    /// A reply marked [`Unrequested`] is never held against its sender. In return it can neither
    /// answer a discovery nor move traffic, so the mark is of no use to a black hole.
    fn check_reply_is_wanted(
        &self,
        now: Instant,
        reply: &Reply,
        received: &Received,
    ) -> Outcome<bool> {
        let sender = received.sender.address;
        let is_marked = received.message.extensions.has::<Unrequested>();
        if !is_marked && self.requests.was_not_forwarded((reply.originator, reply.destination)) {
            return Err(Discard::Unrequested);
        }
        let by_another =
            self.table.valid(reply.network()).filter(|route| route.next_hop.address != sender);
        let request = self.request_behind(reply);
        let (avoided, is_needed) = request.unwrap_or_default();
        if is_marked && reply.network() != sender.into() {
            let is_sought = is_needed || self.discoveries.is_under_way(reply.destination);
            if is_sought || by_another.is_some_and(|route| self.is_in_use(now, route)) {
                return Err(Discard::Unrequested);
            }
        }
        if self.is_ruled_out(avoided, received.sender)
            || self.steers_around(sender, reply.destination) && by_another.is_some() && !is_needed
        {
            return Err(Discard::Avoided);
        }
        Ok(request.is_some() && !is_marked)
    }

    /// The newest sequence number for the reply's destination that we hold, or have asked for.
    pub fn expected_sequence(&self, reply: &Reply) -> Option<SequenceNumber> {
        let stored = self.sequence_to_ask_for(reply.destination, false);
        let state = self.requests.forwarded((reply.originator, reply.destination));
        SequenceNumber::newest(stored, state.and_then(|state| state.asked))
    }

    /// The neighbor to which a reply for `originator` goes: the one that the request came from.
    /// The reverse route may since have moved onto a path that this discovery avoids.
    pub fn reverse_next_hop(
        &self,
        originator: Ipv4Addr,
        destination: Ipv4Addr,
    ) -> Option<NeighborId> {
        let (_, reverse) = self.route_to(originator)?;
        let state = self.requests.forwarded((originator, destination));
        let hop = state.map_or(reverse.next_hop, |state| state.from);
        (!self.is_blacklisted(hop.address)).then_some(hop)
    }

    /// Asks for a RREP-ACK unless the neighbor has lately shown that it hears us.
    pub(super) fn send_reply(
        &mut self,
        now: Instant,
        to: NeighborId,
        mut message: Message,
        cost: Cost,
    ) {
        let in_doubt = !self.is_two_way(now, to);
        if let Body::Reply(reply) = &mut message.body {
            reply.acknowledge = in_doubt;
            message.extensions.set(&PathCost::new(cost, reply.hop_count));
        }
        self.send(Outgoing::to(to, message));
        if in_doubt {
            self.await_acknowledgment(now, to);
        }
    }
}
