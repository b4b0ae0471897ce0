//! Interfaces come and go, and the daemon follows.

use std::net::Ipv4Addr;

use serde_json::json;

use crate::support::*;

#[track_caller]
fn await_state(daemon: &Daemon, state: &str) {
    eventually(&format!("the interface is {state}"), || {
        daemon.json("status")["interface_states"][0]["state"] == state
    });
}

#[track_caller]
fn await_reach(mesh: &Mesh, from: usize, target: Ipv4Addr) {
    eventually("pings get through", || ping(mesh.node(from), target, "").is_ok());
}

#[test]
fn an_interface_that_is_absent_at_the_start_is_awaited_and_may_be_made_again() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    mesh.node(1).run("ip link delete wlan0")?;
    let daemons = start_all(&mesh, "")?;

    for _ in 0..2 {
        await_state(&daemons[1], "absent");
        assert_eq!(daemons[1].json("status")["address"], json!(null));
        assert!(!daemons[1].has_valid_route(mesh.address(2)));

        mesh.air().attach(&[(mesh.node(1), "10.77.0.2/24".parse()?)])?;
        await_state(&daemons[1], "up");
        await_reach(&mesh, 0, mesh.address(2));

        mesh.node(1).run("ip link delete wlan0")?;
    }
    Ok(())
}

#[test]
fn a_flapping_interface_carries_traffic_again() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 2)?;

    mesh.node(1).run("ip link set wlan0 down")?;
    await_state(&daemons[1], "down");
    assert!(!daemons[1].has_valid_route(mesh.address(2)));
    mesh.node(1).run("ip link set wlan0 up")?;
    await_state(&daemons[1], "up");
    await_deliveries(&flow, 25);

    // Too quick for the daemon to see it down; the kernel has dropped its routes all the same.
    mesh.node(1).feed("ip -batch -", &"link set wlan0 down\nlink set wlan0 up\n".repeat(5))?;
    await_deliveries(&flow, 50);
    assert_eq!(next_hop(mesh.node(1), mesh.address(2)), Some(mesh.address(2)));
    daemons.iter().for_each(Daemon::assert_accuses_nobody);
    Ok(())
}

#[test]
fn a_renumbered_node_routes_under_its_new_address() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    ping(mesh.node(0), mesh.address(2), "")?;

    mesh.node(2).run("ip address flush dev wlan0")?;
    await_state(&daemons[2], "no_address");
    mesh.node(2).run("ip address add 10.77.0.33/24 dev wlan0")?;
    await_state(&daemons[2], "up");

    assert_eq!(daemons[2].json("status")["address"], "10.77.0.33");
    assert!(!mesh.node(2).run("ip address")?.contains("10.77.0.3/"));
    await_reach(&mesh, 0, "10.77.0.33".parse()?);
    await_reach(&mesh, 2, mesh.address(0));
    Ok(())
}

#[test]
fn a_move_to_another_subnet_takes_the_mesh_prefix_along() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    ping(mesh.node(0), mesh.address(2), "")?;

    for (node, daemon) in mesh.nodes().iter().zip(&daemons) {
        let number = node.index() + 1;
        node.feed("ip -batch -", &format!("address add 10.78.0.{number}/24 dev wlan0\naddress delete 10.77.0.{number}/24 dev wlan0\n"))?;
        eventually("the daemon follows", || daemon.json("status")["prefix"] == "10.78.0.0/24");
    }

    await_reach(&mesh, 0, "10.78.0.3".parse()?);
    assert!(!own_routes(mesh.node(0)).contains("10.77."), "{}", own_routes(mesh.node(0)));
    Ok(())
}
