//! The Debian package, installed under a real systemd on the relay of a line of three.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use netns_lab::flow::{Flow, Running};
use netns_lab::mesh::{Mesh, Node, Process, wait_for};
use tempfile::TempDir;

use crate::{binaries, run, source};

const PATIENCE: Duration = Duration::from_secs(90);

pub fn build_package(out: &Path, version: &str) -> Result<PathBuf> {
    let mut command = Command::new(source("systemd/build-packages"));
    command.arg("--from").arg(binaries()).arg("--out").arg(out).args(["--version", version]);
    Ok(run(&mut command)?.trim().into())
}

struct Container {
    script: Process,
    leader: String,
    directory: TempDir,
}

impl Container {
    fn boot(node: &Node) -> Result<Self> {
        let directory = TempDir::new()?;
        let mut command = Command::new(source("tests/system/boot-container"));
        command.arg(directory.path()).arg(node.path());
        let script = Process::spawn(command)?;
        let read_leader = || {
            Some(
                fs::read_to_string(directory.path().join("leader"))
                    .ok()?
                    .strip_suffix('\n')?
                    .to_owned(),
            )
        };
        let leader = wait_for(PATIENCE, read_leader).context("the container did not start")?;
        let container = Self { script, leader, directory };
        container.eventually("systemctl is-active basic.target systemd-journald")?;
        // What udev does on a real machine. The node is the container's own copy.
        container.shell("mountpoint -q /dev/net/tun || chmod 666 /dev/net/tun")?;
        Ok(container)
    }

    fn shell(&self, line: &str) -> Result<String> {
        let mut command = Command::new("nsenter");
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin");
        run(command.args(["--all", "--target", &self.leader, "sh", "-ec", line]))
            .map(|text| text.trim().to_owned())
    }

    fn eventually(&self, line: &str) -> Result<String> {
        wait_for(PATIENCE, || self.shell(line).ok()).map_or_else(|| self.shell(line), Ok)
    }

    fn install(&self, version: &str) -> Result<String> {
        build_package(&self.directory.path().join("share"), version)?;
        self.shell(&format!("dpkg --install /share/aodvd_{version}_*.deb"))
    }

    fn property(&self, name: &str) -> Result<String> {
        self.shell(&format!("systemctl show --value --property {name} aodvd"))
    }

    fn await_restart(&self, count: u32) -> Result<String> {
        self.eventually(&format!("[ $(systemctl show --value --property NRestarts aodvd) = {count} ]; systemctl is-active aodvd"))
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if let Ok(journal) = self.shell("journalctl --no-pager --lines 60") {
            println!("{journal}");
        }
        if self.script.status().is_none() {
            let _ = run(Command::new("kill").args(["-KILL", &self.leader]));
            let _ = self.script.wait(PATIENCE);
        }
    }
}

fn start_by_hand(node: &Node, home: &Path) -> Result<Process> {
    let home = home.join(node.index().to_string());
    fs::create_dir(&home)?;
    fs::write(home.join("config"), format!("state_dir = {home:?}\nlog_level = 'error'"))?;
    let mut command = node.command(binaries().join("aodvd"));
    command
        .args(["--interface", "wlan0", "--config"])
        .arg(home.join("config"))
        .arg("--socket")
        .arg(home.join("control"));
    Process::spawn(command)
}

fn await_deliveries(flow: &Running) -> Result<()> {
    let goal = flow.so_far().delivered() + 25;
    wait_for(PATIENCE, || (flow.so_far().delivered() >= goal).then_some(())).context("no traffic")
}

#[test]
fn lintian_finds_no_error_and_the_sandbox_is_tight() -> Result<()> {
    let out = TempDir::new()?;
    let package = build_package(out.path(), "1.0")?;

    println!(
        "{}",
        run(Command::new("lintian").args(["--allow-root", "--fail-on", "error"]).arg(&package))?
    );
    let contents = run(Command::new("dpkg-deb").arg("--contents").arg(&package))?;
    for file in
        ["man8/aodvd.8.gz", "man8/aodvctl.8.gz", "man5/aodvd.toml.5.gz", "completions/aodvctl"]
    {
        assert!(contents.contains(file), "no {file} in {contents}");
    }
    assert!(!contents.contains("attacker"));

    // The threshold is in tenths.
    let limit = ["security", "--offline=true", "--threshold=25"];
    run(Command::new("systemd-analyze").args(limit).arg(source("systemd/aodvd.service")))?;
    Ok(())
}

