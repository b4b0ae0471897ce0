//! Answering a RREQ, as its destination or from the table (RFC 3561 section 6.6).

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::request::{ONE_ANSWER_WITHIN, Unanswered};
use super::{GATEWAY, NeighborId, Received, Router};
use crate::support::{Discard, Instant};
use crate::wire::extension::Unrequested;
use crate::wire::{Body, Cost, Message, Reply, Request, SequenceNumber};

/// In jitter windows: how long the destination of a thorough search waits for cheaper copies.
const COLLECTING_WINDOWS: u32 = 8;

impl Router {
    pub(super) fn is_destination(&self, now: Instant, destination: Ipv4Addr) -> bool {
        destination == GATEWAY && self.is_gateway()
            || self.prefix_size_as_destination(now, destination).is_some()
    }

    /// `is_longer`: this copy is cheaper than an earlier one, and has no fewer hops.
    pub(super) fn take_as_destination(
        &mut self,
        now: Instant,
        request: Request,
        received: Received,
        is_worth_telling: bool,
        is_longer: bool,
    ) -> Result<(), Discard> {
        let ends = (request.originator, request.destination);
        let waiting = self.requests.unanswered.get_mut(&ends);
        if let Some(waiting) = waiting.filter(|waiting| waiting.request.id == request.id) {
            *waiting = Unanswered { request, received };
            return Ok(());
        }
        if !is_worth_telling {
            return Err(Discard::Duplicate);
        }
        if is_longer && request.destination != GATEWAY {
            // Under the number of the first answer, no relay could take the longer path.
            self.own.overtake(self.own_sequence().next());
        }
        // The present route works, so there is time to spare the traffic a few moves.
        if received.message.is_thorough() && request.destination_only {
            let delay = self.jitter_window(&received.message) * COLLECTING_WINDOWS;
            let forgotten = now + self.parameters.path_discovery_time().max(2 * delay);
            self.requests.unanswered.insert(ends, Unanswered { request, received }, forgotten);
            self.answer_later(now, delay, ends);
            return Ok(());
        }
        self.answer_as_destination(now, &request, &received)
    }

    pub(super) fn answer_cheapest_copy(
        &mut self,
        now: Instant,
        ends: (Ipv4Addr, Ipv4Addr),
    ) -> Result<(), Discard> {
        match self.requests.unanswered.remove(&ends) {
            Some(Unanswered { request, received }) => {
                self.answer_as_destination(now, &request, &received)
            }
            None => Ok(()),
        }
    }

    /// The RREP's prefix size, if this node is the destination or its subnet router.
    fn prefix_size_as_destination(&self, now: Instant, destination: Ipv4Addr) -> Option<u8> {
        if self.local.is_own(destination) {
            return Some(0);
        }
        let subnet = self.local.advertised_subnet(destination)?;
        self.is_elected_for(now, subnet).then(|| subnet.prefix_len() % 32)
    }

    fn answer_as_destination(
        &mut self,
        now: Instant,
        request: &Request,
        received: &Received,
    ) -> Result<(), Discard> {
        if request.destination == GATEWAY && self.is_gateway() {
            return self.answer_as_gateway(now, request, received);
        }
        let prefix_size =
            self.prefix_size_as_destination(now, request.destination).ok_or(Discard::BadAddress)?;
        if request.destination != self.address() {
            self.allow_answer_for_another(now, request, received)?;
        }
        if let Some(asked) = request.asked() {
            self.own.overtake(asked);
        }
        self.save_numbers_if_due(now);
        let reply = Reply::from_destination(
            request.destination,
            self.own_sequence(),
            request.originator,
            self.parameters.my_route_timeout(),
        );
        let message = Message::new(Body::Reply(Reply { prefix_size, ..reply }));
        self.send_reply(now, received.sender, message, Cost::ZERO);
        if !self.local.is_own(request.destination) {
            self.claim_subnets(now);
        }
        Ok(())
    }

    /// A neighbor may be testing us, and two answers in a row for an address other than our own
    /// are the mark of a black hole. Never giving them means that nothing which an attacker
    /// plants in our table can frame us. A real search goes on to its next ring.
    pub(super) fn allow_answer_for_another(
        &mut self,
        now: Instant,
        request: &Request,
        received: &Received,
    ) -> Result<(), Discard> {
        if received.ttl > 1 || request.originator != received.sender.address {
            return Ok(());
        }
        let key = (request.originator, request.destination);
        if self.requests.one_hop_answers.contains(&key) {
            return Err(Discard::Duplicate);
        }
        if self.requests.one_hop_answers.is_full() {
            return Err(Discard::TableFull);
        }
        self.requests.one_hop_answers.insert(key, (), now + ONE_ANSWER_WITHIN);
        Ok(())
    }

    pub(super) fn fresh_enough_route(
        &self,
        request: &Request,
        from: NeighborId,
    ) -> Option<(Ipv4Net, SequenceNumber)> {
        let (network, route) = self.route_to(request.destination)?;
        let sequence = route.vouched_sequence()?;
        let usable = !request.destination_only
            && request.asked().is_none_or(|asked| sequence.is_at_least(asked))
            && route.next_hop.address != from.address
            && !self.steers_around(route.next_hop.address, request.destination)
            // Section 7: members of a subnet leave the answer to its router.
            && !network.contains(&self.address());
        usable.then_some((network, sequence))
    }

    pub(super) fn answer_from_table(
        &mut self,
        now: Instant,
        request: &Request,
        from: NeighborId,
        network: Ipv4Net,
        sequence: SequenceNumber,
    ) {
        let Some(route) = self.entry(network) else { return };
        let (hop_count, cost) = (route.hops, self.route_cost(now, route));
        let lifetime = self.offer_route(now, network, sequence, from);
        let reply = Reply {
            prefix_size: network.prefix_len() % 32,
            hop_count,
            ..Reply::from_destination(request.destination, sequence, request.originator, lifetime)
        };
        self.send_reply(now, from, Message::new(Body::Reply(reply)), cost);
    }

    /// The other half of an answer from the table: the next hop will use the reverse route, and
    /// the destination gets a gratuitous reply if the request asks for one (section 6.6.3).
    pub(super) fn tell_destination(&mut self, now: Instant, request: &Request, network: Ipv4Net) {
        let Request { destination, originator, originator_sequence, .. } = *request;
        let (Some(forward), Some(back)) = (self.entry(network), self.entry(originator.into()))
        else {
            return;
        };
        let (next_hop, hop_count, cost) = (forward.next_hop, back.hops, back.cost());
        let lifetime = self.offer_route(now, originator.into(), originator_sequence, next_hop);
        if request.gratuitous {
            let reply = Reply {
                hop_count,
                ..Reply::from_destination(originator, originator_sequence, destination, lifetime)
            };
            let message = Message::new(Body::Reply(reply)).with(&Unrequested { reserved: 0 });
            self.send_reply(now, next_hop, message, cost);
        }
    }
}
