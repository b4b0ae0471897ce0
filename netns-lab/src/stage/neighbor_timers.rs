//! The kernel's clock cannot follow a channel in lock-step, so its timers for ARP and neighbor
//! discovery are set to what their usual lengths come to at the run's present pace.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::mesh::{INTERFACE, Mesh};

/// Sysctls, with their defaults.
const TIMERS: [(&str, f64); 4] = [
    ("retrans_time_ms", 1000.0),
    ("base_reachable_time_ms", 30_000.0),
    ("delay_first_probe_time", 5.0),
    ("locktime", 100.0),
];

/// The pace is measured over this much of the run's time.
const WINDOW: Duration = Duration::from_secs(1);
const CHANGE_WORTH_FOLLOWING: f64 = 0.25;

pub struct NeighborTimers {
    sysctls: Vec<(File, f64)>,
    /// Seconds on the wall clock for each of the run's.
    pace: f64,
    window: (Instant, Duration),
}

impl NeighborTimers {
    pub fn open(mesh: &Mesh, pace: f64) -> Result<Self> {
        let mut sysctls = Vec::new();
        for node in mesh.nodes() {
            node.enter(|| {
                for (family, (timer, usual)) in TIMERS.iter().flat_map(|one| [(4, one), (6, one)]) {
                    let path = format!("/proc/sys/net/ipv{family}/neigh/{INTERFACE}/{timer}");
                    // The kernel may have no IPv6.
                    sysctls.extend(
                        OpenOptions::new().write(true).open(path).map(|file| (file, *usual)),
                    );
                }
            });
        }
        let mut timers = Self { sysctls, pace, window: (Instant::now(), Duration::ZERO) };
        timers.set(pace).map(|()| timers)
    }

    pub fn follow(&mut self, time: Duration) -> Result<()> {
        let (wall, then) = self.window;
        if time < then + WINDOW {
            return Ok(());
        }
        self.window = (Instant::now(), time);
        let pace = wall.elapsed().div_duration_f64(time - then);
        if (pace / self.pace).ln().abs() > CHANGE_WORTH_FOLLOWING { self.set(pace) } else { Ok(()) }
    }

    fn set(&mut self, pace: f64) -> Result<()> {
        self.pace = pace;
        self.sysctls.iter().try_for_each(|(file, usual)| {
            let value = (usual * pace).ceil().to_string();
            file.write_all_at(value.as_bytes(), 0).context("cannot set a neighbor timer")
        })
    }
}
