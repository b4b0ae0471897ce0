//! Sets per-interface sysctls, and remembers what they were.

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::{fs, io};

use serde::{Deserialize, Serialize};
use tracing::{debug, warn};

use super::netlink::Link;
use super::{SystemError, sys};

/// Stands for `conf/all` where an interface index is expected. No interface has this index.
pub(crate) const ALL: u32 = 0;

/// A value of `net.ipv4.conf.<interface>.<name>`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Setting {
    /// By index, because settings follow an interface through a rename, and not to a new interface
    /// of the same name.
    pub(crate) interface: u32,
    pub(crate) name: String,
    pub(crate) value: i32,
}

impl Setting {
    pub(crate) fn new(interface: u32, name: &str, value: i32) -> Self {
        Self { interface, name: name.to_owned(), value }
    }

    fn same_key(&self, other: &Self) -> bool {
        self.interface == other.interface && self.name == other.name
    }

    /// The value that the kernel has now.
    pub(crate) fn read(&self, links: &[Link]) -> Option<i32> {
        fs::read_to_string(self.path(links)?).ok()?.trim().parse().ok()
    }

    /// `None` once the interface is gone.
    pub(crate) fn path(&self, links: &[Link]) -> Option<String> {
        let interface = match self.interface {
            ALL => "all",
            index => &links.iter().find(|link| link.index == index)?.name,
        };
        // The name may come from the state file, and must not lead out of the directory.
        let plain = self.name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        plain.then(|| format!("/proc/sys/net/ipv4/conf/{interface}/{}", self.name))
    }
}

/// The values from before the daemon changed them. They are saved, so that a daemon that follows
/// a killed one does not take its predecessor's values for the administrator's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Originals {
    /// The boot and the network namespace that the values belong to.
    scope: String,
    values: Vec<Setting>,
}

/// A sysctl that could not be set.
pub(crate) struct Failure {
    pub(crate) setting: Setting,
    pub(crate) path: String,
    pub(crate) error: io::Error,
}

impl Failure {
    pub(crate) fn explain(&self) -> SystemError {
        let Self { setting, path, error } = self;
        SystemError::new(
            format_args!("cannot set {path} to {}: {error}", setting.value),
            "make /proc/sys/net writable for aodvd, or set it beforehand",
        )
    }
}

impl Originals {
    /// Takes over what an earlier daemon saved, unless the kernel has been reset since.
    pub(crate) fn resume(saved: Self) -> Self {
        let scope = current_scope();
        if saved.scope == scope { saved } else { Self { scope, values: Vec::new() } }
    }

    /// Records the present value of each of `wanted` that differs, and returns those. The caller
    /// saves the record before it calls [`apply`].
    pub(crate) fn record(&mut self, wanted: &[Setting], links: &[Link]) -> Vec<Setting> {
        let mut changes = Vec::new();
        for setting in wanted {
            let Some(value) = setting.read(links).filter(|&value| value != setting.value) else {
                continue;
            };
            if !self.values.iter().any(|original| original.same_key(setting)) {
                self.values.push(Setting { value, ..setting.clone() });
            }
            changes.push(setting.clone());
        }
        changes
    }

    /// Puts back every value that is not among `wanted` any more.
    pub(crate) fn restore_except(&mut self, wanted: &[Setting], links: &[Link]) {
        let unneeded =
            |original: &mut Setting| !wanted.iter().any(|setting| setting.same_key(original));
        let mut originals: Vec<Setting> = self.values.extract_if(.., unneeded).collect();
        originals.retain(|original| original.read(links) != Some(original.value));
        for Failure { path, error, setting } in apply(&originals, links) {
            warn!("cannot set {path} back to {}: {error}", setting.value);
        }
    }
}

pub(crate) fn apply(settings: &[Setting], links: &[Link]) -> Vec<Failure> {
    let mut failures = Vec::new();
    for setting in settings {
        let Some(path) = setting.path(links) else { continue };
        match fs::write(&path, setting.value.to_string()) {
            Ok(()) => debug!("set {path} to {}", setting.value),
            // The interface has just gone, and its settings with it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => failures.push(Failure { setting: setting.clone(), path, error }),
        }
    }
    failures
}

/// Keeps the kernel from sending router solicitations into a device of the daemon's own.
pub(crate) fn disable_ipv6(interface: &str) {
    // This fails on a kernel without IPv6, which is as good.
    let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{interface}/disable_ipv6"), "1");
}

fn current_scope() -> String {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let namespace = UnixDatagram::unbound()
        .and_then(|socket| sys::namespace_cookie(socket.as_fd()))
        // Older kernels have only the inode number, which a later namespace may get again.
        .or_else(|_| fs::metadata("/proc/self/ns/net").map(|metadata| metadata.ino()));
    format!("{}/{}", boot.trim(), namespace.unwrap_or_default())
}
