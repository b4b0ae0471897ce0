//! Whether this node's qdiscs lose packets. A capture sees only those that leave them.
//!
//! They are read when a watchdog's question or answer arrives, and so cost nothing otherwise.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::linux::netlink::Queue;
use crate::node::Input;
use crate::support::Instant;
use crate::wire::audit::Receipts;
use crate::wire::private::Content;

/// So that a flood of questions causes no flood of readings.
pub(super) const LEAST_SPACING: Duration = Duration::from_millis(50);
/// The rounds of a forwarding test are closer than this. After a longer pause the drops may be
/// old, and the reading is only the base for the next.
pub(super) const MOST_SPACING: Duration = Duration::from_secs(5);
/// Any busy radio has this many packets queued, and losing so few in a test convicts nobody.
pub(super) const HARMLESS_BACKLOG: u32 = 2;

#[derive(Default)]
pub(super) struct Queues {
    read_at: Option<Instant>,
    /// By interface index.
    dropped: BTreeMap<u32, u32>,
}

/// Whether the node must know of congestion before it is given this.
pub(super) fn needs_reading(input: &Input) -> bool {
    let (Input::EndToEnd { bytes, .. } | Input::Datagram { bytes, .. }) = input else {
        return false;
    };
    bytes.first() == Some(&Receipts::TYPE)
}

impl Queues {
    pub(super) fn are_due(&self, now: Instant) -> bool {
        self.read_at.is_none_or(|at| now - at >= LEAST_SPACING)
    }

    /// Returns whether any has dropped a packet since the last reading, or holds some back.
    pub(super) fn handle_reading(&mut self, now: Instant, queues: &[Queue]) -> bool {
        let is_recent = self.read_at.replace(now).is_some_and(|at| now - at < MOST_SPACING);
        let dropped = queues.iter().map(|queue| (queue.interface, queue.dropped)).collect();
        let before = std::mem::replace(&mut self.dropped, dropped);
        is_recent && before != self.dropped
            || queues.iter().any(|queue| queue.waiting > HARMLESS_BACKLOG)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fresh_drops_and_a_backlog_are_congestion_and_drops_of_unknown_age_are_not() {
        let mut queues = Queues::default();
        let mut read = |second, dropped, waiting| {
            let now = Instant::ORIGIN + Duration::from_secs(second);
            queues.handle_reading(now, &[Queue { interface: 2, dropped, waiting }])
        };
        assert!(!read(0, 70, 0));
        assert!(read(1, 71, 0));
        assert!(!read(2, 71, 2));
        assert!(read(3, 71, 3));
        assert!(!read(60, 99, 0));
    }
}
