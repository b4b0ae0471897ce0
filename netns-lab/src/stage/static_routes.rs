//! Routes set by hand: the yardstick for a mesh that stands still.

use std::fmt::Write;

use anyhow::Result;

use crate::mesh::{INTERFACE, Links, Mesh};
use crate::world::Cheapest;

/// Gives every node the cheapest path to every other that it can reach.
pub fn install(mesh: &Mesh, links: &Links) -> Result<()> {
    let nodes = mesh.nodes();
    let paths: Vec<_> = (0..nodes.len()).map(|to| Cheapest::to(to, links, nodes.len())).collect();
    for node in nodes {
        node.set_sysctl("ipv4/ip_forward", "1")?;
        for interface in ["all", INTERFACE] {
            for setting in ["send_redirects", "rp_filter"] {
                node.set_sysctl(&format!("ipv4/conf/{interface}/{setting}"), "0")?;
            }
        }
        let mut script = String::new();
        for (goal, paths) in nodes.iter().zip(&paths) {
            if let Some(next_hop) = paths.next_hop(node.index()) {
                let (goal, via) = (goal.address(), mesh.address(next_hop));
                writeln!(script, "route add {goal} via {via} dev {INTERFACE} onlink")?;
            }
        }
        node.feed("ip -batch -", &script)?;
    }
    Ok(())
}
