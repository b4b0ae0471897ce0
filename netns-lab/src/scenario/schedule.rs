//! What a flow sends, and when.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Udp,
    /// Each datagram counts once its response of this many bytes is back.
    Request {
        response: usize,
    },
    /// One connection, which sends as fast as it can until it has sent `bytes` or the flow stops.
    Tcp {
        bytes: Option<u64>,
    },
}

/// One flow.
#[derive(Clone, Debug, PartialEq)]
pub struct FlowPlan {
    pub from: usize,
    pub to: usize,
    pub kind: Kind,
    /// Datagrams a second, at the start.
    pub rate: f64,
    /// Later rates, each with the time in the run from which it holds, in order.
    pub steps: Vec<(Duration, f64)>,
    /// The share of its interval over which each datagram's time is spread.
    pub jitter: f64,
    pub size: usize,
    pub start: Duration,
    pub stop: Option<Duration>,
}

impl FlowPlan {
    /// When the flow ends in a run of this length.
    pub fn end(&self, duration: Duration) -> Duration {
        self.stop.unwrap_or(duration).min(duration)
    }

    /// When each datagram is due. With jitter the flow also has a phase of its own, and each
    /// datagram still leaves within its interval.
    pub fn schedule(&self, duration: Duration, seed: u64) -> Vec<Duration> {
        let mut random = StdRng::seed_from_u64(seed);
        let phase = if self.jitter > 0.0 { random.random::<f64>() } else { 0.0 };
        let stretches = [(self.start, self.rate)].into_iter().chain(self.steps.iter().copied());
        let ends = self.steps.iter().map(|step| step.0).chain([Duration::MAX]);
        let mut times = Vec::new();
        for ((start, rate), end) in stretches.zip(ends) {
            let span = end.min(self.end(duration)).saturating_sub(start).as_secs_f64();
            let slots = (0..).map(|slot: u32| {
                f64::from(slot) + phase * (1.0 - self.jitter) + self.jitter * random.random::<f64>()
            });
            // Rounding must not add a datagram that is due at the very end.
            let due = slots.take_while(|slot| *slot < span * rate - 1e-6);
            times.extend(due.map(|slot| start + Duration::from_secs_f64(slot / rate)));
        }
        times
    }
}
