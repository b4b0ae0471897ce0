//! The kernel's side of routing: sockets, the TUN device, netlink and sysctls.
//!
//! Nothing here knows AODV's rules. docs/kernel.md explains how the parts fit together.

pub(crate) mod capture;
mod error;
pub(crate) mod filter;
mod generic_netlink;
pub(crate) mod guards;
pub(crate) mod netlink;
pub(crate) mod nl80211;
mod offload;
pub(crate) mod power;
mod priority;
pub(crate) mod privileges;
mod readable;
pub(crate) mod release;
pub(crate) mod routes;
#[allow(unsafe_code)]
mod sys;
pub(crate) mod sysctl;
pub(crate) mod tun;
pub(crate) mod udp;
pub(crate) mod watch;

pub(crate) use error::Context;
pub use error::SystemError;
