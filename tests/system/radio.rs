//! mac80211_hwsim radios under QEMU. The steps are in radio-guest.sh, and share one boot.

use std::fs;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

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
    assert!(console.contains("drops in mac80211's queue are noticed"), "the guest stopped early");
    Ok(())
}
