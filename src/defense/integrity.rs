//! `integrity`: the mismatch counters and the dynamic blacklist of the Enhanced RID-AODV paper
//! (`docs/rid-aodv.md`).
//!
//! The paper compares a hash that anybody can compute anew. Here a mismatch is what another
//! defense has seen a neighbor change. The ledger keeps the blacklist: its entries expire, and the
//! router treats a blacklisted next hop as a broken link.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Context, Defense, Event};
use crate::routing;
use crate::support::{Instant, TimedMap, check_count, check_span, settings};
use crate::trust::{Finding, Severity};

pub const NAME: &str = "integrity";

const MAX_NEIGHBORS: usize = 512;
/// Lost links count toward the estimate of speed for this long.
const CHURN_WINDOW: Duration = Duration::from_secs(20);
/// At a speed of one radio range a second, a node loses about all of its links every second.
const ASSUMED_RANGE_M: f64 = 250.0;
/// A neighbor can cause churn, and must not be able to raise the threshold without bound.
const FASTEST_ESTIMATE_M_S: f64 = 50.0;

settings! {
    pub struct Settings in "defense.integrity" {
        /// The paper's C: the mismatches that a node at rest puts up with.
        pub tolerance: u32 = 5 => check_count(1..=100_000),
        /// A counter starts again this long after its first mismatch, so that rare accidents never
        /// add up.
        #[serde(with = "humantime_serde")]
        pub window: Duration = Duration::from_secs(60) => check_span(),
    }
}

#[derive(Default)]
pub struct Integrity {
    settings: Settings,
    counters: TimedMap<Ipv4Addr, u32, MAX_NEIGHBORS>,
    measured_speed: Option<f64>,
    links_lost: VecDeque<Instant>,
}

impl Integrity {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// In metres a second.
    fn speed(&self, context: &Context) -> f64 {
        self.measured_speed.unwrap_or_else(|| {
            let lost = self.links_lost.iter().filter(|at| context.now - **at < CHURN_WINDOW);
            let share =
                lost.count() as f64 / context.router.neighbors().iter().count().max(1) as f64;
            (share / CHURN_WINDOW.as_secs_f64() * ASSUMED_RANGE_M).min(FASTEST_ESTIMATE_M_S)
        })
    }

    /// Returns the counter, and starts it again, once it is past the threshold of equation 1.
    fn count(&mut self, now: Instant, neighbor: Ipv4Addr, speed: f64) -> Option<u32> {
        self.counters.expire(now);
        let ends = self.counters.deadline_of(&neighbor).unwrap_or(now + self.settings.window);
        let count = self.counters.remove(&neighbor).unwrap_or(0) + 1;
        if f64::from(count) > speed + f64::from(self.settings.tolerance) {
            return Some(count);
        }
        self.counters.insert(neighbor, count, ends);
        None
    }

    fn handle_mismatch(&mut self, context: &mut Context, neighbor: Ipv4Addr, what: &str) {
        let speed = self.speed(context);
        if let Some(count) = self.count(context.now, neighbor, speed) {
            let reason = format!(
                "it changed {count} packets that it passed on, the last of them {what}, which is \
                 more than {} plus this node's speed of {speed:.0} m/s",
                self.settings.tolerance,
            );
            context.report(Finding::new(neighbor, NAME, Severity::Evidence, reason));
        }
    }
}

impl Defense for Integrity {
    fn observe(&mut self, context: &mut Context, event: &Event) {
        match *event {
            Event::Mismatch { neighbor, what } if !context.router.is_blacklisted(neighbor) => {
                self.handle_mismatch(context, neighbor, what);
            }
            Event::Sensed(readings) => self.measured_speed = readings.speed,
            Event::Routing(routing::Event::LinkLost(_)) => {
                if self.links_lost.len() >= MAX_NEIGHBORS {
                    self.links_lost.pop_front();
                }
                self.links_lost.push_back(context.now);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which of a hundred mismatches is the first to convict.
    fn convicting_mismatch(speed: f64, gap: Duration) -> Option<u32> {
        let mut integrity = Integrity::new(Settings::default());
        let neighbor = Ipv4Addr::new(10, 0, 0, 2);
        (1..=100)
            .find(|nth| integrity.count(Instant::ORIGIN + gap * *nth, neighbor, speed).is_some())
    }

    #[test]
    fn threshold_rises_with_speed() {
        let gap = Duration::from_millis(10);
        assert_eq!([0.0, 20.0].map(|speed| convicting_mismatch(speed, gap)), [Some(6), Some(26)]);
    }

    #[test]
    fn rare_mismatches_never_add_up() {
        assert_eq!(convicting_mismatch(0.0, Duration::from_secs(15)), None);
    }
}
