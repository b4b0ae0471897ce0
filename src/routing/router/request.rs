//! Receiving a RREQ: the reverse route, then an answer or a forward (RFC 3561 section 6.5).

use std::net::Ipv4Addr;

use super::Router;
use crate::routing::discovery::{RreqState, jitter};
use crate::routing::route::{HYSTERESIS, Offer};
use crate::routing::{GATEWAY, Outcome, Outgoing, Received};
use crate::support::{Discard, Instant};
use crate::wire::cost::PathCost;
use crate::wire::extension::AvoidList;
use crate::wire::{Body, Cost, Message, Request, SequenceNumber};

/// An originator this far behind our record of it will not catch up by retrying.
const HOPELESSLY_BEHIND: i32 = 8;

/// No link uses up more of a ring than this.
const MOST_TTL_FOR_A_LINK: f32 = 6.0;

impl Router {
    /// Whether it is a request that would be dropped as a copy.
    pub fn has_seen(&self, now: Instant, received: &Received) -> bool {
        let Body::Request(request) = &received.message.body else { return false };
        self.local.is_own(request.originator)
            || self.requests.covers(now, request, received, self.cost_of_copy(now, received))
    }

    /// Most of what a node hears is copies, so without them a neighbor would seem to have gone.
    pub(super) fn hear_duplicate(&mut self, now: Instant, received: &Received) {
        if self.neighbors.hear(now, received, &self.airtime).is_ok() {
            self.note_copy(now, received);
            self.route_to_neighbor(now, received.sender, self.parameters.active_route_timeout);
        }
    }

    pub(super) fn note_copy(&mut self, now: Instant, Received { sender, message, .. }: &Received) {
        let Body::Request(request) = &message.body else { return };
        self.floods.note_copy(request, *sender, message.claimed_cost());
        if request.originator == self.address()
            && message.states_cost() == Some(true)
            && !self.neighbors.has_plain_neighbor()
        {
            self.discoveries.handle_forward(now, request, self.jitter_window(message));
        }
    }

    /// In a discovery of a better route, links that carry no data pay for the trouble of moving it.
    fn cost_of_copy(&self, now: Instant, received: &Received) -> Cost {
        let is_new_link = received.message.is_thorough()
            && !self.neighbors.get(received.sender).is_some_and(|known| known.hands_us_data(now));
        let link = self.link_cost(now, received.sender);
        received.message.claimed_cost() + if is_new_link { link.times(HYSTERESIS) } else { link }
    }

    pub(super) fn on_request(
        &mut self,
        now: Instant,
        request: Request,
        received: Received,
    ) -> Outcome {
        let (from, ttl) = (received.sender, received.ttl);
        self.requests.expire(now);
        self.route_to_neighbor(now, from, self.parameters.active_route_timeout);
        let hops = self.check_request(&request)?;
        // Before duplicate suppression, or the copy by the avoided path would silence the others.
        let avoided = received.message.extensions.get::<AvoidList>().map(|list| list.avoided);
        let avoided = avoided.unwrap_or_default();
        Discard::Avoided.when(self.is_ruled_out(&avoided, from))?;
        Discard::Duplicate.when(self.has_seen(now, &received))?;
        self.neighbors.charge_for_request(now, from)?;
        let is_for_us = self.is_destination(now, request.destination);
        self.avoidance.note_wish(now, request.originator, &avoided, is_for_us);
        let ends = (request.originator, request.destination);
        let forgotten = now + self.parameters.path_discovery_time();
        self.requests.note_heard(ends, forgotten);
        let offer = self.offer(now, &received, request.originator_sequence, hops);
        // An answer over a poor link would end the expanding ring before it finds a better path.
        let is_ring = ttl.saturating_add(request.hop_count) < self.parameters.net_diameter;
        if is_ring
            && f32::from(ttl) < offer.link_cost.transmissions().min(MOST_TTL_FOR_A_LINK).floor()
        {
            return Err(Discard::PoorLink);
        }
        let cost = self.cost_of_copy(now, &received);
        let copy = self.requests.record_copy(&request, &received, cost, forgotten);
        if copy.is_first {
            self.floods.note_request(now, &request, ttl);
        }
        let reverse = request.originator.into();
        // A request that ends here is no reason to move a route, and its answer needs none.
        let has_reverse_route = ttl > 1
            || self.is_waiting(now)
            || self.table.valid(reverse).is_none_or(|route| route.next_hop == from);
        if has_reverse_route {
            self.learn_reverse_route(now, request.originator, offer)?;
        }

        if is_for_us {
            return self.handle_as_destination(now, request, received, copy);
        }
        let is_thorough = received.message.is_thorough();
        if !copy.reaches_further {
            // A dearer path won the race. The reply can still take this one, unless this copy has
            // TTL 1: it may be a probe, and the other a trick to make us relay an answer to it.
            let state = self.requests.forwarded_mut(ends).filter(|state| state.id == request.id);
            state.filter(|_| ttl > 1).ok_or(Discard::Duplicate)?.from = from;
            if !(copy.is_worth_telling && is_thorough || self.floods.is_waiting(&request)) {
                return Err(Discard::Duplicate);
            }
        } else if let Some((network, sequence)) = self.fresh_enough_route(&request, from) {
            self.table.check_room_to_advertise(reverse, from)?;
            self.requests.allow_answer_for_another(now, &request, &received)?;
            self.answer_from_table(now, &request, from, network, sequence);
            if has_reverse_route {
                self.tell_destination(now, &request, network);
            }
            return Ok(());
        }
        if ttl > 1 {
            self.table.check_room_to_advertise(reverse, from)?;
            let must_replace = !avoided.is_empty() || is_thorough && request.destination_only;
            let hop_count = self.table.path_to_tell(reverse, offer).hop_count;
            let forwarded = self.forwarded_form(request, hop_count, must_replace);
            let path = PathCost { cost, hop_count, flags: received.message.cost_flags() };
            let message =
                Message { body: Body::Request(forwarded), ..received.message }.with(&path);
            let (id, window) = (request.id, self.jitter_window(&message));
            let due = now + jitter(window, &mut self.random);
            self.floods.forward(
                (ends.0, id),
                Outgoing::broadcast(ttl - 1, message),
                window,
                due,
            )?;
            self.floods.note_copy(&request, from, offer.cost_beyond);
            let asked = forwarded.asked();
            let state = RreqState { id, asked, from, avoided, answered: false, flooded: None };
            self.requests.note_forwarded(ends, state, forgotten);
        }
        Ok(())
    }

