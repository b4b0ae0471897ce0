//! Messages that wait a moment: ours for their jitter, and others' for a doubt about the sender.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::route::HYSTERESIS;
use super::{Neighbor, NeighborId, Outgoing, Received, Router};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::{Body, Cost, Request};

const MAX_POSTPONED: usize = 512;
/// Others' messages leave room for ours, and one sender's for the others'.
const MAX_HELD: usize = MAX_POSTPONED / 2;
const MAX_HELD_PER_SENDER: usize = 32;
/// In jitter windows: the longest that a request waits for a lossy link, and how long one that
/// would move traffic waits for the copy that comes by the route in use.
const MOST_HANDICAP: f32 = 12.0;
const HANDICAP_FOR_MOVING: f32 = 3.0;
/// The same, if it would move the traffic to a dearer path and nothing says that the route is broken.
const HANDICAP_FOR_HARMING: Duration = Duration::from_millis(500);

enum Waiting {
    Jitter(Outgoing),
    /// By an avoided neighbor or a poor link. A copy that comes by another path meanwhile wins.
    Handicap(Received),
    /// From a neighbor that may not hear us. It is dropped unless the link answers in time.
    LinkCheck(Received),
    /// The destination's answer to a thorough search, by originator and destination.
    Answer(Ipv4Addr, Ipv4Addr),
}

impl Waiting {
    fn sender(&self) -> Option<NeighborId> {
        match self {
            Self::Jitter(_) | Self::Answer(..) => None,
            Self::Handicap(received) | Self::LinkCheck(received) => Some(received.sender),
        }
    }
}

pub(super) struct Postponed {
    /// Keyed by order of arrival.
    waiting: TimedMap<u64, Waiting>,
    arrivals: u64,
}

impl Default for Postponed {
    fn default() -> Self {
        Self { waiting: TimedMap::new(MAX_POSTPONED), arrivals: 0 }
    }
}

impl Postponed {
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.next_deadline()
    }

    fn has_room_for(&self, newcomer: &Waiting) -> bool {
        let Some(sender) = newcomer.sender() else { return !self.waiting.is_full() };
        let from_sender = self.waiting.iter().filter(|(_, held)| held.sender() == Some(sender));
        self.waiting.len() < MAX_HELD && from_sender.count() < MAX_HELD_PER_SENDER
    }
}

impl Router {
    /// Neighbors that forward one broadcast at the same instant collide.
    pub(super) fn send_after_jitter(&mut self, now: Instant, outgoing: Outgoing) {
        let jitter = self.jitter(self.jitter_window(&outgoing.message));
        self.postpone(now, jitter, Waiting::Jitter(outgoing));
    }

    pub(super) fn answer_later(
        &mut self,
        now: Instant,
        delay: Duration,
        ends: (Ipv4Addr, Ipv4Addr),
    ) {
        self.postpone(now, delay, Waiting::Answer(ends.0, ends.1));
    }

    /// Gives the message back if it can be processed at once.
    pub(super) fn postpone_if_needed(
        &mut self,
        now: Instant,
        received: Received,
    ) -> Option<Received> {
        self.note_copy(now, &received);
        let handicap = self.handicap(now, &received);
        if handicap.is_zero() {
            return self.check_sender_if_needed(now, received);
        }
        self.postpone(now, handicap, Waiting::Handicap(received));
        None
    }

    /// The first copy of a request makes the reverse route, and goes on. So each waits for as long
    /// as the hops would take that its link is worth, and a flood spreads in the order of cost.
    fn handicap(&self, now: Instant, received: &Received) -> Duration {
        let sender = received.sender;
        let for_avoided = |subject| match self.steers_around(sender.address, subject) {
            true => self.parameters.round_trip(1),
            false => Duration::ZERO,
        };
        match &received.message.body {
            Body::Reply(reply) if !received.is_hello() => for_avoided(reply.destination),
            Body::Request(request) if !self.has_seen(now, received) => {
                let excess =
                    self.link_cost(now, sender).transmissions() - Cost::HOP.transmissions();
                let moving =
                    if self.would_move_traffic(now, received) { HANDICAP_FOR_MOVING } else { 0.0 };
                let windows = excess.clamp(0.0, MOST_HANDICAP) + moving;
                let harming = match self.would_harm_traffic(now, request, received) {
                    true => HANDICAP_FOR_HARMING,
                    false => Duration::ZERO,
                };
                for_avoided(request.originator)
                    + harming
                    + self.jitter_window(&received.message).mul_f32(windows)
            }
            _ => Duration::ZERO,
        }
    }

