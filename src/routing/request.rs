//! Receiving a RREQ: the reverse route, then an answer or a forward (RFC 3561 sections 6.5, 6.6).

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::route::Offer;
use super::{GATEWAY, Hop, Outgoing, Received, Router};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::extension::{AvoidList, Avoided, Unrequested};
use crate::wire::{Body, Message, Reply, Request, SequenceNumber};

const MAX_REMEMBERED: usize = 4096;

/// A repeated one-hop request within this time gets no second answer on another's behalf.
pub const ONE_ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// An originator this far behind our record of it will not catch up by retrying.
const HOPELESSLY_BEHIND: i32 = 8;

/// The requests heard within PATH_DISCOVERY_TIME.
pub(super) struct RequestHistory {
    /// By originator and RREQ ID.
    seen: TimedMap<(Ipv4Addr, u32), BestCopy>,
    /// By originator and destination.
    pub trails: TimedMap<(Ipv4Addr, Ipv4Addr), Trail>,
    /// By neighbor and destination.
    one_hop_answers: TimedMap<(Ipv4Addr, Ipv4Addr), ()>,
}

/// The best that the copies of one request have offered.
#[derive(Clone, Copy)]
struct BestCopy {
    hops: u8,
    ttl: u8,
}

impl BestCopy {
    /// A node that rushes ahead with a spent TTL must not silence the honest copies. Paths that
    /// differ by a hop or two are not worth a second broadcast.
    fn reaches_further(self, ttl: u8) -> bool {
        ttl > 1 && (self.ttl <= 1 || ttl > self.ttl.saturating_add(2))
    }

    fn covers(self, hops: u8, ttl: u8) -> bool {
        self.hops <= hops && !self.reaches_further(ttl)
    }
}

/// What we did with a request, which decides what we do with replies to it.
#[derive(Clone, Debug)]
pub(super) enum Trail {
    Forwarded {
        id: u32,
        asked: Option<SequenceNumber>,
        from: Hop,
        avoided: Vec<Avoided>,
        answered: bool,
        /// The newest number with which we have flooded a reply on.
        flooded: Option<SequenceNumber>,
    },
    /// Nobody can have heard the request from us, so a reply that comes to us is a trick.
    NotForwarded,
}

impl Default for RequestHistory {
    fn default() -> Self {
        Self {
            seen: TimedMap::new(MAX_REMEMBERED),
            trails: TimedMap::new(MAX_REMEMBERED),
            one_hop_answers: TimedMap::new(MAX_REMEMBERED),
        }
    }
}

impl RequestHistory {
    pub fn expire(&mut self, now: Instant) {
        self.seen.expire(now);
        self.trails.expire(now);
        self.one_hop_answers.expire(now);
    }
}

impl Router {
    /// Whether the request would be dropped as a copy.
    pub fn has_seen(&self, now: Instant, request: &Request, ttl: u8) -> bool {
        let (seen, key) = (&self.requests.seen, (request.originator, request.id));
        self.attachment.is_own(request.originator)
            || seen.deadline_of(&key).is_some_and(|forgotten| now < forgotten)
                && seen
                    .get(&key)
                    .is_some_and(|best| best.covers(request.hop_count.saturating_add(1), ttl))
    }

    pub(super) fn on_request(
        &mut self,
        now: Instant,
        request: Request,
        received: Received,
    ) -> Result<(), Discard> {
        let from = received.sender;
        self.requests.expire(now);
        self.route_to_neighbor(now, from, self.parameters.active_route_timeout);
        let hops = self.check_request(&request)?;
        // Before duplicate suppression, or the copy by the avoided path would silence the others.
        let avoided = received.message.extensions.get::<AvoidList>().map(|list| list.avoided);
        let avoided = avoided.unwrap_or_default();
        if avoided.iter().any(|avoided| avoided.blocks(from.address, self.address())) {
            return Err(Discard::Avoided);
        }

        let key = (request.originator, request.id);
        let (earlier, ttl) = (self.requests.seen.get(&key).copied(), received.ttl);
        if earlier.is_some_and(|earlier| earlier.covers(hops, ttl)) {
            return Err(Discard::Duplicate);
        }
        self.charge_for_request(now, from)?;
        let forgotten = now + self.parameters.path_discovery_time();
        let best = earlier.map_or(BestCopy { hops, ttl }, |earlier| BestCopy {
            hops: earlier.hops.min(hops),
            ttl: earlier.ttl.max(ttl),
        });
        self.requests.seen.insert(key, best, forgotten);
        let ends = (request.originator, request.destination);
        if !matches!(self.requests.trails.get(&ends), Some(Trail::Forwarded { .. })) {
            self.requests.trails.insert(ends, Trail::NotForwarded, forgotten);
        }
        self.learn_reverse_route(now, &request, hops, from)?;

        if request.destination == GATEWAY && self.is_gateway() {
            return self.answer_as_gateway(now, &request, &received);
        }
        if let Some(prefix_size) = self.prefix_size_as_destination(now, request.destination) {
            return self.answer_as_destination(now, &request, &received, prefix_size);
        }
        if earlier.is_some_and(|earlier| !earlier.reaches_further(ttl)) {
            // Jitter let a longer path win. The reply can still take this one, unless this copy
            // may be bait, and the other a trick to make us relay an answer to it.
            if let Some(Trail::Forwarded { id, from: back, .. }) =
                self.requests.trails.get_mut(&ends)
                && *id == request.id
                && ttl > 1
            {
                *back = from;
            }
            return Err(Discard::Duplicate);
        }
        if let Some((network, sequence)) = self.fresh_enough_route(&request, from) {
            self.check_room_to_pass_on(request.originator.into(), from)?;
            self.allow_answer_for_another(now, &request, &received)?;
            self.answer_from_table(now, &request, from, network, sequence);
        } else if ttl > 1 {
            self.check_room_to_pass_on(request.originator.into(), from)?;
            let forwarded = self.forwarded_form(request, hops, !avoided.is_empty());
            let message = Message { body: Body::Request(forwarded), ..received.message };
            self.send_after_jitter(now, Outgoing::broadcast(ttl - 1, message));
            let (id, asked) = (request.id, forwarded.asked());
            let trail =
                Trail::Forwarded { id, asked, from, avoided, answered: false, flooded: None };
            self.requests.trails.insert(ends, trail, forgotten);
        }
        Ok(())
    }

