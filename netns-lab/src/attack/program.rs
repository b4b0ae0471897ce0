//! `aodv-attacker`: the whole daemon, with an attack in front of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result, anyhow, bail};
use aodvd::config::{self, Config};
use clap::Parser;

use super::radio::Radio;
use super::{Attack, Attacker, DataPlane, rules};
use crate::mesh::run_tool;

/// A malicious aodvd for the lab. It runs only on veth and hwsim interfaces.
#[derive(Parser)]
#[command(name = "aodv-attacker")]
struct Arguments {
    /// A TOML file with the fields of `netns_lab::attack::Attack`
    #[arg(long, value_name = "FILE")]
    attack: PathBuf,
    /// Behave until SIGUSR1
    #[arg(long)]
    dormant: bool,
    /// The daemon's config, which names one interface
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

/// Does what the command line says.
pub fn run() -> Result<()> {
    let Arguments { attack: file, dormant, config } = Arguments::parse();
    let name = || file.display().to_string();
    let attack: Attack =
        toml::from_str(&std::fs::read_to_string(&file).with_context(name)?).with_context(name)?;
    let mut arguments = config::Arguments::parse_from(["aodvd"]);
    arguments.config = Some(config);
    let mut config = Config::load(&arguments)?;
    attack.restrain(&mut config.defense);
    let [interface] = &config.interfaces[..] else { bail!("give an attacker one interface") };
    let radio = Radio::claim(interface)?;
    // The command line outranks the file, so no reload can move the attack to another interface.
    arguments.interfaces = vec![interface.clone()];

    let [woken, cue, ended] = [!dormant, false, false].map(|set| Arc::new(AtomicBool::new(set)));
    signal_hook::flag::register(signal_hook::consts::SIGUSR1, woken.clone())?;
    // A run that was killed leaves its rules behind.
    radio.enforce(&DataPlane::default())?;
    let attacker = Box::new(Attacker::on_cue(attack.clone(), cue.clone()));
    let woken = if attack.is_patient { attacker.promotion() } else { woken };
    let outcome = thread::scope(|scope| {
        scope.spawn(|| {
            if let Err(error) = radio.follow(&attack, &woken, &cue, &ended) {
                // An attacker that quietly does no harm would flatter the defenses.
                eprintln!("aodv-attacker: {error:#}");
                std::process::exit(1);
            }
        });
        let daemon = || aodvd::daemon::run(arguments, config, Some(attacker));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(daemon));
        ended.store(true, Ordering::Relaxed);
        outcome
    });
    run_tool("nft -f -", rules::REMOVE)?;
    Ok(outcome.map_err(|_| anyhow!("the daemon panicked"))??)
}
