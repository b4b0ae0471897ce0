//! The attacker's interface: the kernel's rules on it, and the raw frames that go over it.

use std::io::Read;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aodvd::support;
use aodvd::wire::frame::Mac;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use super::{Attack, DataPlane, Intruder, rules};
use crate::mesh::{packet_socket, run_tool};

const LAB_DRIVERS: [&str; 2] = ["veth", "mac80211_hwsim"];
const NAP: Duration = Duration::from_millis(20);
const LONGEST_FRAME: usize = 2048;

/// An interface on which it is safe to attack.
pub struct Radio {
    interface: String,
    address: Ipv4Addr,
    mac: Mac,
}

impl Radio {
    pub fn claim(interface: &str) -> Result<Self> {
        let facts = run_tool(&format!("ethtool --driver {interface}"), "").unwrap_or_default();
        let driver = facts.lines().find_map(|line| line.strip_prefix("driver: "));
        ensure!(
            driver.is_some_and(|driver| LAB_DRIVERS.contains(&driver)),
            "ethtool does not show {interface} to be a veth or hwsim interface, and attacks are \
             for the lab only; use netns-lab/run"
        );
        let own = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
        let addresses: Vec<_> = own.filter_map(|entry| entry.address).collect();
        let mac = addresses.iter().find_map(|address| address.as_link_addr()?.addr());
        let mac = Mac(mac.with_context(|| format!("{interface} has no MAC address"))?);
        let address = (addresses.iter().find_map(|address| Some(address.as_sockaddr_in()?.ip())))
            .with_context(|| format!("{interface} has no IPv4 address; give it one"))?;
        Ok(Self { interface: interface.into(), address, mac })
    }

    /// Keeps the kernel's rules and the intruder in step with the attack, from `woken` until `ended`. The first lie
    /// is cued only when the rules are in place.
    pub fn follow(
        &self,
        attack: &Attack,
        woken: &AtomicBool,
        cue: &AtomicBool,
        ended: &AtomicBool,
    ) -> Result<()> {
        let (mut in_force, mut began) = (DataPlane::default(), None::<Instant>);
        let mut intrusion = match Intruder::new(attack, self.mac) {
            Some(intruder) => Some((intruder, packet_socket(&self.interface)?)),
            None => None,
        };
        let origin = Instant::now();
        while !ended.load(Ordering::Relaxed) {
            let elapsed = began.map_or(Duration::ZERO, |began| began.elapsed());
            let harming = woken.load(Ordering::Relaxed) && attack.is_on(elapsed);
            let data = if harming { attack.data_at(elapsed) } else { DataPlane::default() };
            if data != in_force {
                self.enforce(&data)?;
                in_force = data;
            }
            if harming {
                began.get_or_insert_with(Instant::now);
                cue.store(true, Ordering::Relaxed);
            }
            match &mut intrusion {
                Some((intruder, socket)) => self.intrude(intruder, socket, origin, harming)?,
                None => thread::sleep(NAP),
            }
        }
        Ok(())
    }

    /// Waits for one frame or the intruder's deadline. While not `harming`, it only listens.
    fn intrude(
        &self,
        intruder: &mut Intruder,
        mut socket: &Socket,
        origin: Instant,
        harming: bool,
    ) -> Result<()> {
        let now = || support::Instant::ORIGIN + origin.elapsed();
        let wait = intruder.deadline().map_or(NAP, |deadline| deadline - now());
        // A socket's own timeout would not follow a channel in lock-step.
        let timeout = PollTimeout::try_from(wait.clamp(Duration::from_millis(1), NAP))?;
        let mut buffer = [0; LONGEST_FRAME];
        if poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
            && let Ok(length) = socket.read(&mut buffer)
            && buffer[6..12] != self.mac.0
        {
            intruder.hear(now(), &buffer[..length]);
        }
        while let Some(frame) = intruder.poll(now()) {
            if harming {
                // A full queue loses a frame, as it would anyone's.
                let _ = socket.send(&frame);
            }
        }
        Ok(())
    }

    pub fn enforce(&self, data: &DataPlane) -> Result<()> {
        run_tool("nft -f -", &rules::script(data, &self.interface, self.address)).map(drop)
    }
}
