//! The time since some beginning, on a mesh's timebase.

use std::time::{Duration, Instant};

use crate::mesh::Timebase;

/// On the wall clock. A channel in lock-step may stand still, and its user must find out why.
const LONGEST_NAP: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub struct Clock {
    pub timebase: Timebase,
    pub begin: Instant,
}

impl Clock {
    /// It shows 0 until `lead` has passed.
    pub fn start(timebase: &Timebase, lead: Duration) -> Self {
        Self { timebase: timebase.clone(), begin: timebase.now() + lead }
    }

    pub fn now(&self) -> Duration {
        self.timebase.now() - self.begin
    }

    /// Returns at `time`, or earlier if that is long in coming.
    pub fn nap_until(&self, time: Duration) {
        let since = Instant::now();
        self.timebase.sleep_until(self.begin + time, || since.elapsed() > LONGEST_NAP);
    }

    /// Says whether `span` passed before the sleep was cancelled.
    pub fn sleep(&self, span: Duration, is_cancelled: impl Fn() -> bool) -> bool {
        self.timebase.sleep_until(self.timebase.now() + span, is_cancelled)
    }
}
