//! What the routers cost in memory and processor time.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;

/// Memory is read this many times, evenly through a run.
const READINGS: u32 = 10;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Usage {
    /// The mean router's share of one core.
    pub cpu: f64,
    /// The mean router's resident memory at the end.
    pub rss_kb: u64,
    /// The part of that which is not code that the kernel can read again from disk.
    pub anonymous_kb: u64,
    /// The largest router's, after each tenth of the run.
    pub largest_rss_kb: Vec<u64>,
    /// The mean number of entries in an honest daemon's route table at the end.
    pub routes: Option<f64>,
}

pub struct Meter {
    duration: Duration,
    spent: HashMap<u32, Duration>,
    largest_rss_kb: Vec<u64>,
}

impl Meter {
    pub fn start(routers: &[u32], duration: Duration) -> Self {
        let spent = routers.iter().map(|&id| (id, processor_time(id))).collect();
        Self { duration, spent, largest_rss_kb: Vec::new() }
    }

    /// Takes the readings that are due at this `time` of the run.
    pub fn read(&mut self, time: Duration, routers: impl Fn() -> Vec<u32>) {
        let due = (time.div_duration_f64(self.duration).min(1.0) * f64::from(READINGS)) as usize;
        if self.largest_rss_kb.len() < due {
            let largest = routers().into_iter().map(resident_kb).max();
            self.largest_rss_kb.resize(due, largest.unwrap_or(0));
        }
    }

    pub fn finish(self, routers: &[u32], routes: Option<f64>, passed: Duration) -> Usage {
        let before = |id| self.spent.get(id).copied().unwrap_or_default();
        let spent: Duration =
            routers.iter().map(|id| processor_time(*id).saturating_sub(before(id))).sum();
        let count = routers.len().max(1);
        Usage {
            cpu: spent.div_duration_f64(passed) / count as f64,
            rss_kb: routers.iter().copied().map(resident_kb).sum::<u64>() / count as u64,
            anonymous_kb: routers.iter().map(|id| memory_kb(*id, "RssAnon:")).sum::<u64>()
                / count as u64,
            largest_rss_kb: self.largest_rss_kb,
            routes,
        }
    }
}

/// 0 for a process that is gone.
pub fn resident_kb(process: u32) -> u64 {
    memory_kb(process, "VmRSS:")
}

fn memory_kb(process: u32, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix(field));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok()).unwrap_or(0)
}

/// Of all its threads.
pub fn processor_time(process: u32) -> Duration {
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten();
    let of_thread = |thread: std::fs::DirEntry| {
        let statistics = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        statistics.split(' ').next()?.parse().ok().map(Duration::from_nanos)
    };
    threads.flatten().filter_map(of_thread).sum()
}
