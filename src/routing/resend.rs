//! Copies of the packets that waited for a route, in case the route is a dud.
//!
//! A search ends with its whole backlog sent at once, before anybody has had time to test the
//! route. If it breaks or comes under suspicion right away, the backlog is sent once more. IP
//! allows the duplicates that this may cause.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::Router;
use super::queue::Queue;
use crate::support::{Instant, TimedMap};

const MAX_DESTINATIONS: usize = 256;
const PROBATION: Duration = Duration::from_millis(600);
/// Time for a relay to find its way around a suspect.
const RESEND_AFTER: Duration = Duration::from_millis(150);

pub(super) struct Backlogs {
    copies: Queue,
    /// Whether the copies are to be sent, rather than forgotten, at the deadline.
    in_doubt: TimedMap<Ipv4Addr, bool>,
}

impl Default for Backlogs {
    fn default() -> Self {
        Self { copies: Queue::default(), in_doubt: TimedMap::new(MAX_DESTINATIONS) }
    }
}

impl Backlogs {
    pub fn deadline(&self) -> Option<Instant> {
        self.in_doubt.next_deadline()
    }

    pub fn keep_copy(&mut self, now: Instant, destination: Ipv4Addr, packet: &[u8]) {
        if !self.in_doubt.contains(&destination) && !self.in_doubt.is_full() {
            self.in_doubt.insert(destination, false, now + PROBATION);
        }
        if self.in_doubt.contains(&destination) {
            self.copies.push(destination, packet.to_vec());
        }
    }

    pub fn doubt(&mut self, now: Instant, network: Ipv4Net) {
        for destination in
            self.in_doubt.keys_where(|to, in_doubt| !in_doubt && network.contains(to))
        {
            self.in_doubt.insert(destination, true, now + RESEND_AFTER);
        }
    }
}

impl Router {
    pub(super) fn resend_backlogs(&mut self, now: Instant) {
        while let Some((destination, in_doubt)) = self.backlogs.in_doubt.pop_due(now) {
            let copies = self.backlogs.copies.take(destination);
            if in_doubt {
                copies.into_iter().for_each(|packet| self.unrouted(now, packet));
            }
        }
    }
}
