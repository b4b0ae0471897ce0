//! `backbone`: the hierarchy, its verdicts, and the leasing of addresses.

mod abused_leases;
mod clusters;
mod construction;
mod detection;
mod expiry;
mod leases;
mod mobile;
mod thresholds;

use std::time::Duration;

use aodvd::node::Settings;
use aodvd::wire::backbone::Role;

use crate::network::*;

fn backbone_only(more: &str) -> Settings {
    keyed(defenses(&format!("enabled = ['backbone']\n{more}")))
}

fn refuse_legacy(network: &mut Network, node: usize) {
    network.configure(node, |settings| settings.keys.as_mut().unwrap().refuse_legacy = true);
}

/// Numbered along the rows, without diagonals.
fn grid(columns: usize, rows: usize, settings: &Settings, seed: u64) -> Network {
    let mut network = Network::new(columns * rows, settings, seed);
    for node in 0..columns * rows {
        if (node + 1) % columns != 0 {
            network.link(node, node + 1, Link::default());
        }
        if node + columns < columns * rows {
            network.link(node, node + columns, Link::default());
        }
    }
    network
}

/// A flow along each row and each column, both ways, for this many seconds.
fn keep_busy(network: &mut Network, columns: usize, seconds: usize) {
    let size = network.size();
    let rows = (0..size).step_by(columns).map(|first| (first, first + columns - 1));
    let ends: Vec<_> = rows.chain((0..columns).map(|top| (top, size - columns + top))).collect();
    for (one, other) in ends {
        network.flow(one, other, 3, 3 * seconds);
        network.flow(other, one, 3, 3 * seconds);
    }
}

/// Sixteen busy nodes, of which node 5 is the seed, once they have a head and a vice.
fn standing_backbone(settings: &Settings, seed: u64) -> Network {
    let mut network = grid(4, 4, settings, seed);
    network.make_seed(5);
    keep_busy(&mut network, 4, 300);
    until(&mut network, secs(30), "a vice", |network| holders(network, Role::Vice).len() == 1);
    network
}

/// The running nodes that take themselves to have this role.
fn holders(network: &mut Network, role: Role) -> Vec<usize> {
    (0..network.size())
        .filter(|&node| network.is_on(node) && network.backbone(node).role == role)
        .collect()
}

#[track_caller]
fn until(
    network: &mut Network,
    limit: Duration,
    what: &str,
    holds: impl FnMut(&mut Network) -> bool,
) {
    network.run_until(limit, ms(500), what, holds);
}

/// Whether the node is a member in the eyes of `observer`.
fn is_seated(network: &mut Network, observer: usize, node: usize) -> bool {
    network.backbone(observer).members.iter().any(|member| member.address == address(node))
}
