//! Log lines on standard error, at a level that a reload can change.

use std::sync::atomic::{AtomicUsize, Ordering};

use tracing::Level;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::LogLevel;

/// In the order of [`LogLevel`].
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

static LEVEL: AtomicUsize = AtomicUsize::new(LogLevel::Info as usize);

pub(super) fn start(level: LogLevel) {
    set_level(level);
    let filter = filter_fn(|metadata| *metadata.level() <= LEVELS[LEVEL.load(Ordering::Relaxed)]);
    // A closed standard error must not end the daemon, as reporting the failure on it would.
    let lines = tracing_subscriber::fmt()
        .with_max_level(Level::TRACE)
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    // A program that embeds the daemon may have a subscriber of its own.
    let _ = lines.finish().with(filter).try_init();
}

pub(super) fn set_level(level: LogLevel) {
    LEVEL.store(level as usize, Ordering::Relaxed);
    // Each log statement remembers whether it is enabled.
    tracing::callsite::rebuild_interest_cache();
}
