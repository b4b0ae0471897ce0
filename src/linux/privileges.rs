//! The capabilities that the daemon needs, checked before it changes anything.

use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};

use super::SystemError;

const NEEDED: [(u32, &str); 2] = [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW")];

pub(super) const REMEDY: &str =
    "run aodvd as root, or grant it CAP_NET_ADMIN, CAP_NET_RAW and CAP_NET_BIND_SERVICE";

/// `CAP_NET_BIND_SERVICE` is left to the bind itself, since a sysctl can make it unnecessary.
pub(crate) fn check() -> Result<(), SystemError> {
    // Without an answer, let the first privileged call report what is wrong.
    let Some(effective) = effective_capabilities() else {
        return Ok(());
    };
    let missing: Vec<&str> = NEEDED
        .iter()
        .filter(|(bit, _)| effective & (1 << bit) == 0)
        .map(|(_, name)| *name)
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(SystemError::new(format_args!("this process lacks {}", missing.join(" and ")), REMEDY))
}

/// A dump would hold the node's keys. The limit alone does not stop one that is piped to a program.
pub(crate) fn forbid_core_dumps() {
    // Under the systemd unit, the limit is set already and this call is filtered out.
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    let _ = prctl::set_dumpable(false);
}

fn effective_capabilities() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:"))?;
    u64::from_str_radix(mask.trim(), 16).ok()
}
