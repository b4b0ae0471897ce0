//! The time of a mesh: the wall clock's, or the radio channel's when that runs in lock-step.

use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, Thread};
use std::time::{Duration, Instant, SystemTime};

/// A sleeper looks this often whether it is cancelled, even if nobody unparks it.
const LONGEST_PARK: Duration = Duration::from_millis(100);

/// By default the wall clock. The instants of two timebases cannot be compared.
#[derive(Clone, Debug, Default)]
pub struct Timebase(Option<Arc<Mutex<Steps>>>);

#[derive(Debug)]
struct Steps {
    now: Instant,
    unix_time: Duration,
    sleepers: Vec<(Instant, Thread)>,
}

impl Timebase {
    /// One that moves only by [`Self::step_to`].
    pub fn stepped(unix_time: Duration) -> Self {
        let steps = Steps { now: Instant::now(), unix_time, sleepers: Vec::new() };
        Self(Some(Arc::new(Mutex::new(steps))))
    }

    pub fn is_wall_clock(&self) -> bool {
        self.0.is_none()
    }

    /// Does nothing to the wall clock.
    pub fn step_to(&self, unix_time: Duration) {
        let Some(mut steps) = self.steps() else { return };
        let now = steps.now + unix_time.saturating_sub(steps.unix_time);
        (steps.now, steps.unix_time) = (now, unix_time);
        steps.sleepers.extract_if(.., |(due, _)| *due <= now).for_each(|(_, one)| one.unpark());
    }

    pub fn now(&self) -> Instant {
        self.steps().map_or_else(Instant::now, |steps| steps.now)
    }

    /// The time by which frames are stamped.
    pub fn unix_time(&self) -> Duration {
        let wall = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.steps().map_or_else(wall, |steps| steps.unix_time)
    }

    /// Says whether the time came before the sleep was cancelled.
    pub fn sleep_until(&self, due: Instant, is_cancelled: impl Fn() -> bool) -> bool {
        if let Some(mut steps) = self.steps().filter(|steps| steps.now < due) {
            steps.sleepers.push((due, thread::current()));
        }
        while !is_cancelled() {
            match due.saturating_duration_since(self.now()) {
                Duration::ZERO => return true,
                left if self.is_wall_clock() => thread::park_timeout(left.min(LONGEST_PARK)),
                _ => thread::park_timeout(LONGEST_PARK),
            }
        }
        false
    }

    fn steps(&self) -> Option<MutexGuard<'_, Steps>> {
        Some(self.0.as_ref()?.lock().expect("nothing panics with the time in hand"))
    }
}
