//! The counters behind `aodvctl stats`.

use std::collections::BTreeMap;

use super::report::Stats;
use crate::support::Discard;
use crate::wire::{Body, Message};

const MESSAGE_KINDS: [&str; 6] = ["rreq", "rrep", "hello", "rerr", "rrep_ack", "other"];

pub(super) struct Counters(pub Stats);

impl Default for Counters {
    /// Every kind of message and every drop reason is listed from the start.
    fn default() -> Self {
        let kinds = || MESSAGE_KINDS.into_iter().map(|kind| (kind.to_owned(), 0)).collect();
        let dropped = Discard::ALL.iter().map(|reason| (reason.name().to_owned(), 0)).collect();
        Self(Stats { sent: kinds(), received: kinds(), dropped, ..Stats::default() })
    }
}

impl Counters {
    pub fn count_sent(&mut self, message: &Message, length: usize) {
        increment(&mut self.0.sent, kind(message));
        self.0.sent_bytes += length as u64;
    }

    pub fn count_received(&mut self, message: &Message, length: usize) {
        increment(&mut self.0.received, kind(message));
        self.0.received_bytes += length as u64;
    }

    pub fn count_probe(&mut self) {
        self.0.link_probes += 1;
    }

    pub fn count_drop(&mut self, reason: Discard) {
        tracing::debug!(reason = reason.name(), "dropped a packet: {reason}");
        increment(&mut self.0.dropped, reason.name());
    }

    pub fn count_event(&mut self, event: &str) {
        increment(&mut self.0.events, event);
    }
}

fn increment(counters: &mut BTreeMap<String, u64>, name: &str) {
    match counters.get_mut(name) {
        Some(count) => *count += 1,
        None => drop(counters.insert(name.to_owned(), 1)),
    }
}

fn kind(message: &Message) -> &'static str {
    match &message.body {
        Body::Request(_) => "rreq",
        Body::Reply(reply) if reply.destination == reply.originator => "hello",
        Body::Reply(_) => "rrep",
        Body::Error(_) => "rerr",
        Body::Acknowledgment => "rrep_ack",
        Body::Private(_) => "other",
    }
}
