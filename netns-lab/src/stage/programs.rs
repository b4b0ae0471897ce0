//! Finds the programs that the nodes run, and installs or builds the peers when first needed.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::native::{CHANNEL, CLOCK, NL80211, NS3_PEER, Native};
use super::{identities, router};
use crate::mesh::Namespace;
use crate::scenario::{Protocol, Scenario, Variant};

const SETUP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/setup");

/// Where the programs are.
pub struct Programs {
    aodvd: PathBuf,
    pub aodvctl: PathBuf,
    pub attacker: PathBuf,
    pub ns3_peer: PathBuf,
    pub channel: PathBuf,
    /// Libraries to preload.
    pub clock: PathBuf,
    pub nl80211: PathBuf,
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
            ns3_peer: NS3_PEER.path()?,
            channel: CHANNEL.path()?,
            clock: CLOCK.path()?,
            nl80211: NL80211.path()?,
        };
        if variants.iter().any(|variant| variant.protocol.is_babel()) {
            install("babeld")?;
        }
        let has_aodvd = variants.iter().any(|variant| variant.protocol == Protocol::Aodvd);
        if has_aodvd && !scenario.ns3.is_empty() {
            install("ns3")?;
            NS3_PEER.build()?;
        }
        if scenario.radio.is_some() {
            install("ns3")?;
            [CHANNEL, CLOCK, NL80211].iter().try_for_each(Native::build)?;
        }
        Ok(programs)
    }

    /// What a variant's honest nodes run.
    pub fn daemon<'a>(&'a self, variant: &'a Variant) -> &'a Path {
        variant.program.as_ref().unwrap_or(&self.aodvd)
    }

    /// Lets `aodvd` judge the settings that the variants would give it.
    pub fn check_configs(scenario: &Scenario, variants: &[Variant]) -> Result<()> {
        let (aodvd, aodvctl) = (beside_us("aodvd")?, beside_us("aodvctl")?);
        for variant in variants.iter().filter(|variant| variant.protocol == Protocol::Aodvd) {
            let aodvd = variant.program.as_ref().unwrap_or(&aodvd);
            let scratch = tempfile::tempdir()?;
            let folder = scratch.path();
            if variant.keyed {
                identities::init(&aodvctl, folder)?;
                identities::issue(
                    &aodvctl,
                    folder,
                    folder,
                    Some(scenario.address(0)),
                    false,
                    None,
                )?;
            }
            let config = router::write_config(folder, variant, scenario.nodes())?;
            let check = Command::new(aodvd).args(["--check", "--config"]).arg(&config).output();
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
    // Two labs cannot run apt at once.
    let turn = std::fs::File::open(SETUP).context(SETUP)?;
    turn.lock()?;
    let status = Command::new(SETUP).arg(peer).status().context(SETUP)?;
    ensure!(status.success(), "cannot install {peer}; see what apt said above");
    Ok(())
}
