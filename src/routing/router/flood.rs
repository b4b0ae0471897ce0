//! Broadcasts that wait for their jitter, and the neighbors for which a request is repeated.

use std::time::Duration;

use super::Router;
use crate::routing::discovery::{Flood, Load, Waiting, jitter};
use crate::routing::{
    IP_AND_UDP_HEADERS, NeighborId, Outcome, Outgoing, Recipient, broadcast_time,
};
use crate::support::Instant;
use crate::wire::{Body, Message, Request};

/// The length of a request with its cost and no other extension.
const PLAIN_REQUEST: usize = 30;

impl Router {
    /// The span over which neighbors spread their forwards of a message. Two that cannot hear each
    /// other collide unless it is many times as long as the frame, and a longer frame is also the
    /// greater loss.
    pub(crate) fn jitter_window(&self, message: &Message) -> Duration {
        let time = |length| broadcast_time(IP_AND_UDP_HEADERS + length);
        let frames = time(message.wire_length()).div_duration_f32(time(PLAIN_REQUEST));
        let window = self.parameters.broadcast_jitter.mul_f32(frames.max(1.0).powi(2));
        window.min(self.parameters.node_traversal_time)
    }

    /// Neighbors that forward one broadcast at the same instant collide.
    pub(super) fn send_after_jitter(&mut self, now: Instant, outgoing: Outgoing) -> Outcome {
        let due = now + jitter(self.jitter_window(&outgoing.message), &mut self.random);
        self.postponed.push(due, Waiting::Jitter(outgoing))
    }

    pub(super) fn run_floods(&mut self, now: Instant) {
        while let Some((key, mut flood)) = self.floods.pop_due(now) {
            let load =
                Load { is_crowded: self.airtime.is_crowded(now), is_busy: self.is_busy(now) };
            let recipient = if flood.is_repeat() {
                let (is_own, unserved) = (self.local.is_own(key.0), self.unserved(now, &flood));
                let recipient = flood.repeat(load, is_own, &unserved, &self.neighbors);
                recipient.filter(|_| !is_own || self.discoveries.take_turn(now))
            } else {
                let is_redundant =
                    flood.is_saturated(load) && self.unserved(now, &flood).is_empty();
                (!is_redundant).then_some(Recipient::Everyone)
            };
            if let Some(recipient) = recipient {
                self.send(Outgoing { recipient, ..flood.outgoing().clone() });
            }
            self.floods.put_back(now, key, flood, recipient.is_some(), &mut self.random);
        }
    }

    /// The neighbors that should have the request from us and have not shown that they do: its
    /// destination, those that share a route to either end, and in a thorough discovery all good ones.
    fn unserved(&self, now: Instant, flood: &Flood) -> Vec<NeighborId> {
        let Outgoing { message, ttl, .. } = flood.outgoing();
        let Body::Request(Request { originator, destination, .. }) = message.body else {
            return Vec::new();
        };
        let is_on_a_route =
            self.carries_data_to(now, originator) || self.carries_data_to(now, destination);
        let wanted = self.neighbors.iter().filter(|&(hop, known)| {
            let is_partner = *ttl > 1 && is_on_a_route && known.shares_data(now);
            let is_destination = hop.address == destination && known.is_near(now);
            (is_partner || is_destination)
                && known.sends_link_reports()
                && !known.link.is_one_way(now)
                || *ttl > 1 && message.is_thorough() && self.qualities.is_measured(now, hop)
        });
        wanted
            .map(|(hop, _)| hop)
            .filter(|&hop| {
                hop.address != originator && flood.is_needed_by(hop, self.link_cost(now, hop))
            })
            .collect()
    }
}
