//! HELLO messages (RFC 3561 section 6.9). Only a node on a route that carries data sends them,
//! and only beside a neighbor that knows no link reports.

use rand::RngExt;

use super::{Outgoing, Parameters, Received, Router};
use crate::support::{Discard, Instant};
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
        if !self.is_waiting(now) && self.has_plain_neighbor() {
            self.send(Outgoing::broadcast(1, self.hello()));
        }
    }

    pub(super) fn hello(&self) -> Message {
        let interval = self.parameters.hello_interval;
        let lifetime = interval * self.parameters.allowed_hello_loss;
        let hello =
            Reply::from_destination(self.address(), self.own_sequence(), self.address(), lifetime);
        let mut message = Message::new(Body::Reply(hello)).with(&PathCost::new(Cost::ZERO, 0));
        if interval != Parameters::RFC_HELLO_INTERVAL {
            message.extensions.set(&HelloInterval { interval });
        }
        message
    }

    pub(super) fn on_hello(
        &mut self,
        now: Instant,
        hello: &Reply,
        received: &Received,
    ) -> Result<(), Discard> {
        let (sender, extensions) = (received.sender, &received.message.extensions);
        let interval = extensions.hello_interval().unwrap_or(self.parameters.hello_interval);
        let timeout = (interval * self.parameters.allowed_hello_loss).max(hello.lifetime);
        self.expect_hellos(now, sender, timeout);
        self.hear_subnet_claims(now, sender.address, extensions);
        self.route_to_neighbor(now, sender, timeout);

        let network = sender.address.into();
        if self.entry(network).is_some_and(|route| route.valid && route.next_hop == sender) {
            let offer = self.offer(now, received, hello.destination_sequence, 1);
            return self.consider(now, network, offer, timeout);
        }
        Ok(())
    }
}
