//! Holding a message back, so that a copy by a better path can win or its link can be checked.

use std::time::Duration;

use super::Router;
use crate::routing::discovery::Waiting;
use crate::routing::route::HYSTERESIS;
use crate::routing::{NeighborId, Outcome, Received};
use crate::support::{Discard, Instant};
use crate::wire::extension::AvoidList;
use crate::wire::{Body, Cost, Request};

/// In jitter windows: the longest that a request waits for a lossy link, and how long one that
/// would move traffic waits for the copy that comes by the route in use.
const MOST_DELAY: f32 = 12.0;
const DELAY_FOR_MOVING: f32 = 3.0;
/// The same, if it would move the traffic to a dearer path and nothing says that the route is broken.
const DELAY_FOR_HARMING: Duration = Duration::from_millis(500);

impl Router {
    pub(super) fn process_or_postpone(&mut self, now: Instant, received: Received) -> Outcome {
        self.note_copy(now, &received);
        match self.delay_for(now, &received) {
            Duration::ZERO => self.process_if_two_way(now, received),
            delay => self.postponed.push(now + delay, Waiting::Deprioritized(received)),
        }
    }

    /// The first copy of a request makes the reverse route, and goes on. So each waits for as long
    /// as the hops would take that its link is worth, and a flood spreads in the order of cost.
    fn delay_for(&self, now: Instant, received: &Received) -> Duration {
        let (sender, message) = (received.sender, &received.message);
        let for_avoided = |subject| match self.steers_around(sender.address, subject) {
            true => self.parameters.round_trip(1),
            false => Duration::ZERO,
        };
        match &message.body {
            Body::Reply(reply) if !received.is_hello() => for_avoided(reply.destination),
            Body::Request(request) if !self.has_seen(now, received) => {
                let excess =
                    self.link_cost(now, sender).transmissions() - Cost::HOP.transmissions();
                let mut windows = excess.clamp(0.0, MOST_DELAY);
                let mut delay = for_avoided(request.originator);
                // A rusher may have taken the avoid list off.
                let wishes = [request.originator, request.destination]
                    .map(|end| self.avoidance.wish_of(end));
                if wishes.iter().any(|list| self.is_ruled_out(list, sender)) {
                    delay = 2 * self.parameters.round_trip(1);
                }
                // Either end of an avoided link may be at fault, so a path without both goes first.
                let listed = message
                    .extensions
                    .get::<AvoidList>()
                    .map(|list| list.avoided)
                    .unwrap_or_default();
                let mut named = listed.iter().chain(wishes[0]);
                if sender.address != request.originator
                    && named.any(|avoided| avoided.blocks_node(sender.address))
                {
                    delay = delay.max(self.parameters.round_trip(1));
                }
                if self.would_move_traffic(now, request, received) {
                    windows += DELAY_FOR_MOVING;
                    if self.would_harm_traffic(now, request, received) {
                        delay += DELAY_FOR_HARMING;
                    }
                }
                delay + self.jitter_window(message).mul_f32(windows)
            }
            _ => Duration::ZERO,
        }
    }

    /// Whether the request would take a route in use away from its next hop.
    fn would_move_traffic(&self, now: Instant, request: &Request, received: &Received) -> bool {
        received.ttl > 1 && self.table.uses_another_way(now, request.originator, received.sender)
    }

    fn would_harm_traffic(&self, now: Instant, request: &Request, received: &Received) -> bool {
        let Some(route) = self.entry(request.originator.into()) else { return false };
        let (sender, message, destination) =
            (received.sender, &received.message, request.destination);
        let cost = message.claimed_cost() + self.link_cost(now, sender);
        let is_unknown =
            self.neighbors.sends_link_reports(sender) && !self.qualities.is_measured(now, sender);
        // Unless it seeks a cheaper path, a discovery from one end of a route for the other is a repair.
        let is_repair = !message.is_thorough()
            && (self.local.answers_for(destination) || self.carries_data_to(now, destination));
        !is_repair
            && !message.extensions.has::<AvoidList>()
            && !self.neighbors.is_unsettled(now)
            && (is_unknown || cost.times(HYSTERESIS) > self.route_cost(now, route))
    }

    fn process_if_two_way(&mut self, now: Instant, received: Received) -> Outcome {
        let sender = received.sender;
        let is_in_doubt = matches!(&received.message.body, Body::Request(request)
            if self.is_link_in_doubt(now, sender, self.would_move_traffic(now, request, &received)));
        if !is_in_doubt || self.has_seen(now, &received) {
            return self.process(now, received);
        }
        self.check_link(now, sender);
        let wait = self.parameters.next_hop_wait() + self.link_round_trip(now, sender);
        self.postponed.push(now + wait, Waiting::LinkCheck(received))
    }

    /// Processes the messages that waited for this neighbor to show that it hears us.
    pub(super) fn resume_messages_from(&mut self, now: Instant, neighbor: NeighborId) {
        while let Some(Waiting::LinkCheck(received)) = self.postponed.pop_awaiting(neighbor) {
            let outcome = self.process(now, received);
            self.count(outcome);
        }
    }

    pub(super) fn run_postponed(&mut self, now: Instant) {
        while let Some(waiting) = self.postponed.pop_due(now) {
            let outcome = match waiting {
                Waiting::Jitter(outgoing) => {
                    self.send(outgoing);
                    Ok(())
                }
                Waiting::Deprioritized(received) => self.process_if_two_way(now, received),
                Waiting::LinkCheck(_) => Err(Discard::OneWayLink),
                Waiting::Answer(ends) => match self.requests.take_unanswered(ends) {
                    Some((request, received)) => {
                        self.answer_as_destination(now, &request, &received)
                    }
                    None => Ok(()),
                },
            };
            self.count(outcome);
        }
    }
}
