//! What the link and the load can explain of a neighbor's missing forwards.

use std::time::Duration;

use super::Watchdog;
use crate::defense::Context;
use crate::routing::NeighborId;

/// The share of a slow channel's time above which a node's data may fill it, hop by hop.
const HEAVY_LOAD: f32 = 0.15;

#[derive(Clone, Copy, Debug, Default)]
pub struct Circumstances {
    /// The neighbor has been overheard lately.
    pub can_hear: bool,
    /// Packets stand in a queue, the neighbor's or ours.
    pub is_queued: bool,
    /// This node carries enough data to be the cause of that.
    pub is_heavy: bool,
    pub is_link_lossy: bool,
    /// The test of another neighbor is sending its packets.
    pub must_wait: bool,
    /// To the neighbor and back.
    pub round_trip: Duration,
}

impl Circumstances {
    /// The channel has nothing to spare for a test, and any other path would fill up too.
    pub fn is_overloaded(self) -> bool {
        self.is_queued && self.is_heavy
    }
}

impl Watchdog {
    pub(super) fn circumstances(&self, context: &Context, neighbor: NeighborId) -> Circumstances {
        let (now, router, record) = (context.now, context.router, self.records.get(&neighbor));
        let mac = router.neighbors().get(neighbor).and_then(|known| known.mac);
        let echo_trip = record.map(|record| record.echo_trip).filter(|trip| !trip.is_zero());
        Circumstances {
            can_hear: mac.is_some_and(|mac| self.matcher.audible.contains(&mac)),
            is_queued: record.is_some_and(|record| record.has_queue(now))
                || context.log.is_congested(now),
            is_heavy: router.airtime().load(now) > HEAVY_LOAD,
            is_link_lossy: router.is_link_lossy(now, neighbor),
            must_wait: self.tests.values().any(|test| test.is_sending()),
            round_trip: echo_trip.unwrap_or_else(|| router.link_round_trip(now, neighbor)),
        }
    }
}
