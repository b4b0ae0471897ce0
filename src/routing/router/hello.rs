//! HELLO messages (RFC 3561 section 6.9). Only a node on a route that carries data sends them,
//! and only beside a neighbor that knows no link reports.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::Router;
use crate::routing::{Outcome, Outgoing, Parameters, Received};
use crate::support::Instant;
use crate::wire::cost::PathCost;
use crate::wire::extension::HelloInterval;
use crate::wire::{Body, Cost, Message, Reply};

#[derive(Default)]
pub(super) struct Hellos {
    active_until: Instant,
    next: Option<Instant>,
}

impl Hellos {
    pub fn deadline(&self) -> Option<Instant> {
        self.next
    }

    pub fn is_active(&self, now: Instant) -> bool {
        now < self.active_until
    }
}

impl Router {
    /// This node is part of an active route.
    pub(super) fn stay_active(&mut self, now: Instant) {
        self.hellos.active_until = now + self.parameters.active_route_timeout;
        self.reporter.wake(now, self.parameters.hello_interval);
        if self.hellos.next.is_none() {
            // One packet wakes the whole route, and their HELLOs should not collide.
            let delay = self.parameters.hello_interval.mul_f32(self.random.random_range(0.0..0.1));
            self.hellos.next = Some(now + delay);
        }
    }

    pub(super) fn send_hello_if_due(&mut self, now: Instant) {
        if self.hellos.next.take_if(|next| *next <= now).is_none() || !self.hellos.is_active(now) {
            return;
        }
        let pause = self.parameters.hello_interval.mul_f32(self.random.random_range(0.9..1.0));
        self.hellos.next = Some(now + pause);
        if !self.is_waiting(now) && self.neighbors.has_plain_neighbor() {
            self.send(Outgoing::broadcast(1, self.hello()));
        }
    }

    pub(super) fn hello(&self) -> Message {
        let interval = self.parameters.hello_interval;
        let lifetime = interval * self.parameters.allowed_hello_loss;
        let mut message = self.reply_about_self(self.address(), lifetime, false);
        if interval != Parameters::RFC_HELLO_INTERVAL {
            message.extensions.set(&HelloInterval { interval });
        }
        message
    }

    pub(super) fn reply_about_self(
        &self,
        to: Ipv4Addr,
        lifetime: Duration,
        acknowledge: bool,
    ) -> Message {
        let reply = Reply::from_destination(self.address(), self.own_sequence(), to, lifetime);
        Message::new(Body::Reply(Reply { acknowledge, ..reply }))
            .with(&PathCost::new(Cost::ZERO, 0))
    }

    pub(super) fn on_hello(&mut self, now: Instant, hello: &Reply, received: &Received) -> Outcome {
        let (sender, extensions) = (received.sender, &received.message.extensions);
        let interval = extensions.hello_interval().unwrap_or(self.parameters.hello_interval);
        let timeout = (interval * self.parameters.allowed_hello_loss).max(hello.lifetime);
        self.update_neighbor(now, sender, |neighbor| neighbor.hello_timeout = Some(timeout));
        self.hear_subnet_claims(now, sender.address, extensions);
        self.route_to_neighbor(now, sender, timeout);

        let network = sender.address.into();
        if self.table.valid(network).is_some_and(|route| route.next_hop == sender) {
            let offer = self.offer(now, received, hello.destination_sequence, 1);
            return self.update_route(now, network, offer, timeout);
        }
        Ok(())
    }
}
