//! The kernel's side of routing: sockets, the TUN device, netlink and sysctls.
//!
//! Nothing here knows AODV's rules. docs/kernel.md explains how the parts fit together.

pub(crate) mod block_rules;
pub(crate) mod capture;
mod error;
pub(crate) mod filter;
mod generic_netlink;
pub(crate) mod netlink;
pub(crate) mod netlink_monitor;
pub(crate) mod nl80211;
mod offload;
pub(crate) mod power;
mod priority;
pub(crate) mod privileges;
mod readable;
pub(crate) mod reinject;
pub(crate) mod routes;
pub(crate) mod static_neighbors;
#[allow(unsafe_code)]
mod sys;
pub(crate) mod sysctl;
pub(crate) mod tun;
pub(crate) mod udp;

pub use error::SystemError;
pub(crate) use error::{Context, Result};
