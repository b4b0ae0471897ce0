//! A thread that does something again and again during a run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::stage::Clock;

/// Dropping it waits for the round under way.
pub struct Poller {
    is_stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Poller {
    pub fn start(clock: &Clock, pause: Duration, round: impl Fn(&Clock) + Send + 'static) -> Self {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let (flag, clock) = (is_stopped.clone(), clock.clone());
        let thread = thread::spawn(move || {
            while clock.sleep(pause, || flag.load(Ordering::Relaxed)) {
                round(&clock);
            }
        });
        Self { is_stopped, thread: Some(thread) }
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
