//! The keys of a keyed mesh, made as an operator would make them.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::scenario::Lan;

/// The name of a node's identity file in its folder.
pub const FILE: &str = "node.id";

/// Makes the authority of the mesh whose nodes have their folders in `folder`.
pub fn init(aodvctl: &Path, folder: &Path) -> Result<()> {
    run(Command::new(aodvctl).args(["keys", "init"]).arg(folder.join("authority")))
}

/// Puts a node's identity into `node_folder`. One without an address is named after that folder.
pub fn issue(
    aodvctl: &Path,
    folder: &Path,
    node_folder: &Path,
    address: Option<Ipv4Addr>,
    is_seed: bool,
    lan: Option<&Lan>,
) -> Result<()> {
    let mut aodvctl = Command::new(aodvctl);
    aodvctl.args(["keys", "issue"]).arg(folder.join("authority"));
    match address {
        Some(address) => aodvctl.arg("--address").arg(address.to_string()),
        None => aodvctl.arg("--name").arg(node_folder.file_name().unwrap_or_default()),
    };
    aodvctl.args(is_seed.then_some("--seed"));
    match lan {
        Some(Lan { is_uplink: true, .. }) => aodvctl.arg("--gateway"),
        Some(Lan { network, .. }) => aodvctl.arg("--subnet").arg(network.to_string()),
        None => &mut aodvctl,
    };
    run(aodvctl.arg("--out").arg(node_folder.join(FILE)))
}

fn run(aodvctl: &mut Command) -> Result<()> {
    let output = aodvctl.output().context("cannot run aodvctl")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}
