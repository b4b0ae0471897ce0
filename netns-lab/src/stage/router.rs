//! The routing program of one node: aodvd, an attacker, or a peer.

use std::fs::{self, OpenOptions};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use aodvd::control::{Request, ask};

use super::{Cast, Software, flow_port, identities, radio};
use crate::attack::{Attack, DataPlane, rules};
use crate::mesh::{INTERFACE, Node, Process, Signal};
use crate::scenario::{self, Attacker, Protocol, Variant};

pub struct Router {
    pub software: Software,
    pub attack: Option<Attack>,
    /// Whether it has `address = "auto"`.
    pub leases: bool,
    /// The node's config, state and control socket.
    folder: PathBuf,
    log: PathBuf,
    /// Where in the log the latest start begins.
    log_start: usize,
    /// `None` while the node has no power.
    process: Option<Process>,
}

impl Router {
    pub fn new(cast: &Cast, node: &Node, folder: &Path, logs: &Path) -> Result<Self> {
        let attacker = cast.attackers().iter().find(|attacker| attacker.node == node.index());
        let software = cast.software(node.index());
        let is_seed = cast.scenario.seed_nodes.contains(&node.index());
        let leases =
            cast.scenario.leased && cast.variant.keyed && software == Software::Aodvd && !is_seed;
        if software == Software::Ns3 || leases {
            // For ns-3, the kernel would otherwise answer in the simulator's place.
            node.run(&format!("ip address flush dev {INTERFACE}"))?;
        }
        if cast.variant.protocol == Protocol::Ns3Aodv {
            // The simulator finds the next hop, and has an ARP of its own.
            node.run(&format!("ip link set {INTERFACE} arp off"))?;
        }
        let number = node.index() + 1;
        let (mesh_folder, folder) = (folder, folder.join(number.to_string()));
        fs::create_dir(&folder)?;
        if cast.variant.keyed && attacker.is_none_or(|attacker| attacker.is_insider) {
            identities::issue(
                &cast.programs.aodvctl,
                mesh_folder,
                &folder,
                (!leases).then_some(node.address()),
                is_seed,
                cast.scenario.lans.get(&node.index()),
            )?;
        }
        let log = logs.join(format!("{number}.log"));
        fs::write(&log, "").with_context(|| format!("cannot write {}", log.display()))?;
        let attack = attacker.map(|attacker| brief(cast, attacker));
        Ok(Self { software, attack, leases, folder, log, log_start: 0, process: None })
    }

    /// Starts the program. An attacker behaves until [`Self::wake`].
    pub fn start(&mut self, cast: &Cast, node: &Node) -> Result<()> {
        let log = OpenOptions::new().append(true).open(&self.log)?;
        self.log_start = log.metadata()?.len() as usize;
        let Some(mut command) = self.command(cast, node)? else { return Ok(()) };
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // Ctrl-C is for the lab, which then ends its nodes in order.
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        self.process = Some(Process::spawn(command)?);
        Ok(())
    }