#[test]
fn the_installed_service_routes_reloads_recovers_and_upgrades() -> Result<()> {
    if !netns_lab::mesh::available() {
        return Ok(());
    }
    let mesh = Mesh::builder(3).line().build()?;
    let homes = TempDir::new()?;
    let _ends =
        [start_by_hand(mesh.node(0), homes.path())?, start_by_hand(mesh.node(2), homes.path())?];
    let relay = Container::boot(mesh.node(1))?;

    relay.install("1.0")?;
    assert_eq!(relay.property("ActiveState")?, "inactive", "wlan0 may be the operator's way in");
    // Shorter waits, for the test's sake.
    relay.shell("sed -i 's/^\\[aodv\\]/&\\ndelete_period = \"6s\"/' /etc/aodvd/aodvd.toml")?;
    relay.shell("cd /etc/systemd/system; mkdir aodvd.service.d; printf '[Service]\\nWatchdogSec=6\\n' >aodvd.service.d/test.conf")?;
    relay.shell("systemctl enable --now aodvd")?;
    let flow = Flow::new(0, 2).count(50 * 600).start(&mesh)?;
    await_deliveries(&flow)?;

    assert!(relay.property("StatusText")?.starts_with("routing as 10.77.0.2 on wlan0"));
    let process = relay.shell(&format!("cat /proc/{}/status", relay.property("MainPID")?))?;
    assert!(
        process.contains("CapEff:\t0000000000003400") && !process.contains("Uid:\t0\t"),
        "{process}"
    );
    relay.shell("aodvctl doctor; aodvctl blacklist add 10.77.0.66")?;
    relay.eventually(
        "journalctl AODV_EVENT=blacklisted AODV_ADDRESS=10.77.0.66 PRIORITY=4 | grep 10.77.0.66",
    )?;

    let reloading = std::time::Instant::now();
    relay.shell("sed -i 's/^#   enabled = .*/enabled = [\"bait\"]/' /etc/aodvd/aodvd.toml; systemctl reload aodvd")?;
    assert!(relay.shell("aodvctl --json status")?.contains(r#""defenses":["bait"]"#));
    assert!(relay.shell("echo nonsense >>/etc/aodvd/aodvd.toml; systemctl reload aodvd").is_err());
    relay.shell("sed -i '$d' /etc/aodvd/aodvd.toml")?;
    await_deliveries(&flow)?;
    assert_eq!(flow.stop().since(reloading).lost(), 0);

    for (signal, restarts) in [("KILL", 1), ("STOP", 2)] {
        relay.shell(&format!("kill -{signal} {}", relay.property("MainPID")?))?;
        relay.await_restart(restarts)?;
        await_deliveries(&Flow::new(0, 2).count(50 * 600).start(&mesh)?)?;
    }
    relay.shell("journalctl --unit aodvd | grep 'Watchdog timeout'")?;

    relay.shell("cd /etc/aodvd; aodvctl keys init authority; aodvctl keys issue authority --address 10.77.0.2 --out node.id")?;
    let fingerprint = "cat /etc/aodvd/aodvd.toml /etc/aodvd/node.id | md5sum";
    let (files, process) = (relay.shell(fingerprint)?, relay.property("MainPID")?);
    relay.install("1.1")?;
    assert_ne!(relay.property("MainPID")?, process, "the new daemon runs");
    assert_eq!(relay.shell(fingerprint)?, files);
    assert!(relay.shell("aodvctl blacklist")?.contains("10.77.0.66"));
    await_deliveries(&Flow::new(0, 2).count(50 * 600).start(&mesh)?)?;

    relay.shell("chown aodvd /etc/aodvd/node.id; sed -i '1i identity = \"node.id\"' /etc/aodvd/aodvd.toml; systemctl restart aodvd")?;
    assert!(relay.shell("aodvctl --json status")?.contains(r#""mode":"keyed""#));

    relay.shell("dpkg --purge aodvd; [ -f /etc/aodvd/node.id ]; [ ! -e /var/lib/aodvd ]")?;
    assert_eq!(mesh.node(1).run("ip route show proto 165")?, "");
    Ok(())
}
