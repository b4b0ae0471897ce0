//! Tells systemd how the daemon is doing. Without systemd, none of this runs.

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::debug;

use super::desired::DesiredState;
use crate::node::report::Snapshot;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

pub(super) fn is_present() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// Feeds systemd's watchdog. Returns how soon that is due again.
pub(super) fn report_health(snapshot: &Snapshot, desired: &DesiredState) -> Duration {
    let status = status_line(snapshot, desired);
    notify(&[NotifyState::Ready, NotifyState::Watchdog, NotifyState::Status(&status)]);
    sd_notify::watchdog_enabled().map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3))
}

fn status_line(
    Snapshot { status, routes, blacklist, .. }: &Snapshot,
    desired: &DesiredState,
) -> String {
    let Some(address) = status.address else {
        let trouble =
            desired.interfaces.iter().find_map(|interface| interface.trouble(desired.prefix));
        return trouble.map_or("no interface is up".into(), |trouble| trouble.to_string());
    };
    if status.reboot_wait_s > 0.0 {
        return format!(
            "{address} waits another {:.0} s after an unclean stop",
            status.reboot_wait_s
        );
    }
    let routes = routes.iter().filter(|route| route.valid).count();
    format!(
        "routing as {address} on {}; routes: {routes}, blacklisted: {}",
        status.interfaces.join(", "),
        blacklist.len()
    )
}

pub(super) fn report_stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        debug!("cannot notify systemd: {error}");
    }
}
