//! Tells systemd how the daemon is doing. Without systemd, none of this runs.

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::debug;

use super::BUG_REMEDY;
use super::event_loop::Daemon;
use crate::linux::SystemError;
use crate::node::report::Snapshot;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

impl Daemon {
    /// Runs in the routing task and calls on every other, so a hang anywhere starves the watchdog.
    pub(super) async fn report_health(&mut self) -> Result<(), SystemError> {
        if std::env::var_os("NOTIFY_SOCKET").is_none() {
            self.report_at = None;
            return Ok(());
        }
        let snapshot = self.describe().await?;
        if !self.workers.are_alive() {
            return Err(SystemError::new("a task died", BUG_REMEDY));
        }
        notify(&[
            NotifyState::Ready,
            NotifyState::Watchdog,
            NotifyState::Status(&self.status_line(&snapshot)),
        ]);
        let pause = sd_notify::watchdog_enabled()
            .map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3));
        self.report_at = Some(self.now() + pause);
        Ok(())
    }

    fn status_line(&self, Snapshot { status, routes, blacklist, .. }: &Snapshot) -> String {
        let Some(address) = status.address else {
            let plan = &self.host.plan;
            let trouble =
                plan.interfaces.iter().find_map(|interface| interface.trouble(plan.prefix));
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
}

pub(super) fn report_stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        debug!("cannot notify systemd: {error}");
    }
}
