//! The log: journald's own protocol under systemd, else lines on standard error.

use std::sync::atomic::{AtomicUsize, Ordering};

use tracing::Level;
use tracing_journald::{Priority, PriorityMappings};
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
    let journal = journal();
    // A closed standard error must not end the daemon, as reporting the failure on it would.
    let lines = journal.is_none().then(|| {
        tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false)
    });
    // A program that embeds the daemon may have a subscriber of its own.
    let _ = tracing_subscriber::registry().with(journal).with(lines).with(filter).try_init();
}

pub(super) fn set_level(level: LogLevel) {
    LEVEL.store(level as usize, Ordering::Relaxed);
    // Each log statement remembers whether it is enabled.
    tracing::callsite::rebuild_interest_cache();
}

/// Children inherit `JOURNAL_STREAM`, so it counts only if it names our own standard error.
fn journal() -> Option<tracing_journald::Layer> {
    let stderr = nix::sys::stat::fstat(std::io::stderr()).ok()?;
    if std::env::var("JOURNAL_STREAM").ok()? != format!("{}:{}", stderr.st_dev, stderr.st_ino) {
        return None;
    }
    let priorities = PriorityMappings {
        info: Priority::Informational,
        debug: Priority::Debug,
        ..PriorityMappings::new()
    };
    Some(
        tracing_journald::layer()
            .ok()?
            .with_field_prefix(Some("AODV".into()))
            .with_priority_mappings(priorities),
    )
}
