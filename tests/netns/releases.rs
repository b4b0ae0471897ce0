//! Keyed nodes of the first release beside those of this one.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use anyhow::ensure;

use crate::keys::Authority;
use crate::support::*;

/// `None` in a checkout without the history. The virtual tests still hold the old wire forms then.
fn first_release() -> Result<Option<PathBuf>> {
    let output =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/first-release")).output()?;
    if output.status.code() == Some(3) {
        // The test harness would swallow `eprintln!`.
        writeln!(std::io::stderr(), "SKIPPED: the first release's commit cannot be had")?;
        return Ok(None);
    }
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(Some(PathBuf::from(String::from_utf8(output.stdout)?.trim()).join("aodvd")))
}

#[test]
fn keyed_mesh_of_two_releases_routes_spreads_a_revocation_and_is_upgraded_node_by_node()
-> Result<()> {
    needs_namespaces!();
    let Some(old) = first_release()? else { return Ok(()) };
    // Node 3 has only new neighbors, so routes cross both forms of every message.
    const OLD: [usize; 3] = [0, 1, 5];
    let (mesh, authority) = (Mesh::builder(6).line().build()?, Authority::new()?);
    let identities: Vec<_> = (0..6).map(|node| authority.identity(&mesh, node)).collect();
    let mut daemons = Vec::new();
    for (index, node) in mesh.nodes().iter().enumerate() {
        let home = Home::new(&identities[index])?;
        let mut command =
            node.command(if OLD.contains(&index) { old.clone() } else { AODVD.into() });
        command.arg("--config").arg(home.path("aodvd.toml"));
        daemons.push(Daemon::launch(command, home)?);
    }
    for (from, to) in [(0, 5), (5, 1), (3, 0), (2, 4)] {
        steady_flow(&mesh, from, to)?.stop();
    }

    authority.keys("issue ca --address 10.77.0.99 --out stolen.id").unwrap();
    authority.keys("revoke ca --address 10.77.0.99").unwrap();
    let file = authority.path("ca/revoked").read_dir()?.next().unwrap()?.path();
    daemons[0].text(&format!("keys spread {}", file.display()));
    for daemon in &daemons {
        eventually("the revocation arrives", || {
            !daemon.json("status")["revoked_keys"][0].is_null()
        });
        let flaws = ["bad_tag", "bad_signature", "unsigned"];
        assert_eq!(flaws.map(|flaw| daemon.count(&format!("/dropped/{flaw}"))), [0; 3]);
    }

    let flow = steady_flow(&mesh, 0, 5)?;
    for node in OLD {
        daemons[node].stop()?;
        daemons[node].restart(mesh.node(node))?;
        await_deliveries(&flow, 25);
    }
    for (daemon, identity) in daemons.iter().zip(&identities) {
        daemon.home.configure(&format!("{identity}keys.refuse_legacy = true"))?;
        daemon.text("reload");
    }
    steady_flow(&mesh, 4, 1)?.stop();
    await_deliveries(&flow, 25);
    for daemon in &daemons {
        let blacklist = daemon.json("blacklist");
        assert!(blacklist.as_array().unwrap().iter().all(|entry| entry["address"] == "10.77.0.99"));
    }
    Ok(())
}
