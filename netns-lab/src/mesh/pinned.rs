//! In lock-step all of a run shares one core, on which the channel has the lowest priority. So time
//! moves on only when no router and no thread of the lab has anything to do.

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, gettid};

use super::run_tool;

/// `ROUTER_PRIORITY` in `radio/clock.h`.
const PRIORITY: u8 = 2;

/// Keeps a thread on a core while it lasts. The threads that it starts meanwhile stay there.
pub struct Pinned {
    thread: Pid,
    before: CpuSet,
}

impl Pinned {
    /// For the calling thread.
    pub fn to(core: usize) -> Result<Self> {
        let (thread, mut cores) = (gettid(), CpuSet::new());
        let before = sched_getaffinity(thread)?;
        cores.set(core)?;
        sched_setaffinity(thread, &cores)?;
        // Where real-time priorities are not allowed, the channel takes the idle priority.
        let _ = run_tool(&format!("chrt --rr --pid {PRIORITY} {thread}"), "");
        Ok(Self { thread, before })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = run_tool(&format!("chrt --other --pid 0 {}", self.thread), "");
        let _ = sched_setaffinity(self.thread, &self.before);
    }
}
