//! What crosses the control socket: one line of JSON each way. Fields may only be added.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::node::report;
use crate::routing::GatewayRole;
use crate::wire::codec::Hex;
use crate::wire::keyed::Revocation;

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
    Backbone,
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
    Doctor,
    /// Answered with the fingerprint of the key.
    Revoke {
        revocation: Hex<Revocation>,
    },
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
    #[serde(default)]
    pub(crate) gateway: GatewayState,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GatewayState {
    #[default]
    Off,
    Using,
    Offering,
    OwnDefaultRoute,
}

impl GatewayState {
    pub(crate) fn explanation(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Using => "outside traffic goes to the nearest gateway",
            Self::Offering => "this node offers its uplink",
            Self::OwnDefaultRoute => {
                "this node has a default route that is not offered or not up, so it takes no part"
            }
        }
    }
}

impl From<GatewayRole> for GatewayState {
    fn from(role: GatewayRole) -> Self {
        match role {
            GatewayRole::Off => Self::Off,
            GatewayRole::Client => Self::Using,
            GatewayRole::Gateway => Self::Offering,
            GatewayRole::Bystander => Self::OwnDefaultRoute,
        }
    }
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
    /// It is a Wi-Fi client, and no prefix is configured.
    Managed,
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
pub(crate) struct Neighbor {
    #[serde(flatten)]
    pub(crate) node: report::Neighbor,
    /// Of its last frame; known only on Wi-Fi.
    pub(crate) signal_dbm: Option<i8>,
}

/// One result of `doctor`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Check {
    pub(crate) check: String,
    pub(crate) outcome: Outcome,
    pub(crate) detail: String,
    pub(crate) remedy: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Ok,
    /// The node routes, but not as well as it could.
    Warning,
    Failure,
}

/// All that is held against one node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub(crate) address: Ipv4Addr,
    /// `blacklisted`, `avoided` or `clear`.
    pub(crate) standing: String,
    /// An entry outlasts the findings that led to it, and the operator's has none.
    pub(crate) blacklist: Option<report::BlacklistEntry>,
    pub(crate) findings: Vec<report::Finding>,
    /// The records of its links.
    pub(crate) links: Vec<report::Record>,
}

impl Explanation {
    pub(crate) fn new(address: Ipv4Addr, snapshot: report::Snapshot) -> Self {
        let blacklist = snapshot.blacklist.into_iter().find(|entry| entry.address == address);
        let concerns =
            |record: &report::Record| record.address == address || record.link_to == Some(address);
        let (links, mut own): (Vec<_>, Vec<_>) = snapshot
            .records
            .into_iter()
            .filter(concerns)
            .partition(|record| record.link_to.is_some());
        let (standing, findings) = match own.pop() {
            Some(record) => (record.standing, record.findings),
            None if blacklist.is_some() => ("blacklisted".into(), Vec::new()),
            None => ("clear".into(), Vec::new()),
        };
        Self { address, standing, blacklist, findings, links }
    }

    /// Whether anything is held against the node itself.
    pub(crate) fn has_record(&self) -> bool {
        self.blacklist.is_some() || !self.findings.is_empty()
    }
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
