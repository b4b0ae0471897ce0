//! One budget for the time that this node's own frames hold the channel.
//!
//! Few radios tell at what rate a frame went, so every frame is priced as on the slowest channel
//! that a mesh runs on: 802.11b, with broadcasts at 1 Mbit/s and unicasts at 2.

use std::time::Duration;

use crate::support::{Fading, Instant};

/// What an AODV message grows by on its way into a frame.
pub const IP_AND_UDP_HEADERS: usize = 28;
/// The most airtime that can be saved up.
const SAVINGS: Duration = Duration::from_secs(1);
/// How much of them others can make this node spend.
const ON_DEMAND_LIMIT: Duration = Duration::from_millis(350);
const PREAMBLE_US: u64 = 192;
const ACKNOWLEDGMENT_US: u64 = 314;
/// The 802.11 header, LLC and the checksum.
const FRAMING: u64 = 36;
/// The share of the air that others' broadcasts take when floods are about to crowd out data.
const CROWDED: f32 = 0.08;

/// For a packet of this length, with its IP header.
pub fn broadcast_time(length: usize) -> Duration {
    Duration::from_micros(PREAMBLE_US + (length as u64 + FRAMING) * 8)
}

pub fn unicast_time(length: usize) -> Duration {
    Duration::from_micros(PREAMBLE_US + (length as u64 + FRAMING) * 4 + ACKNOWLEDGMENT_US)
}

/// As the savings run out, these stop in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// Measuring links, and looking for a better route than one that works.
    Upkeep,
    /// Tests of a relay, and audits.
    Test,
    /// Discoveries for addresses that have never answered.
    Discovery,
    /// The one-hop requests that show whether a reply was forged.
    Probe,
    /// Link checks, discoveries for known destinations, and sending again what was lost.
    Repair,
}

impl Priority {
    /// How much of the savings may be gone.
    fn limit(self) -> Duration {
        SAVINGS.mul_f32(match self {
            Self::Upkeep => 0.3,
            Self::Test => 0.6,
            Self::Discovery => 0.75,
            Self::Probe => 0.9,
            Self::Repair => 1.0,
        })
    }
}

pub struct Airtime {
    /// The share of time that is earned.
    share: f64,
    /// When all that was spent will have been earned again.
    repaid_at: Instant,
    /// In seconds: others' broadcasts, and the data that this node sent and received.
    broadcasts: Fading<1000>,
    data: Fading<250>,
}

impl Airtime {
    pub(super) fn new(share: f64) -> Self {
        let (repaid_at, broadcasts, data) = Default::default();
        Self { share, repaid_at, broadcasts, data }
    }

    pub(super) fn set_share(&mut self, share: f64) {
        self.share = share;
    }

    /// From when on a frame of this priority may be sent.
    pub fn free_at(&self, priority: Priority) -> Instant {
        self.repaid_at.minus(self.earning_time(priority.limit()))
    }

    /// From when on a run of test frames that cannot be interrupted may begin.
    pub fn free_for_test_at(&self, airtime: Duration) -> Instant {
        let limit = Priority::Test.limit().saturating_sub(airtime).max(ON_DEMAND_LIMIT);
        self.repaid_at.minus(self.earning_time(limit))
    }

    pub fn allows(&self, now: Instant, priority: Priority) -> bool {
        self.free_at(priority) <= now && (priority > Priority::Upkeep || !self.is_crowded(now))
    }

    pub fn spend(&mut self, now: Instant, airtime: Duration) {
        self.repaid_at = self.repaid_at.max(now) + self.earning_time(airtime);
    }

    /// For what others can make this node send. It crowds out upkeep and nothing else, or a stream
    /// of questions would switch the defenses off.
    pub fn spend_on_demand(&mut self, now: Instant, airtime: Duration) {
        let before = self.repaid_at;
        self.spend(now, airtime);
        let most = now + self.earning_time(ON_DEMAND_LIMIT);
        self.repaid_at = self.repaid_at.min(most).max(before);
    }

    pub fn hear_broadcast(&mut self, now: Instant, length: usize) {
        self.broadcasts.add(now, broadcast_time(length).as_secs_f32());
    }

    pub(super) fn carry_data(&mut self, now: Instant, length: usize) {
        self.data.add(now, unicast_time(length).as_secs_f32());
    }

    pub fn is_crowded(&self, now: Instant) -> bool {
        self.crowding(now) > CROWDED
    }

    /// The share of the time that others' broadcasts take.
    pub(super) fn crowding(&self, now: Instant) -> f32 {
        self.broadcasts.rate(now)
    }

    /// The share of broadcasts that may be lost to nodes that the sender cannot hear. This node's
    /// data goes on through such nodes, and they repeat the broadcasts that it hears.
    pub(super) fn collisions(&self, now: Instant) -> f32 {
        (1.5 * self.load(now) + 2.0 * self.crowding(now)).min(0.6)
    }

    /// The share of the slowest channel's time that this node's data would take.
    pub fn load(&self, now: Instant) -> f32 {
        self.data.rate(now)
    }

    fn earning_time(&self, airtime: Duration) -> Duration {
        airtime.div_f64(self.share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: Duration = Duration::from_millis(2);

    fn every_millisecond(seconds: u64) -> impl Iterator<Item = Instant> {
        (0..seconds * 1000).map(|ms| Instant::ORIGIN + Duration::from_millis(ms))
    }

    #[test]
    fn greedy_sender_gets_its_savings_and_its_share_and_leaves_room_for_what_matters_more() {
        let (mut airtime, mut spent) = (Airtime::new(0.05), Duration::ZERO);
        for now in every_millisecond(100) {
            if airtime.allows(now, Priority::Test) {
                airtime.spend(now, FRAME);
                spent += FRAME;
            }
            assert!(airtime.allows(now, Priority::Discovery));
        }
        assert!(spent.abs_diff(Duration::from_millis(600 + 5000)) <= 2 * FRAME, "{spent:?}");
    }

    #[test]
    fn answers_stop_upkeep_and_never_a_test() {
        let mut airtime = Airtime::new(0.05);
        for now in every_millisecond(10) {
            airtime.spend_on_demand(now, FRAME);
            assert!(airtime.allows(now, Priority::Test));
        }
        assert!(!airtime.allows(Instant::ORIGIN + Duration::from_secs(10), Priority::Upkeep));
    }
}
