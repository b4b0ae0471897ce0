//! Finds the programs that the nodes run, and installs or builds the peers when first needed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{identities, router};
use crate::mesh::Namespace;
use crate::scenario::{Protocol, Scenario, Variant};

const SETUP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/setup");
const NS3_SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/ns3-peer.cc");
const NS3_MODULES: [&str; 5] = ["aodv", "internet", "fd-net-device", "network", "core"];

/// Where the programs are.
pub struct Programs {
    pub aodvd: PathBuf,
    pub aodvctl: PathBuf,
    pub attacker: PathBuf,
    pub ns3_peer: PathBuf,
}

impl Programs {
    /// Makes sure that these variants can run, before any of them starts.
    pub fn prepare(scenario: &Scenario, variants: &[Variant]) -> Result<Self> {
        Self::check_configs(scenario, variants)?;
        // Without the right to make one, there is no point in installing anything.
        Namespace::new()?;
        let programs = Self {
            aodvd: beside_us("aodvd")?,
            aodvctl: beside_us("aodvctl")?,
            attacker: beside_us("aodv-attacker")?,
            ns3_peer: beside_us(&ns3_peer_name()?)?,
        };
        let uses = |protocol| variants.iter().any(|variant| variant.protocol == protocol);
        if uses(Protocol::Babeld) {
            install("babeld")?;
        }
        if uses(Protocol::Aodvd) && !scenario.ns3.is_empty() {
            build_ns3_peer(&programs.ns3_peer)?;
        }
        Ok(programs)
    }

    /// Lets `aodvd` judge the settings that the variants would give it.
    pub fn check_configs(scenario: &Scenario, variants: &[Variant]) -> Result<()> {
        let (aodvd, aodvctl) = (beside_us("aodvd")?, beside_us("aodvctl")?);
        for variant in variants.iter().filter(|variant| variant.protocol == Protocol::Aodvd) {
            let scratch = tempfile::tempdir()?;
            let folder = scratch.path();
            if variant.keyed {
                identities::init(&aodvctl, folder)?;
                identities::issue(&aodvctl, folder, folder, Some(scenario.address(0)), false)?;
            }
            let config = router::write_config(folder, variant, scenario.nodes())?;
            let check = Command::new(&aodvd).args(["--check", "--config"]).arg(&config).output();
            let check = check.with_context(|| {
                format!("cannot run {}; `cargo build --workspace` makes it", aodvd.display())
            })?;
            let complaint = String::from_utf8_lossy(&check.stderr);
            // The file that aodvd names is ours, and its lines mean nothing to the reader.
            let complaint = complaint.rsplit(&*config.to_string_lossy()).next().unwrap_or_default();
            ensure!(
                check.status.success(),
                "{}: aodvd refuses the config of `{}`: {}",
                variant.config_place,
                variant.name,
                complaint.trim_start_matches(|c: char| c == ':' || c.is_ascii_digit()).trim()
            );
        }
        Ok(())
    }
}

fn beside_us(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

fn install(peer: &str) -> Result<()> {
    let status = Command::new(SETUP).arg(peer).status().context(SETUP)?;
    ensure!(status.success(), "cannot install {peer}; see what apt said above");
    Ok(())
}

/// The name changes with the source, so a stale build is never used.
fn ns3_peer_name() -> Result<String> {
    let mut hasher = DefaultHasher::new();
    std::fs::read(NS3_SOURCE)
        .with_context(|| format!("cannot read {NS3_SOURCE}; rebuild the lab if it has moved"))?
        .hash(&mut hasher);
    Ok(format!("ns3-peer-{:016x}", hasher.finish()))
}

fn build_ns3_peer(program: &Path) -> Result<()> {
    // Another lab may be building it too.
    let turn = std::fs::File::open(NS3_SOURCE)?;
    turn.lock()?;
    install("ns3")?;
    if program.exists() {
        return Ok(());
    }
    eprintln!("Building the ns-3 peer, once");
    // An interrupted build must not pass for a whole one.
    let scratch = tempfile::tempdir_in(program.with_file_name(""))?;
    let built = scratch.path().join("peer");
    let status = Command::new("g++")
        .args(["-std=c++17", NS3_SOURCE, "-o"])
        .arg(&built)
        .args(NS3_MODULES.map(|module| format!("-lns3-{module}")))
        .status()
        .context("cannot run g++; run `netns-lab/setup ns3`")?;
    ensure!(status.success(), "cannot build {NS3_SOURCE}; it is known to work with ns-3 3.37");
    Ok(std::fs::rename(built, program)?)
}
