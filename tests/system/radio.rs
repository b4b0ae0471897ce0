//! mac80211_hwsim radios under QEMU. The steps are in radio-guest.sh, and share one boot.

use std::fs;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::package::build_package;
use crate::{binaries, run, source};

#[test]
#[cfg_attr(
    not(target_arch = "x86_64"),
    ignore = "the virtual machine runs this host's programs, and is an x86"
)]
fn wifi_nodes_route_overhear_repair_and_catch_both_kinds_of_hole() -> Result<()> {
    if !netns_lab::mesh::available() {
        return Ok(());
    }
    let share = TempDir::new()?;
    for name in ["aodvd", "aodvctl", "aodv-attacker"] {
        run(Command::new("strip")
            .arg(binaries().join(name))
            .arg("-o")
            .arg(share.path().join(name)))?;
    }
    fs::copy(source("systemd/cell"), share.path().join("cell"))?;
    fs::copy(source("tests/system/radio-guest.sh"), share.path().join("guest.sh"))?;

    let console = run(Command::new(source("tests/system/radio-vm")).arg(share.path()))?;

    println!("{console}");
    assert!(console.contains("802.11s routes over three hops"), "the guest stopped early");
    Ok(())
}

/// The shell blocks under these headings of a Markdown page.
fn commands_under(page: &str, headings: [&str; 3]) -> String {
    let sections = page
        .split("\n## ")
        .filter(|section| headings.contains(&section.lines().next().unwrap_or_default()));
    sections
        .flat_map(|section| section.split("```sh\n").skip(1))
        .filter_map(|block| block.split("```").next())
        .collect()
}

#[test]
#[ignore = "boots systemd under emulation; run it after a change to the guide or to systemd/"]
fn the_commands_of_the_deployment_guide_work() -> Result<()> {
    let share = TempDir::new()?;
    let share = share.path();
    build_package(share, "1.0")?;
    let guide = fs::read_to_string(source("docs/deployment.md"))?;
    fs::write(share.join("guide"), commands_under(&guide, ["Install", "Join and route", "Keys"]))?;
    fs::copy(source("tests/system/guide-guest.sh"), share.join("guest.sh"))?;
    fs::copy("/var/lib/dpkg/status", share.join("dpkg-status"))?;
    fs::create_dir(share.join("etc"))?;
    run(Command::new("cp")
        .args(["-a", "/etc/os-release", "/etc/alternatives"])
        .arg(share.join("etc")))?;
    let files = ["systemd/cell", "systemd/cell.env", "tests/system/boot-container"].map(source);
    run(Command::new("cp").args(files).arg(binaries().join("aodvd")).arg(share))?;

    let console = run(Command::new(source("tests/system/radio-vm")).arg(share))?;

    println!("{console}");
    for sign in ["3 received", "keyed", "the guide ran to its end"] {
        assert!(console.contains(sign), "no {sign:?} on the console");
    }
    Ok(())
}
