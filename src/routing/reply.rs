//! Receiving, relaying and sending a RREP (RFC 3561 sections 6.7, 6.8).

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::request::Trail;
use super::{GATEWAY, NeighborId, Outgoing, Received, Router};
use crate::support::{Discard, Instant};
use crate::wire::cost::PathCost;
use crate::wire::extension::{Avoided, Gateway, Unrequested};
use crate::wire::{Body, Cost, Message, Reply, SequenceNumber};

/// A search that a reply claims to answer, ours or one that we forwarded.
struct Question<'a> {
    avoided: &'a [Avoided],
    answered: bool,
}

impl Router {
    pub(super) fn on_reply(
        &mut self,
        now: Instant,
        reply: Reply,
        received: Received,
    ) -> Result<(), Discard> {
        let from = received.sender;
        if reply.acknowledge {
            self.send(Outgoing {
                ttl: 1,
                ..Outgoing::to(from, Message::new(Body::Acknowledgment))
            });
        }
        self.requests.expire(now);
        self.route_to_neighbor(now, from, self.parameters.active_route_timeout);
        self.take_reply(now, reply, received)
    }

    fn take_reply(
        &mut self,
        now: Instant,
        reply: Reply,
        received: Received,
    ) -> Result<(), Discard> {
        let (network, from) = (reply.network(), received.sender);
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
        let reverse_next_hop = match is_ours {
            true => None,
            false => Some(self.reverse_next_hop(reply.originator, reply.destination)),
        };
        let offer = self.offer(now, &received, reply.destination_sequence, hops);
        let known_hops = self.entry(network).filter(|route| route.valid).map(|route| route.hops);
        // A route that is gone before the waiting packets have used it would start the search again.
        self.consider(now, network, offer, reply.lifetime.max(self.parameters.round_trip(1)))?;
        if reply.destination == GATEWAY && is_ours && was_requested {
            self.prefer_nearer_gateway(now, known_hops.map_or(hops, |known| known.min(hops)));
        }

        let Some(reverse_next_hop) = reverse_next_hop else {
            self.reply_arrived(now, &reply);
            return Ok(());
        };
        let to = reverse_next_hop.filter(|to| *to != from).ok_or(Discard::NoReverseRoute)?;
        self.check_room_to_pass_on(network, from)?;
        let ends = (reply.originator, reply.destination);
        let mut request_id = None;
        if let Some(Trail::Forwarded { id, answered, .. }) = self.requests.trails.get_mut(&ends) {
            (*answered, request_id) = (true, Some(*id));
            self.floods.note_reply(reply.originator, *id);
        }
        // Many nodes may answer one request from their tables, and all say the same.
        let path = self.path_to_tell(network, offer);
        if self.requests.relayed.get(&ends).is_some_and(|(id, sequence, cost)| {
            (*id, *sequence) == (request_id, offer.sequence) && *cost <= path.cost
        }) {
            return Err(Discard::Duplicate);
        }
        let forgotten = now + self.parameters.ring_traversal_time(1);
        self.requests.relayed.insert(ends, (request_id, offer.sequence, path.cost), forgotten);
        if let Some((reverse, _)) = self.route_to(reply.originator) {
            self.stretch(now, reverse);
            self.add_precursor(reverse, from);
        }
        self.add_precursor(from.address.into(), to);
        // Even when we already had as good a route: the originator is still waiting.
        let lifetime = self.offer_route(now, network, offer.sequence, to);
        let body = Body::Reply(Reply { hop_count: path.hop_count, lifetime, ..reply });
        let mut message = Message { body, ..received.message };
        if !was_requested {
            message.extensions.set(&Unrequested { reserved: 0 });
        }
        self.send_reply(now, to, message, path.cost);
        Ok(())
    }

    /// Returns whether the reply answers a request that we sent or forwarded.
    ///
    /// A reply marked [`Unrequested`] is never held against its sender. In return it can neither
    /// answer a search nor move traffic, so the mark is of no use to a black hole.
    fn check_reply_is_wanted(
        &self,
        now: Instant,
        reply: &Reply,
        received: &Received,
    ) -> Result<bool, Discard> {
        let sender = received.sender.address;
        let is_marked = received.message.extensions.has::<Unrequested>();
        let present = self.entry(reply.network()).filter(|route| route.valid);
        let by_another = present.filter(|route| route.next_hop.address != sender);
        let question = match self.requests.trails.get(&(reply.originator, reply.destination)) {
            Some(Trail::NotForwarded) if !is_marked => return Err(Discard::Unrequested),
            Some(Trail::Forwarded { avoided, answered, .. }) => {
                Some(Question { avoided, answered: *answered })
            }
            _ if reply.originator != self.address() => None,
            _ => self
                .searches
                .latest_for(reply.destination)
                .map(|(avoided, under_way)| Question { avoided, answered: !under_way }),
        };

        if is_marked && reply.network() != sender.into() {
            let is_sought = self.searches.is_under_way(reply.destination)
                || question.as_ref().is_some_and(|question| !question.answered);
            if is_sought || by_another.is_some_and(|route| self.is_in_use(now, route)) {
                return Err(Discard::Unrequested);
            }
        }
        let avoided = question.as_ref().map_or(&[][..], |question| question.avoided);
        let is_needed = question.as_ref().is_some_and(|question| !question.answered);
        if avoided.iter().any(|avoided| avoided.blocks(sender, self.address()))
            || self.steers_around(sender, reply.destination) && by_another.is_some() && !is_needed
        {
            return Err(Discard::Avoided);
        }
        Ok(question.is_some() && !is_marked)
    }

    /// The newest number for the reply's destination that we hold, or asked for on its way out.
    pub fn expected_sequence(&self, reply: &Reply) -> Option<SequenceNumber> {
        let stored = self.entry_for(reply.destination).and_then(|(_, route)| route.sequence);
        match self.requests.trails.get(&(reply.originator, reply.destination)) {
            Some(Trail::Forwarded { asked, .. }) => SequenceNumber::newest(stored, *asked),
            _ => stored,
        }
    }

    /// The neighbor to which a reply for `originator` goes: the one that the request came from.
    /// The reverse route may since have moved onto a path that this search avoids.
    pub fn reverse_next_hop(
        &self,
        originator: Ipv4Addr,
        destination: Ipv4Addr,
    ) -> Option<NeighborId> {
        let (_, reverse) = self.route_to(originator)?;
        let hop = match self.requests.trails.get(&(originator, destination)) {
            Some(Trail::Forwarded { from, .. }) => *from,
            _ => reverse.next_hop,
        };
        (!self.is_blacklisted(hop.address)).then_some(hop)
    }

    /// Notes that `neighbor` is about to learn of our route. Returns the lifetime to tell it.
    pub(super) fn offer_route(
        &mut self,
        now: Instant,
        network: Ipv4Net,
        sequence: SequenceNumber,
        neighbor: NeighborId,
    ) -> Duration {
        if let Some(route) = self.table.get_mut(&network) {
            route.pass_on(sequence);
            route.add_precursor(neighbor);
        }
        self.stretch(now, network)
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
            self.note_challenge(now, to);
        }
    }
}
