//! The backbone as one node sees it. These types are the JSON of `aodvctl backbone`, so their
//! fields may only be added to.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::Backbone;
use super::equations::combined_trust;
use super::hierarchy::pulse_of;
use super::verdicts::accusations;
use crate::defense::Context;
use crate::wire::backbone::Role;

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

impl Backbone {
    pub(super) fn view(&self, context: &Context) -> View {
        let (own, hierarchy) = (context.router.address(), &self.hierarchy);
        let (seat, branch) = (hierarchy.seat(own), self.neighborhood.branch);
        let cluster = branch.map(|branch| branch.cluster).or(seat.map(|seat| seat.cluster));
        let holder = |role| Some(hierarchy.holder(cluster?, role)?.node);
        let census = branch.filter(|branch| branch.hops == 0).map(|branch| branch.census);
        let members = hierarchy.members().map(|seat| Member {
            address: seat.node,
            role: seat.role,
            level: seat.standing.level,
            trust: rounded(seat.standing.trust),
            cluster: seat.cluster,
            appointed_by: seat.appointer,
        });
        let suspicious = hierarchy.accused().map(|(address, testimonies)| {
            let figures = accusations(testimonies).filter_map(|testimony| testimony.report.mtv);
            let witnesses = || accusations(testimonies).map(|testimony| testimony.witness);
            Suspect {
                address,
                witnesses: witnesses().map(|witness| witness.node).collect(),
                mtv: figures.map(f64::from).reduce(f64::min).map(rounded),
                combined_trust: rounded(combined_trust(
                    witnesses().map(|witness| witness.standing.trust),
                )),
            }
        });
        let pools = hierarchy.members().filter(|seat| seat.role == Role::Seed).filter_map(|seed| {
            let pool = pulse_of(&self.acts.book, seed)?.pool?;
            Some(Pool {
                seed: seed.node,
                first: pool.first,
                last: pool.last,
                has_room: pool.has_room,
            })
        });
        View {
            role: hierarchy.role(own),
            level: seat.map(|seat| seat.standing.level),
            trust: seat.map(|seat| rounded(seat.standing.trust)),
            cluster,
            head: holder(Role::Head),
            vice: holder(Role::Vice),
            members: members.collect(),
            covered: hierarchy.is_monitor(own) || self.neighborhood.monitors(hierarchy) > 0,
            cluster_nodes: census.map(|census| census.nodes),
            cluster_covered: census.map(|census| census.covered),
            suspicious: suspicious.filter(|suspect| !suspect.witnesses.is_empty()).collect(),
            pools: pools.collect(),
            leases: self.leasing.register.leases().count(),
            waiting_for: self.leasing.trouble.clone().or_else(|| self.waiting_for(cluster)),
        }
    }

    fn waiting_for(&self, cluster: Option<Ipv4Addr>) -> Option<String> {
        let relay_beside = |node, office| {
            format!(
                "a neighbor of {node} to be seen relaying data with an MTV of {} or more, which can then be {office}",
                self.settings.appointment_threshold,
            )
        };
        let Some(cluster) = cluster else {
            return Some(match self.hierarchy.is_empty() {
                true => "a seed; `aodvctl keys issue --seed` makes one".into(),
                false => "a neighbor that has joined a cluster".into(),
            });
        };
        match [Role::Head, Role::Vice].map(|role| self.hierarchy.holder(cluster, role)) {
            [None, _] => Some(relay_beside(cluster, "head")),
            [Some(head), None] => Some(relay_beside(head.node, "vice")),
            _ => None,
        }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1e4).round() / 1e4
}
