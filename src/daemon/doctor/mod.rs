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
use super::host::{self, NETLINK_REMEDY};
use super::plan::Plan;
use super::radios::Radios;
use super::state_file;
use crate::config::{Arguments, Config};
use crate::control::{Check, Outcome};
use crate::linux::netlink::{Netlink, Snapshot};
use crate::linux::sysctl::{self, Setting};
use crate::linux::tun::Tun;
use crate::linux::udp::AodvSocket;
use crate::linux::{Context, SystemError, privileges};

/// Whom the packaged service runs as.
const SERVICE_USER: &str = "aodvd";
/// A neighbor that was heard within this many seconds is in range.
const RECENTLY_S: f64 = 10.0;

#[derive(Default)]
struct Findings(Vec<Check>);

impl Findings {
    fn pass(&mut self, check: &str, detail: impl Display) {
        self.0.push(Check {
            check: check.into(),
            outcome: Outcome::Ok,
            detail: detail.to_string(),
            remedy: None,
        });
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
            Err(trouble) => self.add(check, Outcome::Failure, trouble),
        }
    }
}

/// A running daemon's checks, of which those that wait for the radios' drivers are yet to be made.
pub(super) struct Examination {
    findings: Findings,
    interfaces: Option<(Plan, Config, Snapshot, interface::Live)>,
}

impl Examination {
    pub(super) fn finish(mut self) -> Vec<Check> {
        if let Some((plan, config, kernel, live)) = &self.interfaces {
            interface::examine(&mut self.findings, plan, config, kernel, Some(live));
        }
        self.findings.0
    }
}

impl Daemon {
    pub(super) async fn examine(&mut self) -> Result<Examination, SystemError> {
        let node = self.describe().await?;
        let status = &node.status;
        let mut findings = Findings::default();
        match status.reboot_wait_s {
            0.0 => findings.pass("daemon", "running"),
            wait => findings.add(
                "daemon",
                Outcome::Warning,
                format!("running after an unclean stop; wait {wait:.0} s for it to route"),
            ),
        }
        let on_disk = Config::load(&self.arguments).map(|mut config| {
            config.keep_fixed_keys(&self.config).is_empty() && config == self.config
        });
        match on_disk {
            Ok(false) => findings.add(
                "config",
                Outcome::Warning,
                "the file differs from what is running; run `aodvctl reload`",
            ),
            result => findings.require("config", result.map(drop), "valid, and in force"),
        }
        findings.require("capabilities", privileges::check(), "the daemon has all that it needs");
        findings.require(
            "port",
            self.sync_error.as_ref().map_or(Ok(()), Err),
            "the daemon's sockets are open",
        );
        let directory = state_file::directory(&self.config);
        match self.state.is_failing() {
            true => findings.add(
                "state",
                Outcome::Warning,
                format!(
                    "cannot write to {}; free some space, or make it writable",
                    directory.display()
                ),
            ),
            false => findings.pass("state", format_args!("saved in {}", directory.display())),
        }

        let kernel = match host::snapshot(&self.host.netlink).await {
            Ok(kernel) => kernel,
            Err(error) => {
                findings.add("interface", Outcome::Failure, error);
                return Ok(Examination { findings, interfaces: None });
            }
        };
        let wanted = self.host.plan.sysctls(&self.config, &kernel, self.host.tun.index());
        check_sysctls(&mut findings, &wanted, &kernel, true);
        check_keys(&mut findings, &self.host.plan, &self.config, true);
        let live = interface::Live {
            hearing: self.host.radios.hearing(),
            has_overheard: status.overhearing,
            with_neighbors: (node.neighbors.iter())
                .filter(|neighbor| neighbor.last_heard_s < RECENTLY_S)
                .filter_map(|neighbor| neighbor.interface.clone())
                .collect(),
        };
        let interfaces = Some((self.host.plan.clone(), self.config.clone(), kernel, live));
        Ok(Examination { findings, interfaces })
    }
}

