//! What the watchdog makes of a real kernel's forwarding.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn relay_as_seen_by(daemon: &Daemon, mesh: &Mesh) -> Value {
    let neighbors = daemon.json("neighbors");
    let is_relay = |neighbor: &&Value| neighbor["address"] == json!(mesh.address(1));
    neighbors.as_array().unwrap().iter().find(is_relay).unwrap().clone()
}

#[test]
fn forwards_are_counted_where_the_radio_overhears_and_status_says_whether_it_does() -> Result<()> {
    needs_namespaces!();
    for overhears in [true, false] {
        let mesh = Mesh::builder(3).line().overhearing(overhears).build()?;
        let daemons = start_all(&mesh, "")?;
        assert_eq!(Flow::new(0, 2).count(50).run(&mesh)?.lost(), 0);
        assert_eq!(daemons[0].json("status")["overhearing"], overhears);
        let relay = relay_as_seen_by(&daemons[0], &mesh);
        assert_eq!(relay["dropcount"], 0, "{relay}");
        assert_eq!(relay["overheard"].as_u64() > Some(20), overhears, "{relay}");
        assert_eq!(relay["mtv"].as_f64() > Some(0.9), overhears, "{relay}");
    }
    Ok(())
}

#[test]
fn spent_ttls_and_a_smaller_mtu_at_the_relay_get_nobody_blacklisted() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let (source, target) = (mesh.node(0), mesh.address(3));
    let _flow = steady_flow(&mesh, 0, 3)?;
    let next = mesh.address(2);
    mesh.node(1)
        .run(&format!("ip route add {target} via {next} dev wlan0 onlink mtu lock 1280"))?;
    let burst =
        |options| source.run(&format!("ping -q -n -c 40 -i 0.04 -W 0.2 {options} {target}"));
    assert!(burst("-M dont -s 1400").is_ok(), "fragments pass");
    for options in ["-t 1", "-t 2", "-M do -s 1400"] {
        assert!(burst(options).is_err(), "ping {options} got through");
    }
    daemons.iter().for_each(Daemon::assert_accuses_nobody);
    assert_eq!(
        relay_as_seen_by(&daemons[0], &mesh)["overheard"].as_u64().map(|count| count > 40),
        Some(true)
    );
    Ok(())
}

#[test]
fn full_capture_buffer_is_noticed_and_blames_nobody() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let mut daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 2)?;
    for _ in 0..3 {
        daemons[0].process.signal(Signal::SIGSTOP)?;
        Flow::new(0, 2).port(9100).rate(5000.0).size(1400).count(1500).run(&mesh)?;
        daemons[0].process.signal(Signal::SIGCONT)?;
        await_deliveries(&flow, 50);
    }
    assert!(daemons[0].count("/kernel/frames_missed") > 0);
    daemons.iter().for_each(Daemon::assert_accuses_nobody);
    Ok(())
}
