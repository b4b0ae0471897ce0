//! The commands of docs/deployment.md, run under systemd on a simulated radio.

use std::fs;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::package::build_package;
use crate::{binaries, run, source};

#[test]
#[ignore = "boots systemd under emulation; run it after a change to the guide or to systemd/"]
fn the_guide_takes_the_radio_from_network_manager() -> Result<()> {
    follow_the_guide("With NetworkManager", "network-manager")
}

#[test]
#[ignore = "boots systemd under emulation; run it after a change to the guide or to systemd/"]
fn the_guide_takes_the_radio_from_dhcpcd() -> Result<()> {
    follow_the_guide("With dhcpcd and wpa_supplicant", "dhcpcd")
}

/// `manager` is the Debian package that has the radio at first, and `heading` its part of the guide.
fn follow_the_guide(heading: &str, manager: &str) -> Result<()> {
    let share = TempDir::new()?;
    let share = share.path();
    build_package(share, "1.0")?;
    let guide = fs::read_to_string(source("docs/deployment.md"))?;
    let commands = ["Install", "Free the radio", heading, "Join and route", "Keys"]
        .map(|heading| commands_under(&guide, heading))
        .concat();
    // Debian has no raspi-config.
    fs::write(share.join("guide"), commands.replace("raspi-config", "# raspi-config"))?;
    run(Command::new(source("tests/system/pack-debs")).arg(share.join("manager.tar")).args([
        manager,
        "dbus",
        "rfkill",
        "wpasupplicant",
    ]))?;
    fs::copy(source("tests/system/guide-guest.sh"), share.join("guest.sh"))?;
    fs::copy("/var/lib/dpkg/status", share.join("dpkg-status"))?;
    fs::create_dir(share.join("etc"))?;
    run(Command::new("cp")
        .args(["-a", "/etc/os-release", "/etc/alternatives"])
        .arg(share.join("etc")))?;
    let files = [
        "systemd/cell",
        "systemd/cell.env",
        "tests/system/boot-container",
        "tests/system/take-radio",
    ];
    run(Command::new("cp").args(files.map(source)).arg(binaries().join("aodvd")).arg(share))?;

    let console = run(Command::new(source("tests/system/radio-vm")).arg(share))?;

    println!("{console}");
    for sign in ["3 received", "keyed", "the guide ran to its end"] {
        assert!(console.contains(sign), "no {sign:?} on the console");
    }
    Ok(())
}

/// The shell blocks between this heading of a Markdown page and the next.
fn commands_under(page: &str, heading: &str) -> String {
    let (_, rest) = page.split_once(&format!("## {heading}\n")).expect("the page has the heading");
    let section = rest.split("\n##").next().unwrap_or_default();
    section.split("```sh\n").skip(1).filter_map(|block| block.split("```").next()).collect()
}
