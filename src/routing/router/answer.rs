//! Answering a RREQ, as its destination or from the table (RFC 3561 section 6.6).

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Router;
use crate::routing::discovery::{Novelty, Waiting};
use crate::routing::{GATEWAY, NeighborId, Outcome, Received};
use crate::support::{Discard, Instant};
use crate::wire::extension::Unrequested;
use crate::wire::{Body, Cost, Message, Reply, Request, SequenceNumber};

/// In jitter windows: how long the destination of a thorough discovery waits for cheaper copies.
const COLLECTING_WINDOWS: u32 = 8;

impl Router {
    pub(super) fn is_destination(&self, now: Instant, destination: Ipv4Addr) -> bool {
        destination == GATEWAY && self.is_gateway()
            || self.prefix_size_as_destination(now, destination).is_some()
    }

    pub(super) fn handle_as_destination(
        &mut self,
        now: Instant,
        request: Request,
        received: Received,
        copy: Novelty,
    ) -> Outcome {
        let ends = (request.originator, request.destination);
        let waiting = self.requests.unanswered_mut(ends);
        if let Some(waiting) = waiting.filter(|(earlier, _)| earlier.id == request.id) {
            *waiting = (request, received);
            return Ok(());
        }
        Discard::Duplicate.when(!copy.is_worth_telling)?;
        if copy.is_longer && request.destination != GATEWAY {
            // Under the number of the first answer, no relay could take the longer path.
            self.own.overtake(self.own_sequence().next());
        }
        // The present route works, so there is time to spare the traffic a few moves.
        if received.message.is_thorough() && request.destination_only {
            let delay = self.jitter_window(&received.message) * COLLECTING_WINDOWS;
            let forgotten = now + self.parameters.path_discovery_time().max(2 * delay);
            self.requests.defer_answer(request, received, forgotten);
            return self.postponed.push(now + delay, Waiting::Answer(ends));
        }
        self.answer_as_destination(now, &request, &received)
    }

    /// The RREP's prefix size, if this node is the destination or its subnet router.
    fn prefix_size_as_destination(&self, now: Instant, destination: Ipv4Addr) -> Option<u8> {
        if self.local.is_own(destination) {
            return Some(0);
        }
        let subnet = self.local.advertised_subnet(destination)?;
        self.is_elected_for(now, subnet).then(|| subnet.prefix_len() % 32)
    }

    pub(super) fn answer_as_destination(
        &mut self,
        now: Instant,
        request: &Request,
        received: &Received,
    ) -> Outcome {
        if request.destination == GATEWAY && self.is_gateway() {
            self.answer_as_gateway(now, request, received)?;
            self.offer_own_route(now, request, received.sender);
            return Ok(());
        }
        let prefix_size =
            self.prefix_size_as_destination(now, request.destination).ok_or(Discard::BadAddress)?;
        if request.destination != self.address() {
            self.requests.allow_answer_for_another(now, request, received)?;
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
        self.offer_own_route(now, request, received.sender);
        Ok(())
    }

    /// Whoever sends packets that leave the mesh here will ask this node which of them have come. A
    /// reply that follows the first spares it a second flood.
    fn offer_own_route(&mut self, now: Instant, request: &Request, to: NeighborId) {
        if request.destination == self.address() || request.hop_count == 0 || !request.gratuitous {
            return;
        }
        // Relays may have raised the last number, when its route expired.
        self.own.overtake(self.own_sequence().plus(2));
        self.save_numbers_if_due(now);
        let lifetime = self.parameters.my_route_timeout();
        let reply = Reply::from_destination(
            self.address(),
            self.own_sequence(),
            request.originator,
            lifetime,
        );
        let message = Message::new(Body::Reply(reply)).with(&Unrequested { reserved: 0 });
        self.send_reply(now, to, message, Cost::ZERO);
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
        let lifetime = self.table.advertise(now, network, sequence, from);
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
        let lifetime = self.table.advertise(now, originator.into(), originator_sequence, next_hop);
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
