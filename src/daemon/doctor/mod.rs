//! The checks of `aodvctl doctor`.
//!
//! A running daemon makes them itself, since it has the privileges, the namespace and the config
//! that count. Otherwise `aodvctl` makes them in its place. They change nothing.

mod interface;

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::{AccessFlags, User, access};

use super::event_loop::Daemon;

use super::desired::DesiredState;
use super::radios::Radios;
use super::{runtime, state_file};
use crate::config::{Arguments, Config};
use crate::control::{Check, ClientError, Outcome};
use crate::linux::netlink::{Netlink, Snapshot};
use crate::linux::sysctl::{self, Setting};
use crate::linux::tun::Tun;
use crate::linux::udp::AodvSocket;
use crate::linux::{SystemError, privileges};

/// Whom the packaged service runs as.
const SERVICE_USER: &str = "aodvd";
/// A neighbor that was heard within this many seconds is in range.
const RECENTLY_S: f64 = 10.0;

#[derive(Default)]
struct Checks(Vec<Check>);

impl Checks {
    fn pass(&mut self, check: &str, detail: impl Display) {
        let (check, detail) = (check.into(), detail.to_string());
        self.0.push(Check { check, outcome: Outcome::Ok, detail, remedy: None });
    }

    fn warn(&mut self, check: &str, trouble: impl Display) {
        self.add(check, Outcome::Warning, trouble);
    }

    fn fail(&mut self, check: &str, trouble: impl Display) {
        self.add(check, Outcome::Failure, trouble);
    }

    /// `trouble` is worded as all of the daemon's errors are: the problem, `; `, the remedy.
    fn add(&mut self, check: &str, outcome: Outcome, trouble: impl Display) {
        let trouble = trouble.to_string();
        let (detail, remedy) = trouble
            .split_once("; ")
            .map_or((&*trouble, None), |(detail, remedy)| (detail, Some(remedy.into())));
        self.0.push(Check { check: check.into(), outcome, detail: detail.into(), remedy });
    }

    fn require(&mut self, check: &str, result: Result<(), impl Display>, detail: impl Display) {
        match result {
            Ok(()) => self.pass(check, detail),
            Err(trouble) => self.fail(check, trouble),
        }
    }
}

impl Daemon {
    /// The function that is returned makes the checks that wait for the radios' drivers.
    pub(super) async fn examine(
        &mut self,
    ) -> Result<Box<dyn FnOnce() -> Vec<Check> + Send>, SystemError> {
        let node = self.describe().await?;
        let status = &node.status;
        let mut checks = Checks::default();
        match status.reboot_wait_s {
            0.0 => checks.pass("daemon", "running"),
            wait => checks.warn(
                "daemon",
                format!("running after an unclean stop; wait {wait:.0} s for it to route"),
            ),
        }
        let on_disk = Config::load(&self.arguments).map(|mut config| {
            config.keep_fixed_keys(&self.config).is_empty() && config == self.config
        });
        match on_disk {
            Ok(false) => {
                checks.warn("config", "the file differs from what is running; run `aodvctl reload`")
            }
            result => checks.require("config", result.map(drop), "valid, and in force"),
        }
        checks.require("capabilities", privileges::check(), "the daemon has all that it needs");
        checks.require(
            "port",
            self.sync_error.as_ref().map_or(Ok(()), Err),
            "the daemon's sockets are open",
        );
        let directory = state_file::directory(&self.config);
        match self.state.failing {
            true => checks.warn(
                "state",
                format!(
                    "cannot write to {}; free some space, or make it writable",
                    directory.display()
                ),
            ),
            false => checks.pass("state", format_args!("saved in {}", directory.display())),
        }

        let kernel = match self.host.netlink.snapshot().await {
            Ok(kernel) => kernel,
            Err(error) => {
                checks.fail("interface", error);
                return Ok(Box::new(|| checks.0));
            }
        };
        let wanted = self.host.desired.sysctls(&self.config, &kernel, self.host.tun.index());
        check_sysctls(&mut checks, &wanted, &kernel, true);
        check_keys(&mut checks, &self.host.desired, &self.config, true);
        let live = interface::Live {
            hearing: self.host.radios.hearing(),
            has_overheard: status.overhearing,
            with_neighbors: (node.neighbors.iter())
                .filter(|neighbor| neighbor.last_heard_s < RECENTLY_S)
                .filter_map(|neighbor| neighbor.interface.clone())
                .collect(),
        };
        let (desired, config) = (self.host.desired.clone(), self.config.clone());
        Ok(Box::new(move || {
            interface::examine(&mut checks, &desired, &config, &kernel, Some(&live));
            checks.0
        }))
    }
}