/// Whether a daemon with these arguments would work here. `absence` is why none answered.
pub(crate) fn examine_without_daemon(arguments: &Arguments, absence: impl Display) -> Vec<Check> {
    let mut findings = Findings::default();
    findings.add("daemon", Outcome::Warning, absence);
    let config = Config::load(arguments);
    findings.require("config", config.as_ref().map(drop), "valid");

    let is_privileged = privileges::check();
    match &is_privileged {
        Ok(()) => findings.pass("capabilities", "this user has all that aodvd needs"),
        Err(trouble) => findings.add(
            "capabilities",
            Outcome::Warning,
            format!("{trouble}, as its systemd unit does"),
        ),
    }
    findings.require(
        "tun",
        Tun::check_free().and_then(|()| Tun::check_available()),
        "/dev/net/tun can be opened",
    );
    match AodvSocket::check_port() {
        Err(trouble) if is_privileged.is_err() => findings.add("port", Outcome::Warning, trouble),
        result => findings.require("port", result, "free"),
    }

    let Ok(config) = config else { return findings.0 };
    match read_kernel() {
        Ok(mut kernel) => {
            if let Err(error) = Radios::new().survey(&config, &mut kernel.links) {
                findings.add("interface", Outcome::Failure, error);
            }
            let mut plan = Plan::new(&config, &kernel.links, None, &Plan::default());
            plan.choose_gateway_role(config.gateway, &kernel);
            check_keys(&mut findings, &plan, &config, false);
            if is_privileged.is_ok() {
                // No link has the last index, so the TUN device's settings drop out.
                check_sysctls(
                    &mut findings,
                    &plan.sysctls(&config, &kernel, u32::MAX),
                    &kernel,
                    false,
                );
            }
            interface::examine(&mut findings, &plan, &config, &kernel, None);
        }
        Err(error) => findings.add("interface", Outcome::Failure, error),
    }
    findings.0
}

fn read_kernel() -> Result<Snapshot, SystemError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()
        .cannot("start the runtime", "raise the limit on open files")?;
    runtime.block_on(async {
        host::snapshot(&Netlink::connect().cannot("open a netlink socket", NETLINK_REMEDY)?).await
    })
}

/// Loading the config has already refused an identity that is damaged, or open to others.
fn check_keys(findings: &mut Findings, plan: &Plan, config: &Config, is_running: bool) {
    let Some(path) = config.identity_file() else {
        return findings.pass("keys", "none, since the mesh is open");
    };
    let shown = path.display();
    findings.require(
        "keys",
        plan.check_identity(config),
        format_args!("{shown} is a valid identity"),
    );
    if !is_running
        && let (Ok(Some(service)), Ok(file)) = (User::from_name(SERVICE_USER), path.metadata())
        && file.uid() != service.uid.as_raw()
    {
        let trouble =
            format!("aodvd.service cannot read {shown}; run `chown {SERVICE_USER} {shown}`");
        findings.add("keys", Outcome::Warning, trouble);
    }
}

fn check_sysctls(findings: &mut Findings, wanted: &[Setting], kernel: &Snapshot, is_running: bool) {
    let found_before = findings.0.len();
    let differing = |setting: &Setting| {
        let value = setting.read(&kernel.links).filter(|value| *value != setting.value)?;
        Some((setting.path(&kernel.links)?, value))
    };
    for setting in wanted {
        if let Some((path, value)) = differing(setting)
            && (is_running || access(Path::new(&path), AccessFlags::W_OK).is_err())
        {
            let remedy = format!("write {} to it, or make it writable and reload", setting.value);
            findings.add("sysctls", Outcome::Failure, format!("{path} is {value}; {remedy}"));
        }
    }
    // The daemon leaves these alone, because they protect the other interfaces too.
    for name in ["arp_filter", "arp_ignore"] {
        if let Some((path, value)) = differing(&Setting::new(sysctl::ALL, name, 0)) {
            let trouble = format!(
                "{path} is {value}, which can leave neighbors' ARP unanswered; set it to 0, and raise it on the other interfaces"
            );
            findings.add("sysctls", Outcome::Warning, trouble);
        }
    }
    if findings.0.len() == found_before {
        findings.pass(
            "sysctls",
            if is_running { "as routing needs them" } else { "right, or can be set" },
        );
    }
}
