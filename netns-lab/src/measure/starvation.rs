//! Notices when the machine was too busy for a run's figures to mean anything.
//!
//! The nodes run in real time. One that waits for the processor looks to its neighbors like a
//! slow or broken link.

use std::collections::HashMap;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::mesh::Lag;

const NAP: Duration = Duration::from_millis(20);

/// About the time in which a silent link counts as broken.
const LONGEST_HARMLESS_STALL: Duration = Duration::from_millis(200);
/// One stall spoils a short run, but cannot move the figures of a long one.
const MOST_HARMLESS_STALLING: f64 = 0.002;
const MOST_HARMLESS_LAGGING: f64 = 0.005;
const MOST_HARMLESS_WAITING: f64 = 0.1;

/// How well the machine kept up.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Load {
    /// The most that a sleeping thread woke late.
    pub longest_stall_ms: f64,
    /// The share of the run that passed in stalls long enough to break a link.
    pub stalled: f64,
    /// The share of the run for which the worst-off router was ready to run but had to wait.
    pub router_waiting: f64,
    /// Frames that the kernel dropped for want of time, anywhere on the machine.
    pub backlog_drops: u64,
    /// How often the neighbor tables, which all namespaces share, were full.
    pub neighbor_overflows: u64,
    /// The most that the radio channel fell behind the wall clock.
    pub longest_lag_ms: f64,
    /// The share of the run for which it was behind by enough to do harm.
    pub lagged: f64,
}

impl Load {
    /// In lock-step, time waits for whoever has no core.
    pub fn in_lock_step(self) -> Self {
        Self { longest_stall_ms: 0.0, stalled: 0.0, router_waiting: 0.0, ..self }
    }

    /// Why the run should not be trusted, if so.
    pub fn complaint(&self) -> Option<String> {
        if self.neighbor_overflows > 0 {
            let remedy = "raise net.ipv4.neigh.default.gc_thresh2 and 3, and those of ipv6";
            return Some(format!("too starved to trust: the neighbor table was full; {remedy}"));
        }
        if self.lagged > MOST_HARMLESS_LAGGING {
            return Some(format!(
                "too starved to trust: the radio channel lagged by up to {:.0} ms; run it in \
                 lock-step with --time-scale, or stop other work",
                self.longest_lag_ms
            ));
        }
        let symptom = if self.stalled > MOST_HARMLESS_STALLING {
            format!("the machine stalled for {:.0} ms", self.longest_stall_ms)
        } else if self.router_waiting > MOST_HARMLESS_WAITING {
            format!("a router waited for a core {:.0}% of the time", self.router_waiting * 100.0)
        } else if self.backlog_drops > 0 {
            format!("the kernel's backlog dropped {} frames", self.backlog_drops)
        } else {
            return None;
        };
        Some(format!("too starved to trust: {symptom}; lower --jobs, or stop other work"))
    }
}

pub struct Gauge {
    begin: Instant,
    stop: Sender<()>,
    sleeper: JoinHandle<(Duration, Duration)>,
    waited: HashMap<u32, Duration>,
    backlog_drops: u64,
    neighbor_overflows: u64,
}

impl Gauge {
    pub fn start(routers: &[u32]) -> Self {
        let (stop, stopped) = mpsc::channel();
        let sleeper = thread::spawn(move || {
            let (mut longest, mut total, mut woke) =
                (Duration::ZERO, Duration::ZERO, Instant::now());
            while stopped.recv_timeout(NAP) == Err(RecvTimeoutError::Timeout) {
                let slept = std::mem::replace(&mut woke, Instant::now()).elapsed();
                let stall = slept.saturating_sub(NAP);
                longest = longest.max(stall);
                if stall > LONGEST_HARMLESS_STALL {
                    total += stall;
                }
            }
            (longest, total)
        });
        let waited = routers.iter().filter_map(|&id| Some((id, time_waited(id)?))).collect();
        Self {
            begin: Instant::now(),
            stop,
            sleeper,
            waited,
            backlog_drops: backlog_drops(),
            neighbor_overflows: neighbor_overflows(),
        }
    }

    pub fn finish(self, lag: Lag) -> Load {
        drop(self.stop);
        let (stall, stalled) = self.sleeper.join().expect("the sleeper does not panic");
        let waits =
            self.waited.iter().filter_map(|(&id, &then)| time_waited(id)?.checked_sub(then));
        let length = self.begin.elapsed();
        Load {
            longest_lag_ms: lag.longest.as_secs_f64() * 1e3,
            lagged: lag.behind.div_duration_f64(length),
            longest_stall_ms: stall.as_secs_f64() * 1e3,
            stalled: stalled.div_duration_f64(length),
            router_waiting: waits.max().unwrap_or_default().div_duration_f64(self.begin.elapsed()),
            backlog_drops: backlog_drops().saturating_sub(self.backlog_drops),
            neighbor_overflows: neighbor_overflows().saturating_sub(self.neighbor_overflows),
        }
    }
}

/// A process's time on the run queue, where the kernel keeps count.
fn time_waited(process: u32) -> Option<Duration> {
    let statistics = std::fs::read_to_string(format!("/proc/{process}/schedstat")).ok()?;
    Some(Duration::from_nanos(statistics.split(' ').nth(1)?.parse().ok()?))
}

fn backlog_drops() -> u64 {
    column_sum("/proc/net/softnet_stat", 1)
}

fn neighbor_overflows() -> u64 {
    const TABLE_FULLS: usize = 12;
    column_sum("/proc/net/stat/arp_cache", TABLE_FULLS)
        + column_sum("/proc/net/stat/ndisc_cache", TABLE_FULLS)
}

/// Adds up a hexadecimal counter that has a line for each core.
fn column_sum(file: &str, column: usize) -> u64 {
    let statistics = std::fs::read_to_string(file).unwrap_or_default();
    let of_core = |line: &str| u64::from_str_radix(line.split_whitespace().nth(column)?, 16).ok();
    statistics.lines().filter_map(of_core).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_symptom_alone_spoils_a_run() {
        let calm = Load { longest_stall_ms: 20.0, router_waiting: 0.01, ..Load::default() };
        assert_eq!(calm.complaint(), None);
        for (load, symptom) in [
            (Load { longest_stall_ms: 900.0, stalled: 0.09, ..calm }, "stalled for 900 ms"),
            (Load { router_waiting: 0.3, ..calm }, "30% of the time"),
            (Load { longest_lag_ms: 300.0, lagged: 0.02, ..calm }, "lagged by up to 300 ms"),
            (Load { backlog_drops: 4, ..calm }, "dropped 4 frames"),
            (Load { neighbor_overflows: 1, ..calm }, "gc_thresh"),
        ] {
            assert!(load.complaint().unwrap().contains(symptom));
        }
    }
}
