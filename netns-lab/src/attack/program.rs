//! `aodv-attacker`: the whole daemon, with an attack in front of it.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use aodvd::config::{self, Config};
use clap::Parser;

use super::{Attack, Attacker, DataPlane, rules};
use crate::mesh::run_tool;

const LAB_DRIVERS: [&str; 2] = ["veth", "mac80211_hwsim"];
const NAP: Duration = Duration::from_millis(20);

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
    let config = Config::load(&arguments)?;
    let [interface] = &config.interfaces[..] else { bail!("give an attacker one interface") };
    let radio = Radio::claim(interface)?;
    // The command line outranks the file, so no reload can move the attack to another interface.
    arguments.interfaces = vec![interface.clone()];

    let [woken, cue, ended] = [!dormant, false, false].map(|set| Arc::new(AtomicBool::new(set)));
    signal_hook::flag::register(signal_hook::consts::SIGUSR1, woken.clone())?;
    // A run that was killed leaves its rules behind.
    radio.enforce(&DataPlane::default())?;
    let attacker = Box::new(Attacker::on_cue(attack.clone(), cue.clone()));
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

/// An interface on which it is safe to attack.
struct Radio {
    interface: String,
    address: Ipv4Addr,
}

impl Radio {
    fn claim(interface: &str) -> Result<Self> {
        let facts = run_tool(&format!("ethtool --driver {interface}"), "").unwrap_or_default();
        let driver = facts.lines().find_map(|line| line.strip_prefix("driver: "));
        ensure!(
            driver.is_some_and(|driver| LAB_DRIVERS.contains(&driver)),
            "ethtool does not show {interface} to be a veth or hwsim interface, and attacks are \
             for the lab only; use netns-lab/run"
        );
        let address = nix::ifaddrs::getifaddrs()?
            .filter(|entry| entry.interface_name == interface)
            .find_map(|entry| Some(entry.address?.as_sockaddr_in()?.ip()))
            .with_context(|| format!("{interface} has no IPv4 address; give it one"))?;
        Ok(Self { interface: interface.into(), address })
    }

    /// Keeps the kernel's rules in step with the attack, from `woken` until `ended`. The first lie
    /// is cued only when the rules are in place.
    fn follow(
        &self,
        attack: &Attack,
        woken: &AtomicBool,
        cue: &AtomicBool,
        ended: &AtomicBool,
    ) -> Result<()> {
        let (honest, mut began, mut harming) = (DataPlane::default(), None::<Instant>, false);
        while !ended.load(Ordering::Relaxed) {
            let elapsed = began.map_or(Duration::ZERO, |began| began.elapsed());
            if harming != (woken.load(Ordering::Relaxed) && attack.is_on(elapsed)) {
                harming = !harming;
                self.enforce(if harming { &attack.data } else { &honest })?;
                began.get_or_insert_with(Instant::now);
                cue.store(true, Ordering::Relaxed);
            }
            thread::sleep(NAP);
        }
        Ok(())
    }

    fn enforce(&self, data: &DataPlane) -> Result<()> {
        run_tool("nft -f -", &rules::script(data, &self.interface, self.address)).map(drop)
    }
}
