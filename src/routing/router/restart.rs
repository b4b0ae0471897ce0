//! Stopping and starting (RFC 3561 section 6.13).

use ipnet::Ipv4Net;
use rand::RngExt;
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};

use super::Router;
use crate::routing::own_numbers::Numbers;
use crate::routing::{Effect, RebootWait};
use crate::support::Instant;
use crate::wire::SequenceNumber;

/// What a router keeps across a restart. It is stored, so its fields may only be added to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PersistentState {
    /// No number above this one has been used.
    pub sequence: SequenceNumber,
    pub request_id: u32,
    /// Every destination's incremented number; present only after a clean stop.
    pub destinations: Option<Vec<(Ipv4Net, SequenceNumber)>>,
}

impl PersistentState {
    /// For a saved state that may be older than the last run: wait, and skip well ahead.
    pub fn distrust(&mut self) {
        const SKIP: u32 = 1 << 15;
        self.sequence = self.sequence.plus(SKIP);
        self.request_id = self.request_id.wrapping_add(SKIP);
        self.destinations = None;
    }
}

/// What a node knows of its last run.
#[derive(Clone, Debug)]
pub enum Start<M> {
    First,
    /// It has run before, but what it saved is damaged.
    Amnesia,
    Saved(M),
}

impl Start<PersistentState> {
    pub(super) fn numbers(&self, random: &mut StdRng) -> Numbers {
        match self {
            Self::Saved(saved) => {
                Numbers { sequence: saved.sequence, request_id: saved.request_id }
            }
            // AODV-UU reads sequence number 0 as unknown. The random ID keeps the requests of a
            // node that lost its state from being taken for repeats.
            _ => Numbers { sequence: SequenceNumber(1), request_id: random.random() },
        }
    }
}

impl Router {
    pub(super) fn resume(&mut self, now: Instant, start: Start<PersistentState>) {
        let destinations = match start {
            Start::First => Some(Vec::new()),
            Start::Amnesia => None,
            Start::Saved(saved) => saved.destinations,
        };
        let must_wait = match self.parameters.reboot_wait {
            RebootWait::Auto => destinations.is_none(),
            RebootWait::Always => true,
            RebootWait::Never => false,
        };
        if must_wait {
            self.wait_end = now + self.parameters.delete_period();
        }
        for (network, sequence) in destinations.into_iter().flatten() {
            self.table.insert(now, network, Some(sequence));
        }
        self.emit(Effect::Save);
    }

    /// Whether neighbors may still hold routes through this node that it has forgotten.
    pub fn is_waiting(&self, now: Instant) -> bool {
        now < self.wait_end
    }

    pub fn wait_end(&self) -> Instant {
        self.wait_end
    }

    /// Retracts every route. From here on [`persistent_state`](Self::persistent_state) is that of a clean stop.
    pub fn stop(&mut self, now: Instant) {
        for network in self.table.valid_where(|_, _| true) {
            self.invalidate(now, network, "the daemon stops");
            self.errors.tell_everyone(network);
        }
        self.stop_being_gateway(now);
        if !self.errors.is_empty() {
            // The neighbors can drop their routes to this node too.
            self.errors.tell_everyone(self.address().into());
        }
        // There is no time to wait for RERR_RATELIMIT.
        while !self.errors.is_empty() {
            self.send_next_route_error();
        }
        // A stop during the wait knows no more than the crash before it.
        self.stopped_cleanly = !self.is_waiting(now);
        self.emit(Effect::Save);
    }

    pub fn persistent_state(&self) -> PersistentState {
        let numbers = if self.stopped_cleanly { self.own.current } else { self.own.reserved() };
        let known =
            self.table.iter().filter_map(|(network, route)| Some((network, route.sequence?)));
        PersistentState {
            sequence: numbers.sequence,
            request_id: numbers.request_id,
            destinations: self.stopped_cleanly.then(|| known.collect()),
        }
    }

    pub(super) fn save_numbers_if_due(&mut self, now: Instant) {
        if self.own.renew(now) {
            self.emit(Effect::Save);
        }
    }
}