    /// Whether it is a request that would take a route in use away from its next hop.
    fn would_move_traffic(&self, now: Instant, received: &Received) -> bool {
        let Body::Request(request) = &received.message.body else { return false };
        received.ttl > 1 && self.uses_another_way(now, request.originator, received.sender)
    }

    fn would_harm_traffic(&self, now: Instant, request: &Request, received: &Received) -> bool {
        let Some(route) = self.entry(request.originator.into()) else { return false };
        let link = self.link_cost(now, received.sender);
        let is_unknown = self.neighbor(received.sender).is_some_and(Neighbor::sends_link_reports)
            && !self.is_measured(now, received.sender);
        // Unless it seeks a cheaper path, a search from one end of a route for the other is a repair.
        let is_repair = !received.message.is_thorough()
            && (self.local.answers_for(request.destination)
                || self
                    .route_to(request.destination)
                    .is_some_and(|(_, onward)| self.is_in_use(now, onward)));
        self.would_move_traffic(now, received)
            && !is_repair
            && !self.is_unsettled(now)
            && (is_unknown
                || (received.message.claimed_cost() + link).times(HYSTERESIS)
                    > self.route_cost(now, route))
    }

    pub(super) fn uses_another_way(
        &self,
        now: Instant,
        destination: Ipv4Addr,
        hop: NeighborId,
    ) -> bool {
        self.entry(destination.into())
            .is_some_and(|route| self.is_in_use(now, route) && route.next_hop != hop)
    }

    fn check_sender_if_needed(&mut self, now: Instant, received: Received) -> Option<Received> {
        let sender = received.sender;
        let is_in_doubt = matches!(received.message.body, Body::Request(_))
            && (self.is_one_way(now, sender)
                || self.would_move_traffic(now, &received) && !self.is_two_way(now, sender))
            && !self.has_seen(now, &received);
        if !is_in_doubt {
            return Some(received);
        }
        self.check_link(now, sender);
        let wait = self.parameters.next_hop_wait() + self.link_round_trip(now, sender);
        self.postpone(now, wait, Waiting::LinkCheck(received));
        None
    }

    /// Processes the messages that waited for this neighbor to show that it hears us.
    pub(super) fn resume_messages_from(&mut self, now: Instant, neighbor: NeighborId) {
        let waited = self.postponed.waiting.keys_where(
            |_, waiting| matches!(waiting, Waiting::LinkCheck(held) if held.sender == neighbor),
        );
        for key in waited {
            if let Some(Waiting::LinkCheck(received)) = self.postponed.waiting.remove(&key) {
                let outcome = self.process(now, received);
                self.count(outcome);
            }
        }
    }

    pub(super) fn run_postponed(&mut self, now: Instant) {
        while let Some((_, waiting)) = self.postponed.waiting.pop_due(now) {
            let outcome = match waiting {
                Waiting::Jitter(outgoing) => {
                    self.send(outgoing);
                    Ok(())
                }
                Waiting::Handicap(received) => self
                    .check_sender_if_needed(now, received)
                    .map_or(Ok(()), |ready| self.process(now, ready)),
                Waiting::LinkCheck(_) => Err(Discard::OneWayLink),
                Waiting::Answer(originator, destination) => {
                    self.answer_cheapest_copy(now, (originator, destination))
                }
            };
            self.count(outcome);
        }
    }

    fn postpone(&mut self, now: Instant, delay: Duration, waiting: Waiting) {
        if !self.postponed.has_room_for(&waiting) {
            return self.count(Err(Discard::TableFull));
        }
        self.postponed.arrivals += 1;
        self.postponed.waiting.insert(self.postponed.arrivals, waiting, now + delay);
    }
}