    /// Returns the distance to the originator.
    fn check_request(&self, request: &Request) -> Outcome<u8> {
        Discard::Duplicate.when(self.local.is_own(request.originator))?;
        let destination = request.destination;
        let can_be_sought = self.local.is_remote_host(destination)
            || self.local.answers_for(destination)
            || destination == GATEWAY && self.is_gateway()
            || destination.is_multicast();
        if !can_be_sought
            || !self.local.is_peer(request.originator)
            || destination == request.originator
        {
            return Err(Discard::BadAddress);
        }
        self.one_hop_more(request.hop_count)
    }

    pub(super) fn one_hop_more(&self, hop_count: u8) -> Outcome<u8> {
        let within = hop_count < self.parameters.net_diameter;
        if within { Ok(hop_count + 1) } else { Err(Discard::TooManyHops) }
    }

    fn learn_reverse_route(&mut self, now: Instant, originator: Ipv4Addr, offer: Offer) -> Outcome {
        let lifetime = (2 * self.parameters.net_traversal_time())
            .saturating_sub(self.parameters.round_trip(offer.hops.into()))
            .max(self.parameters.active_route_timeout);
        let outcome = self.update_route(now, originator.into(), offer, lifetime);
        let stored = self.entry(originator.into()).and_then(|route| route.sequence);
        if outcome == Err(Discard::Stale)
            && stored.is_some_and(|stored| stored.ahead_of(offer.sequence) > HOPELESSLY_BEHIND)
        {
            // Our number is forged, or the originator lost its state. Lowering the number could
            // make a loop, so we ask for it, and the originator overtakes it.
            self.detour(now, originator);
        }
        outcome
    }

    fn forwarded_form(&mut self, mut request: Request, hops: u8, must_replace: bool) -> Request {
        if let Some(reverse) = self.table.get_mut(request.originator.into()) {
            reverse.mark_advertised(request.originator_sequence);
        }
        request.hop_count = hops;
        let known = self.sequence_to_ask_for(request.destination, must_replace);
        request.set_asked(SequenceNumber::newest(request.asked(), known));
        request
    }

    /// Our sequence number for the destination. With `must_replace` it is one that beats a valid route.
    pub(super) fn sequence_to_ask_for(
        &self,
        destination: Ipv4Addr,
        must_replace: bool,
    ) -> Option<SequenceNumber> {
        let (_, route) = self.entry_for(destination)?;
        route.sequence.map(|sequence| sequence.plus((must_replace && route.valid).into()))
    }
}
