//! Puts a mesh on the radio channel.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Cast, Software};
use crate::mesh::{Channel, INTERFACE, Mesh, Node};
use crate::scenario::{Hardware, Protocol, Radio};

const STATIONS: &str = "stations";

/// The kernel's timers for ARP and neighbor discovery, with their defaults. No library can scale
/// the kernel's clock, so the lab scales these.
const NEIGHBOR_TIMERS: [(&str, f64); 4] = [
    ("retrans_time_ms", 1000.0),
    ("base_reachable_time_ms", 30_000.0),
    ("delay_first_probe_time", 5.0),
    ("locktime", 100.0),
];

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
        format!("--time-scale={}", radio.time_scale),
        format!("--RngRun={}", cast.seed),
    ];
    if cast.variant.protocol == Protocol::Ns3Aodv {
        options.push(format!("--aodv={}", mesh.prefix()));
    }
    if radio.time_scale != 1.0 {
        mesh.nodes().iter().try_for_each(|node| scale_neighbor_timers(node, radio.time_scale))?;
    }
    let monitors: Vec<_> = nodes().filter(has_monitor).collect();
    Channel::start(mesh, &monitors, &cast.programs.channel, &options)
}

fn scale_neighbor_timers(node: &Node, scale: f64) -> Result<()> {
    for family in ["ipv4", "ipv6"] {
        for (timer, default) in NEIGHBOR_TIMERS {
            let name = format!("{family}/neigh/{INTERFACE}/{timer}");
            node.set_sysctl_if_present(&name, &(default * scale).ceil().to_string())?;
        }
    }
    Ok(())
}

/// The arguments by which `env` gives a node's router the channel's clock and a radio's nl80211.
pub fn environment(cast: &Cast, node: usize, folder: &Path) -> Vec<OsString> {
    let Some(radio) = &cast.scenario.radio else { return Vec::new() };
    let libraries = [
        (radio.time_scale != 1.0).then_some(cast.programs.clock.as_os_str()),
        cast.software(node).is_aodvd().then_some(cast.programs.nl80211.as_os_str()),
    ];
    let libraries: Vec<_> = libraries.into_iter().flatten().collect();
    let variables: [(&str, OsString); 5] = [
        ("LD_PRELOAD=", libraries.join(":".as_ref())),
        ("LAB_TIME_SCALE=", radio.time_scale.to_string().into()),
        ("LAB_STATIONS=", folder.join(STATIONS).into()),
        ("LAB_NODE=", node.to_string().into()),
        ("LAB_NODES=", cast.scenario.nodes().to_string().into()),
    ];
    variables.map(|(name, value)| OsString::from_iter([name.into(), value])).into()
}