    fn command(&self, cast: &Cast, node: &Node) -> Result<Option<Command>> {
        let mut variant = cast.variant.clone();
        variant.config.extend(self.leases.then(|| ("address".into(), "auto".into())));
        variant.config.extend(cast.scenario.lan_settings(node.index()));
        let config = || write_config(&self.folder, &variant, cast.scenario.nodes());
        let mut command = node.command("env");
        let mesh_folder = self.folder.parent().expect("a node's folder is in the mesh's");
        command.args(radio::environment(cast, node.index(), mesh_folder));
        match self.software {
            Software::Aodvd => {
                command.arg(cast.programs.daemon(cast.variant)).arg("--config").arg(config()?)
            }
            Software::Attacker => {
                let plan = self.folder.join("attack.toml");
                fs::write(&plan, toml::to_string(&self.attack)?)?;
                command.arg(&cast.programs.attacker);
                command.arg("--dormant").arg("--attack").arg(plan).arg("--config").arg(config()?)
            }
            // Its wireless defaults, with no file of the host's.
            Software::Babeld => {
                command.args(["babeld", "-w", "-c", "/dev/null", "-I", "", "-S", ""]);
                command.args(babel_tuning(cast)).arg(INTERFACE)
            }
            Software::Ns3 => command.arg(&cast.programs.ns3_peer).args(ns3_arguments(cast, node)),
            Software::Nothing => return Ok(None),
        };
        Ok(Some(command))
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn process_id(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }

    /// Fails, with the end of the log, if the program has ended by itself.
    pub fn check(&mut self) -> Result<()> {
        let Some(status) = self.process.as_mut().and_then(Process::status) else { return Ok(()) };
        let log = self.latest_log();
        let lines: Vec<_> = log.lines().collect();
        let end = lines[lines.len().saturating_sub(5)..].join("\n  ");
        bail!("its router ended ({status}), and said:\n  {end}")
    }

    pub fn is_ready(&self) -> bool {
        match self.software {
            Software::Aodvd | Software::Attacker => ask(&self.socket(), &Request::Status).is_ok(),
            Software::Ns3 => self.latest_log().contains("ready"),
            Software::Babeld | Software::Nothing => true,
        }
    }

    /// As its daemon reports it.
    pub fn address(&self) -> Option<Ipv4Addr> {
        ask(&self.socket(), &Request::Status).ok()?["address"].as_str()?.parse().ok()
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join("control")
    }

    /// Tells an attacker to begin.
    pub fn wake(&mut self) -> Result<()> {
        match (self.software, &mut self.process) {
            (Software::Attacker, Some(process)) => process.signal(Signal::SIGUSR1),
            _ => Ok(()),
        }
    }

    /// The attackers speak only AODV, so among other routers they route honestly and the lab
    /// applies their data plane.
    pub fn set_data_plane(&self, node: &Node, on: bool) -> Result<()> {
        let honest = DataPlane::default();
        let data = self.attack.as_ref().filter(|_| on).map_or(&honest, |attack| &attack.data);
        node.feed("nft -f -", &rules::script(data, INTERFACE, node.address()))?;
        Ok(())
    }

    fn latest_log(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        String::from_utf8_lossy(log.get(self.log_start..).unwrap_or_default()).into()
    }
}

/// No smoothing of the metric, and HELLOs as often as pays among moving nodes on 802.11b: every
/// half second lost the least among 30, but jammed the channel of 50.
fn babel_tuning(cast: &Cast) -> Vec<&'static str> {
    let hello_interval = if cast.scenario.nodes() <= 40 { "0.5" } else { "1" };
    match cast.variant.protocol {
        Protocol::BabeldTuned => vec!["-M", "0", "-h", hello_interval],
        _ => Vec::new(),
    }
}

/// Attackers are insiders who know the mesh and each other, so none helps to catch another.
fn brief(cast: &Cast, attacker: &Attacker) -> Attack {
    let others = cast.attackers().iter().filter(|other| other.node != attacker.node);
    Attack {
        accomplices: others.map(|other| cast.scenario.address(other.node)).collect(),
        members: (0..cast.scenario.nodes()).map(|node| cast.scenario.address(node)).collect(),
        ..attacker.attack.clone()
    }
}

/// Writes the config of the node that keeps its files in `folder`.
pub fn write_config(folder: &Path, variant: &Variant, nodes: usize) -> Result<PathBuf> {
    let inside = |name| folder.join(name).display().to_string().into();
    let mut config = variant.config.clone();
    config.insert("interfaces".into(), vec![INTERFACE].into());
    config.insert("prefix".into(), scenario::prefix(nodes).to_string().into());
    config.insert("control_socket".into(), inside("control"));
    config.insert("state_dir".into(), inside("state"));
    if folder.join(identities::FILE).exists() {
        config.insert("identity".into(), inside(identities::FILE));
    } else if variant.keyed {
        // An outsider's daemon would refuse the settings that need keys.
        config.retain(|key, _| scenario::SET_BY_THE_LAB.contains(&key));
    }
    let path = folder.join("aodvd.toml");
    fs::write(&path, toml::to_string(&config)?)?;
    Ok(path)
}

fn ns3_arguments(cast: &Cast, node: &Node) -> Vec<String> {
    // ns-3 hears only its subnet's broadcast, which for a /0 is RFC 3561's 255.255.255.255.
    let length = match cast.variant.config.get("broadcast").and_then(toml::Value::as_str) {
        Some("limited") => 0,
        _ => scenario::prefix(cast.scenario.nodes()).prefix_len(),
    };
    let mut arguments = vec![INTERFACE.into(), format!("{}/{length}", node.address())];
    for (index, flow) in cast.flows().iter().enumerate() {
        let port = flow_port(index).to_string();
        if flow.from == node.index() {
            arguments.extend(["send".into(), port, cast.scenario.address(flow.to).to_string()]);
        } else if flow.to == node.index() {
            arguments.extend(["receive".into(), port]);
        }
    }
    arguments
}
