//! The backbone as one node sees it. These types are the JSON of `aodvctl backbone`, so their
//! fields may only be added to.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::hierarchy::Hierarchy;
use super::neighborhood::Neighborhood;
use super::verdicts::trust_of;
use crate::wire::backbone::{self, Role};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub role: Role,
    /// `None` for a regular node, like `trust`.
    pub level: Option<u8>,
    pub trust: Option<f64>,
    /// The seed of the cluster that this node has joined.
    pub cluster: Option<Ipv4Addr>,
    pub head: Option<Ipv4Addr>,
    pub vice: Option<Ipv4Addr>,
    /// Of every cluster, seeds too.
    pub members: Vec<Member>,
    /// Whether this node is a member or beside one.
    pub covered: bool,
    /// Known only to the head, like `cluster_covered`.
    pub cluster_nodes: Option<u16>,
    pub cluster_covered: Option<u16>,
    pub suspicious: Vec<Suspect>,
    pub pools: Vec<Pool>,
    /// How many leased addresses this node knows of.
    pub leases: usize,
    /// In plain words.
    pub waiting_for: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub address: Ipv4Addr,
    pub role: Role,
    pub level: u8,
    pub trust: f64,
    pub cluster: Ipv4Addr,
    pub appointed_by: Ipv4Addr,
}

/// An entry of the suspicious-node list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspect {
    pub address: Ipv4Addr,
    pub witnesses: Vec<Ipv4Addr>,
    /// The lowest that a witness gives.
    pub mtv: Option<f64>,
    pub combined_trust: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pool {
    pub seed: Ipv4Addr,
    pub first: Ipv4Addr,
    pub last: Ipv4Addr,
    /// Whether the seed has addresses that it has neither leased nor delegated.
    pub has_room: bool,
}

impl View {
    /// Without what only leasing knows.
    pub(super) fn of(
        own: Ipv4Addr,
        hierarchy: &Hierarchy,
        neighborhood: &Neighborhood,
        settings: &Settings,
    ) -> Self {
        let (held, branch) = (hierarchy.member(own), neighborhood.branch());
        let cluster = branch.map(|branch| branch.cluster).or(held.map(|held| held.cluster));
        let [head, vice] =
            [Role::Head, Role::Vice].map(|role| Some(hierarchy.holder(cluster?, role)?.node));
        let census = branch.filter(|branch| branch.hops == 0).map(|branch| branch.census);
        let members = hierarchy.members().map(|member| Member {
            address: member.node,
            role: member.role,
            level: member.standing.level,
            trust: rounded(member.standing.trust),
            cluster: member.cluster,
            appointed_by: member.appointer,
        });
        let suspicious = hierarchy.accused().map(|(address, reports)| {
            let figures = reports.iter().filter_map(|said| said.report.mtv);
            Suspect {
                address,
                witnesses: reports.iter().map(|said| said.witness.node).collect(),
                mtv: figures.map(f64::from).reduce(f64::min).map(rounded),
                combined_trust: rounded(trust_of(&reports)),
            }
        });
        let pools = hierarchy.members().filter(|held| held.role == Role::Seed).filter_map(|seed| {
            let backbone::Pool { first, last, has_room } = seed.pool()?;
            Some(Pool { seed: seed.node, first, last, has_room })
        });
        let relay_beside = |node, role| {
            format!(
                "a neighbor of {node} to be seen relaying data with an MTV of {} or more, which can then be {role}",
                settings.appointment_threshold,
            )
        };
        let waiting_for = match (cluster, head, vice) {
            (None, ..) if hierarchy.is_empty() => {
                Some("a seed; `aodvctl keys issue --seed` makes one".into())
            }
            (None, ..) => Some("a neighbor that has joined a cluster".into()),
            (Some(seed), None, _) => Some(relay_beside(seed, "head")),
            (_, Some(head), None) => Some(relay_beside(head, "vice")),
            _ => None,
        };
        Self {
            role: hierarchy.role(own),
            level: held.map(|held| held.standing.level),
            trust: held.map(|held| rounded(held.standing.trust)),
            cluster,
            head,
            vice,
            members: members.collect(),
            covered: neighborhood.is_covered(own, hierarchy),
            cluster_nodes: census.map(|census| census.nodes),
            cluster_covered: census.map(|census| census.covered),
            suspicious: suspicious.filter(|suspect| !suspect.witnesses.is_empty()).collect(),
            pools: pools.collect(),
            leases: 0,
            waiting_for,
        }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1e4).round() / 1e4
}
