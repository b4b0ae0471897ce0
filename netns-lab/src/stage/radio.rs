//! Puts a mesh on the radio channel.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Cast, Software};
use crate::mesh::{Channel, Mesh};
use crate::scenario::{Hardware, Protocol, Radio};

const STATIONS: &str = "stations";
const CLOCK: &str = "clock";

/// `folder` is the mesh's.
pub fn start(cast: &Cast, radio: &Radio, mesh: &Mesh, folder: &Path) -> Result<Channel> {
    let propagation = cast.scenario.topology.propagation.context("the topology is no radio's")?;
    let nodes = || 0..mesh.nodes().len();
    let has_monitor =
        |&node: &usize| radio.hardware[node] == Hardware::Usb && cast.software(node).is_aodvd();
    // An attacker brings a radio that overhears, whatever the others have.
    let is_promiscuous = |node| if cast.software(node) == Software::Attacker { '1' } else { '0' };
    let mut options = vec![
        format!("--standard={}", radio.standard.name()),
        format!("--promiscuous={}", nodes().map(is_promiscuous).collect::<String>()),
        format!("--fading={}", propagation.fading.unwrap_or(0.0)),
        format!("--busy={}", propagation.mean_dbm(radio.carrier_sense)),
        format!("--stations={}", folder.join(STATIONS).display()),
        format!("--RngRun={}", cast.seed),
    ];
    if cast.variant.protocol == Protocol::Ns3Aodv {
        options.push(format!("--aodv={}", mesh.prefix()));
    }
    if let Some(scale) = radio.time_scale {
        options.push(format!("--clock={}", folder.join(CLOCK).display()));
        options.push(format!("--time-scale={scale}"));
    }
    let monitors: Vec<_> = nodes().filter(has_monitor).collect();
    Channel::start(mesh, &monitors, &cast.programs.channel, &options, radio.time_scale.is_some())
}

/// The arguments by which `env` gives a node's router the channel's clock and a radio's nl80211.
pub fn environment(cast: &Cast, node: usize, folder: &Path) -> Vec<OsString> {
    let Some(radio) = &cast.scenario.radio else { return Vec::new() };
    let libraries = [
        radio.time_scale.is_some().then_some(cast.programs.clock.as_os_str()),
        cast.software(node).is_aodvd().then_some(cast.programs.nl80211.as_os_str()),
    ];
    let libraries: Vec<_> = libraries.into_iter().flatten().collect();
    let variables: [(&str, OsString); 5] = [
        ("LD_PRELOAD=", libraries.join(":".as_ref())),
        ("LAB_CLOCK=", folder.join(CLOCK).into()),
        ("LAB_STATIONS=", folder.join(STATIONS).into()),
        ("LAB_NODE=", node.to_string().into()),
        ("LAB_NODES=", cast.scenario.nodes().to_string().into()),
    ];
    variables.map(|(name, value)| OsString::from_iter([name.into(), value])).into()
}
