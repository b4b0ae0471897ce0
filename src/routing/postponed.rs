//! Messages that wait a moment: ours for their jitter, and others' for a doubt about the sender.

use std::time::Duration;

use rand::RngExt;

use super::{Hop, Outgoing, Received, Router};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::Body;

const MAX_POSTPONED: usize = 512;
/// Others' messages leave room for ours, and one sender's for the others'.
const MAX_HELD: usize = MAX_POSTPONED / 2;
const MAX_HELD_PER_SENDER: usize = 32;

enum Waiting {
    Jitter(Outgoing),
    /// From an avoided neighbor. A copy that comes by another path meanwhile wins.
    Handicap(Received),
    /// From a neighbor that may not hear us. It is dropped unless the link answers in time.
    LinkCheck(Received),
}

impl Waiting {
    fn sender(&self) -> Option<Hop> {
        match self {
            Self::Jitter(_) => None,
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
    /// Neighbors that forward one broadcast at the same instant collide. Leaving out the lower
    /// half of the window makes it unlikely that a longer path overtakes a shorter one.
    pub(super) fn send_after_jitter(&mut self, now: Instant, outgoing: Outgoing) {
        let jitter = self.parameters.broadcast_jitter.mul_f32(self.random.random_range(0.5..1.0));
        self.postpone(now, jitter, Waiting::Jitter(outgoing));
    }

    /// Gives the message back if it can be processed at once.
    pub(super) fn postpone_if_needed(
        &mut self,
        now: Instant,
        received: Received,
    ) -> Option<Received> {
        let sender = received.sender;
        let (subject, is_request) = match &received.message.body {
            Body::Request(request) => (request.originator, true),
            Body::Reply(reply) if !received.is_hello() => (reply.destination, false),
            _ => return Some(received),
        };
        let would_move_traffic = self
            .entry(subject.into())
            .is_some_and(|route| self.is_in_use(now, route) && route.next_hop != sender);
        if self.steers_around(sender.address, subject) {
            self.postpone(now, self.parameters.round_trip(1), Waiting::Handicap(received));
        } else if is_request
            && (self.is_one_way(now, sender) || would_move_traffic && !self.is_two_way(now, sender))
        {
            self.check_link(now, sender);
            self.postpone(now, self.parameters.next_hop_wait(), Waiting::LinkCheck(received));
        } else {
            return Some(received);
        }
        None
    }

    /// Processes the messages that waited for this neighbor to show that it hears us.
    pub(super) fn resume_messages_from(&mut self, now: Instant, neighbor: Hop) {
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
                Waiting::Handicap(received) if !self.is_one_way(now, received.sender) => {
                    self.process(now, received)
                }
                Waiting::Handicap(_) | Waiting::LinkCheck(_) => Err(Discard::OneWayLink),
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