    /// Returns the distance to the originator.
    fn check_request(&self, request: &Request) -> Result<u8, Discard> {
        if self.attachment.is_own(request.originator) {
            return Err(Discard::Duplicate);
        }
        let destination = request.destination;
        let can_be_sought = self.attachment.is_remote_host(destination)
            || self.attachment.answers_for(destination)
            || destination == GATEWAY && self.is_gateway()
            || destination.is_multicast();
        if !can_be_sought
            || !self.attachment.is_peer(request.originator)
            || destination == request.originator
        {
            return Err(Discard::BadAddress);
        }
        self.one_hop_more(request.hop_count)
    }

    pub(super) fn one_hop_more(&self, hop_count: u8) -> Result<u8, Discard> {
        let within = hop_count < self.parameters.net_diameter;
        if within { Ok(hop_count + 1) } else { Err(Discard::TooManyHops) }
    }

    fn learn_reverse_route(
        &mut self,
        now: Instant,
        request: &Request,
        hops: u8,
        from: Hop,
    ) -> Result<(), Discard> {
        let originator = Ipv4Net::from(request.originator);
        let offer = Offer { sequence: request.originator_sequence, hops, next_hop: from };
        let lifetime = (2 * self.parameters.net_traversal_time())
            .saturating_sub(self.parameters.round_trip(hops.into()))
            .max(self.parameters.active_route_timeout);
        let outcome = self.consider(now, originator, offer, lifetime);
        let stored = self.entry(originator).and_then(|route| route.sequence);
        if outcome == Err(Discard::Stale)
            && stored.is_some_and(|stored| stored.ahead_of(offer.sequence) > HOPELESSLY_BEHIND)
        {
            // Our number is forged, or the originator lost its state. Lowering the number could
            // make a loop, so we ask for it, and the originator overtakes it.
            self.detour(now, request.originator);
        }
        outcome
    }

    /// The RREP's prefix size, if this node is the destination or its subnet router.
    fn prefix_size_as_destination(&self, now: Instant, destination: Ipv4Addr) -> Option<u8> {
        if self.attachment.is_own(destination) {
            return Some(0);
        }
        let subnet = self.attachment.advertised_subnet(destination)?;
        self.is_elected_for(now, subnet).then(|| subnet.prefix_len() % 32)
    }

    fn answer_as_destination(
        &mut self,
        now: Instant,
        request: &Request,
        received: &Received,
        prefix_size: u8,
    ) -> Result<(), Discard> {
        if request.destination != self.address() {
            self.allow_answer_for_another(now, request, received)?;
        }
        if let Some(asked) = request.asked() {
            self.own.overtake(asked);
            self.save_numbers_if_due(now);
        }
        let reply = Reply::from_destination(
            request.destination,
            self.own_sequence(),
            request.originator,
            self.parameters.my_route_timeout(),
        );
        let message = Message::new(Body::Reply(Reply { prefix_size, ..reply }));
        self.send_reply(now, received.sender, message);
        if !self.attachment.is_own(request.destination) {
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

    fn fresh_enough_route(
        &self,
        request: &Request,
        from: Hop,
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

    fn answer_from_table(
        &mut self,
        now: Instant,
        request: &Request,
        from: Hop,
        network: Ipv4Net,
        sequence: SequenceNumber,
    ) {
        let reverse = Ipv4Net::from(request.originator);
        let (Some(forward), Some(back)) = (self.entry(network), self.entry(reverse)) else {
            return;
        };
        let (next_hop, hops, hops_back) = (forward.next_hop, forward.hops, back.hops);
        let Request { destination, originator, originator_sequence, .. } = *request;

        let lifetime = self.offer_route(now, network, sequence, from);
        let reply = Reply {
            prefix_size: network.prefix_len() % 32,
            hop_count: hops,
            ..Reply::from_destination(destination, sequence, originator, lifetime)
        };
        self.send_reply(now, from, Message::new(Body::Reply(reply)));

        let lifetime = self.offer_route(now, reverse, originator_sequence, next_hop);
        if request.gratuitous {
            let reply = Reply {
                hop_count: hops_back,
                ..Reply::from_destination(originator, originator_sequence, destination, lifetime)
            };
            let message = Message::new(Body::Reply(reply)).with(&Unrequested { reserved: 0 });
            self.send_reply(now, next_hop, message);
        }
    }

    fn forwarded_form(&mut self, mut request: Request, hops: u8, is_detour: bool) -> Request {
        if let Some(reverse) = self.table.get_mut(&request.originator.into()) {
            reverse.pass_on(request.originator_sequence);
        }
        request.hop_count = hops;
        let known = self.number_to_ask_for(request.destination, is_detour);
        request.set_asked(SequenceNumber::newest(request.asked(), known));
        request
    }

    /// Our number for the destination. With `must_replace` it is one that beats a valid route.
    pub(super) fn number_to_ask_for(
        &self,
        destination: Ipv4Addr,
        must_replace: bool,
    ) -> Option<SequenceNumber> {
        let (_, route) = self.entry_for(destination)?;
        route.sequence.map(|sequence| sequence.plus((must_replace && route.valid).into()))
    }
}
