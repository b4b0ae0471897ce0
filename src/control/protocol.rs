//! What crosses the control socket: one line of JSON each way. Fields may only be added.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::daemon::node::report;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Routes,
    Neighbors,
    Blacklist,
    BlacklistAdd {
        address: Ipv4Addr,
        #[serde(default, with = "humantime_serde")]
        duration: Option<Duration>,
        reason: Option<String>,
    },
    BlacklistRemove {
        address: Ipv4Addr,
    },
    Suspects,
    Why {
        address: Ipv4Addr,
    },
    Stats,
    Discover {
        address: Ipv4Addr,
    },
    /// Answered with `null`, and then with one reply for each event.
    Monitor,
    Reload,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply {
    Ok(Value),
    /// What failed, and the remedy.
    Error(String),
}

impl Reply {
    pub(crate) fn of(answer: &impl Serialize) -> Self {
        serde_json::to_value(answer).map_or_else(|error| Self::Error(error.to_string()), Self::Ok)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub(crate) version: String,
    #[serde(flatten)]
    pub(crate) node: report::Status,
    /// Every configured interface, in use or not.
    pub(crate) interface_states: Vec<InterfaceStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceStatus {
    pub(crate) name: String,
    pub(crate) state: InterfaceState,
    pub(crate) address: Option<Ipv4Addr>,
    pub(crate) mtu: Option<u32>,
    /// Why it is not up, with the remedy.
    pub(crate) problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum InterfaceState {
    Up,
    Absent,
    Down,
    NoCarrier,
    /// It has no address in the mesh prefix.
    NoAddress,
    /// It has a /32, and no prefix is configured.
    NoPrefix,
    NotEthernet,
    /// Its sockets or its forwarding could not be set up.
    Failed,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stats {
    #[serde(flatten)]
    pub(crate) node: report::Stats,
    pub(crate) kernel: KernelStats,
}

/// docs/aodvctl.md describes each counter.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct KernelStats {
    pub(crate) packets_caught: u64,
    pub(crate) frames_captured: u64,
    pub(crate) frames_missed: u64,
    pub(crate) send_failures: u64,
    pub(crate) routes_refused: u64,
    pub(crate) routes_restored: u64,
    pub(crate) state_write_failures: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Discovery {
    pub(crate) destination: Ipv4Addr,
    pub(crate) next_hop: Option<Ipv4Addr>,
    pub(crate) hops: u8,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reloaded {
    /// The keys that changed and were not applied.
    pub(crate) needs_restart: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) uptime_s: f64,
    #[serde(flatten)]
    pub(crate) activity: report::Activity,
}