/// Whether a daemon with these arguments would work here. `absence` is why none answered.
pub fn examine_without_daemon(arguments: &Arguments, absence: ClientError) -> Vec<Check> {
    let mut checks = Checks::default();
    checks.warn("daemon", absence);
    let config = Config::load(arguments);
    checks.require("config", config.as_ref().map(drop), "valid");

    let is_privileged = privileges::check();
    match &is_privileged {
        Ok(()) => checks.pass("capabilities", "this user has all that aodvd needs"),
        Err(trouble) => checks.warn("capabilities", format!("{trouble}, as its systemd unit does")),
    }
    checks.require(
        "tun",
        Tun::check_free().and_then(|()| Tun::check_available()),
        "/dev/net/tun can be opened",
    );
    match AodvSocket::check_port() {
        Err(trouble) if is_privileged.is_err() => checks.warn("port", trouble),
        result => checks.require("port", result, "free"),
    }

    let Ok(config) = config else { return checks.0 };
    let read_kernel = async { Netlink::connect()?.snapshot().await };
    match runtime().and_then(|runtime| runtime.block_on(read_kernel)) {
        Ok(mut kernel) => {
            if let Err(error) = Radios::new().survey(&config, &mut kernel.links) {
                checks.fail("interface", error);
            }
            let mut desired =
                DesiredState::new(&config, &kernel.links, None, &DesiredState::default());
            desired.choose_gateway_role(config.gateway, &kernel);
            check_keys(&mut checks, &desired, &config, false);
            if is_privileged.is_ok() {
                // No link has the last index, so the TUN device's settings drop out.
                let wanted = desired.sysctls(&config, &kernel, u32::MAX);
                check_sysctls(&mut checks, &wanted, &kernel, false);
            }
            interface::examine(&mut checks, &desired, &config, &kernel, None);
        }
        Err(error) => checks.fail("interface", error),
    }
    checks.0
}

/// Loading the config has already refused an identity that is damaged, or open to others.
fn check_keys(checks: &mut Checks, desired: &DesiredState, config: &Config, is_running: bool) {
    let Some(path) = config.identity_file() else {
        return checks.pass("keys", "none, since the mesh is open");
    };
    let shown = path.display();
    checks.require(
        "keys",
        desired.check_identity(config),
        format_args!("{shown} is a valid identity"),
    );
    if !is_running
        && let (Ok(Some(service)), Ok(file)) = (User::from_name(SERVICE_USER), path.metadata())
        && file.uid() != service.uid.as_raw()
    {
        let trouble =
            format!("aodvd.service cannot read {shown}; run `chown {SERVICE_USER} {shown}`");
        checks.warn("keys", trouble);
    }
}

fn check_sysctls(checks: &mut Checks, wanted: &[Setting], kernel: &Snapshot, is_running: bool) {
    let found_before = checks.0.len();
    let differing = |setting: &Setting| {
        let value = setting.read(&kernel.links).filter(|value| *value != setting.value)?;
        Some((setting.path(&kernel.links)?, value))
    };
    for setting in wanted {
        if let Some((path, value)) = differing(setting)
            && (is_running || access(Path::new(&path), AccessFlags::W_OK).is_err())
        {
            let remedy = format!("write {} to it, or make it writable and reload", setting.value);
            checks.fail("sysctls", format!("{path} is {value}; {remedy}"));
        }
    }
    // The daemon leaves these alone, because they protect the other interfaces too.
    for name in ["arp_filter", "arp_ignore"] {
        if let Some((path, value)) = differing(&Setting::new(sysctl::ALL, name, 0)) {
            let trouble = format!(
                "{path} is {value}, which can leave neighbors' ARP unanswered; set it to 0, and raise it on the other interfaces"
            );
            checks.warn("sysctls", trouble);
        }
    }
    if checks.0.len() == found_before {
        checks.pass(
            "sysctls",
            if is_running { "as routing needs them" } else { "right, or can be set" },
        );
    }
}
