//! What a node tells about itself. These types are the JSON of `aodvctl`, so their fields may only
//! be added to.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::backbone::view::View;
use crate::node::Name;
use crate::routing::Event;
use crate::trust::{Subject, Verdict};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub status: Status,
    pub routes: Vec<Route>,
    pub neighbors: Vec<Neighbor>,
    pub blacklist: Vec<BlacklistEntry>,
    /// Every node and link with a finding on file, the blacklisted ones too.
    pub records: Vec<Record>,
    pub stats: Stats,
    /// `None` if that defense is off.
    pub backbone: Option<View>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// `None` while no interface is ready.
    pub address: Option<Ipv4Addr>,
    pub mode: String,
    /// The fingerprint of the node's key.
    pub key: Option<String>,
    /// Whether unauthenticated messages are taken.
    pub accepts_open: bool,
    pub revoked_keys: Vec<String>,
    pub overhearing: bool,
    pub role: String,
    pub prefix: Option<Ipv4Net>,
    /// The ones that are ready.
    pub interfaces: Vec<String>,
    pub defenses: Vec<Name>,
    pub sequence: u32,
    pub uptime_s: f64,
    /// What is left of the wait after an unclean stop.
    pub reboot_wait_s: f64,
    pub queued_packets: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub destination: Ipv4Addr,
    /// 32 for a host.
    pub prefix_length: u8,
    pub next_hop: Ipv4Addr,
    pub interface: Option<String>,
    pub hops: u8,
    /// In transmissions; a hop that loses nothing costs 1.
    #[serde(default)]
    pub cost: Option<f64>,
    /// 0 while it is not known.
    pub sequence: u32,
    pub sequence_known: bool,
    pub valid: bool,
    /// Until it turns invalid, or until an invalid entry is deleted.
    pub expires_in_s: f64,
    pub precursors: Vec<Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbor {
    pub address: Ipv4Addr,
    pub interface: Option<String>,
    pub mac: Option<String>,
    /// `two-way`, `weak`, `unanswered` or `unchecked`.
    pub link: String,
    /// Of the link, once it has been measured.
    #[serde(default)]
    pub cost: Option<f64>,
    pub last_heard_s: f64,
    pub forwarded: u64,
    pub overheard: u64,
    pub dropcount: u64,
    pub mtv: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlacklistEntry {
    pub address: Ipv4Addr,
    pub detector: String,
    pub reason: String,
    pub expires_in_s: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub address: Ipv4Addr,
    /// The other end, if the record is of a link.
    pub link_to: Option<Ipv4Addr>,
    /// `blacklisted`, `avoided` or `clear`.
    pub standing: String,
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub detector: String,
    /// `hearsay`, `accusation`, `vote`, `quorum`, `suspicion`, `evidence`, `verdict` or `proof`.
    pub weight: String,
    pub reason: String,
    pub times: u32,
    pub age_s: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub sent: BTreeMap<String, u64>,
    pub received: BTreeMap<String, u64>,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub link_probes: u64,
    pub dropped: BTreeMap<String, u64>,
    /// How often each event of `aodvctl monitor` has happened.
    pub events: BTreeMap<String, u64>,
}

/// One line of `aodvctl monitor`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub event: String,
    pub address: Ipv4Addr,
    /// For `route_up`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<Ipv4Addr>,
    /// For `suspected` and `blacklisted`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detector: Option<String>,
    /// In plain words.
    pub detail: String,
}

impl Activity {
    pub(super) fn new(event: &str, address: Ipv4Addr, detail: String) -> Self {
        Self { event: event.into(), address, next_hop: None, detector: None, detail }
    }

    fn by(self, detector: &str) -> Self {
        Self { detector: Some(detector.into()), ..self }
    }

    pub(super) fn of_verdict(verdict: &Verdict) -> Option<Self> {
        Some(match verdict {
            Verdict::Suspected(finding) => match finding.subject {
                Subject::Node(node) => Self::new("suspected", node, finding.reason.clone()),
                Subject::Link(one, other) => {
                    Self::new("link_suspected", one, format!("to {other}: {}", finding.reason))
                }
            }
            .by(finding.detector),
            Verdict::Blacklisted { node, detector, reason, .. } => {
                Self::new("blacklisted", *node, reason.clone()).by(detector)
            }
            Verdict::Released(node) => Self::new("released", *node, "off the blacklist".into()),
            Verdict::Avoid(_) => return None,
        })
    }
}

impl From<Event> for Activity {
    fn from(event: Event) -> Self {
        let subnet = |network: Ipv4Net| match network.prefix_len() {
            32 => String::new(),
            length => format!("/{length} "),
        };
        match event {
            Event::RouteUp { destination, next_hop, hops } => {
                let detail = format!("{}via {next_hop}, {hops} hop(s)", subnet(destination));
                Self {
                    next_hop: Some(next_hop),
                    ..Self::new("route_up", destination.addr(), detail)
                }
            }
            Event::RouteDown { destination, cause } => Self::new(
                "route_down",
                destination.addr(),
                format!("{}{cause}", subnet(destination)),
            ),
            Event::DiscoveryStarted(destination) => {
                Self::new("search_started", destination, String::new())
            }
            Event::DiscoveryEnded { destination, hops: Ok(hops) } => {
                Self::new("search_succeeded", destination, format!("{hops} hop(s)"))
            }
            Event::DiscoveryEnded { destination, hops: Err(reason) } => {
                Self::new("search_failed", destination, reason.to_string())
            }
            Event::LinkLost(neighbor) => {
                Self::new("link_lost", neighbor, "it stopped answering".into())
            }
            Event::Bypassed(Subject::Node(node)) => {
                Self::new("bypassed", node, "too little gets through it".into())
            }
            Event::Bypassed(Subject::Link(one, other)) => {
                Self::new("bypassed", one, format!("too little crosses its link to {other}"))
            }
        }
    }
}
