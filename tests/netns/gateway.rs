//! Nodes reach an "outside" namespace through whichever gateway is nearest.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use netns_lab::mesh::Medium;

use crate::keys::Authority;
use crate::support::*;

const SERVER: Ipv4Addr = Ipv4Addr::new(10, 99, 0, 1);
const OUTSIDE: usize = 5;

/// A line of five with an uplink at each end. Outside knows no route to the mesh.
fn mesh_with_two_uplinks() -> Result<(Mesh, Medium)> {
    let mesh = Mesh::builder(6).links(&[(0, 1), (1, 2), (2, 3), (3, 4)]).build()?;
    let members = [
        (0, "10.88.0.10/24".parse()?),
        (4, "10.88.0.14/24".parse()?),
        (OUTSIDE, "10.88.0.1/24".parse()?),
    ];
    let wire = mesh.second_medium(&members)?;
    mesh.node(OUTSIDE).run("ip link delete wlan0")?;
    mesh.node(OUTSIDE).run(&format!("ip address add {SERVER} dev lo"))?;
    for gateway in [0, 4] {
        wire.link(gateway, OUTSIDE)?;
        mesh.node(gateway).run("ip route add default via 10.88.0.1 metric 1002")?;
        mesh.node(gateway)
            .feed("nft -f -", &include_str!("../../config/gateway.nft").replace("eth0", "wlan1"))?;
    }
    Ok((mesh, wire))
}

/// The address from which the server sees a datagram of `node` come, once its answer gets back.
fn seen_as(mesh: &Mesh, node: usize) -> Option<String> {
    let server = mesh.node(OUTSIDE).enter(|| UdpSocket::bind((SERVER, 0))).ok()?;
    let client = mesh.node(node).enter(|| UdpSocket::bind("0.0.0.0:0")).ok()?;
    for socket in [&server, &client] {
        socket.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
    }
    client.send_to(b"who am I?", server.local_addr().ok()?).ok()?;
    let (_, sender) = server.recv_from(&mut [0; 16]).ok()?;
    server.send_to(b"you", sender).ok()?;
    client.recv(&mut [0; 16]).ok().map(|_| sender.ip().to_string())
}

#[test]
fn the_nearest_gateway_serves_and_the_other_takes_over() -> Result<()> {
    needs_namespaces!();
    let (mesh, _wire) = mesh_with_two_uplinks()?;
    let before = kernel_state(mesh.node(4))?;
    let settings = |node| if node % 4 == 0 { "gateway = 'offer'" } else { "gateway = 'use'" };
    let mut daemons = (0..5)
        .map(|node| Daemon::start(mesh.node(node), settings(node)))
        .collect::<Result<Vec<_>>>()?;
    let await_exit = |node, address: &str| {
        eventually(&format!("node {node} leaves by {address}"), || {
            seen_as(&mesh, node).as_deref() == Some(address)
        })
    };

    ping(mesh.node(1), SERVER, "")?;
    await_exit(1, "10.88.0.10");
    await_exit(3, "10.88.0.14");
    assert_eq!(daemons[0].json("status")["gateway"], "offering");
    assert_eq!(daemons[1].json("discover 10.99.0.1")["next_hop"], "10.77.0.1");

    // The first gateway loses its uplink, and becomes a client of the second.
    let flow = Flow::new(1, OUTSIDE).target(SERVER).count(6000).start(&mesh)?;
    await_deliveries(&flow, 25);
    mesh.node(0).run("ip link set wlan1 down")?;
    await_exit(1, "10.88.0.14");
    await_deliveries(&flow, 25);
    println!("outage: {:?}", flow.stop().longest_outage());
    await_exit(0, "10.88.0.14");
    assert_eq!(daemons[0].json("status")["gateway"], "using");

    mesh.node(0).run("ip link set wlan1 up")?;
    mesh.node(0).run("ip route add default via 10.88.0.1")?;
    daemons[4].stop()?;
    await_exit(3, "10.88.0.10");

    assert_eq!(kernel_state(mesh.node(4))?, before);
    daemons[..4].iter().for_each(Daemon::assert_accuses_nobody);
    Ok(())
}

#[test]
fn an_uplink_that_is_not_offered_stays_private_and_in_use() -> Result<()> {
    needs_namespaces!();
    let (mesh, _wire) = mesh_with_two_uplinks()?;
    let settings = |node| if node == 4 { "gateway = 'offer'" } else { "gateway = 'use'" };
    let daemons = (0..5)
        .map(|node| Daemon::start(mesh.node(node), settings(node)))
        .collect::<Result<Vec<_>>>()?;

    ping(mesh.node(1), SERVER, "")?;

    assert_eq!(seen_as(&mesh, 1).as_deref(), Some("10.88.0.14"));
    assert_eq!(seen_as(&mesh, 0).as_deref(), Some("10.88.0.10"));
    assert_eq!(daemons[0].json("status")["gateway"], "own_default_route");
    assert_eq!(sysctl(mesh.node(0), "ipv4/conf/wlan1/forwarding"), "0");
    Ok(())
}

#[test]
fn in_a_keyed_mesh_only_a_certificate_makes_a_gateway() -> Result<()> {
    needs_namespaces!();
    let (mesh, _wire) = mesh_with_two_uplinks()?;
    let authority = Authority::new()?;
    let settings = |node: usize, right: &str, gateway: &str| {
        let file = format!("{node}{}.id", right.trim());
        authority
            .keys(&format!("issue ca --address {} --out {file}{right}", mesh.address(node)))
            .unwrap();
        format!("identity = {:?}\ngateway = '{gateway}'", authority.path(&file))
    };
    let uncertified = Home::new(&settings(0, "", "offer"))?;
    assert!(refusal(uncertified.command(mesh.node(0), &[]))?.contains("--gateway"));

    let start = |node| match node % 4 {
        0 => Daemon::start(mesh.node(node), &settings(node, " --gateway", "offer")),
        _ => Daemon::start(mesh.node(node), &settings(node, "", "use")),
    };
    let mut daemons = (0..5).map(start).collect::<Result<Vec<_>>>()?;
    eventually("the near gateway serves", || seen_as(&mesh, 1).as_deref() == Some("10.88.0.10"));
    daemons[0].stop()?;
    eventually("the far one serves", || seen_as(&mesh, 1).as_deref() == Some("10.88.0.14"));
    let flow = Flow::new(1, OUTSIDE).target(SERVER).count(250).run(&mesh)?;

    assert_eq!(flow.lost(), 0);
    daemons[1..].iter().for_each(Daemon::assert_accuses_nobody);
    Ok(())
}
