//! A relay's kernel takes packets, and does not send them on. Nobody is to blame.

use std::net::{Ipv4Addr, SocketAddrV4};

use netns_lab::mesh::Node;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::*;

const PORT: u16 = 9000;
/// Node 1 is the relay from 0 to 2 and 3. A link from 5 to 2 makes a way around it.
const WITH_A_DETOUR: &[(usize, usize)] = &[(0, 1), (1, 2), (1, 3), (0, 4), (4, 5)];

/// The flow has a short queue of its own, as fq_codel would give it, and echoes pass it by.
#[test]
fn relay_whose_queue_drops_one_flow_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let flow = Flow::new(0, 2).port(PORT).rate(150.0).count(150 * 120).start(&mesh)?;
    await_deliveries(&flow, 50);

    let script = format!(
        "qdisc add dev wlan0 root handle 1: htb
         class add dev wlan0 parent 1: classid 1:1 htb rate 400kbit quantum 1514
         qdisc add dev wlan0 parent 1:1 pfifo limit 2
         filter add dev wlan0 parent 1: protocol ip u32 match ip dport {PORT} 0xffff flowid 1:1\n"
    );
    mesh.node(1).feed("tc -batch -", &script)?;

    eventually("the relay is bypassed", || daemons[0].text("stats").contains("bypassed"));
    let goal = flow.so_far().delivered() + 700;
    eventually("the flow has outlasted a trial", || {
        daemons[0].assert_accuses_nobody();
        flow.so_far().delivered() >= goal
    });
    Ok(())
}

/// The relay's kernel holds the packets while it asks for its next hop's MAC, so none is seen to
/// leave. Returns the relay.
fn lose_next_hop_before_arp(relay_settings: &str) -> Result<Daemon> {
    let mesh = Mesh::builder(6).links(WITH_A_DETOUR).build()?;
    let start =
        |node: &Node| Daemon::start(node, if node.index() == 1 { relay_settings } else { "" });
    let mut daemons = mesh.nodes().iter().map(start).collect::<Result<Vec<_>>>()?;
    // The watchdog judges only once it has overheard something.
    ping(mesh.node(0), mesh.address(3), "")?;
    daemons[0].text(&format!("discover {}", mesh.address(2)));
    mesh.air().cut(1, 2)?;
    mesh.air().link(5, 2)?;
    mesh.node(1).run(&format!("ip neigh flush to {}", mesh.address(2)))?;

    let flow = steady_flow(&mesh, 0, 2)?;
    // Longer than the kernel goes on asking.
    await_deliveries(&flow, 150);
    daemons[0].assert_accuses_nobody();
    Ok(daemons.swap_remove(1))
}

#[test]
fn relay_whose_next_hop_answers_no_arp_loses_the_link_and_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    assert!(lose_next_hop_before_arp("")?.count("/events/link_lost") > 0);
    Ok(())
}

#[test]
fn relay_that_neither_notices_nor_explains_its_wait_for_arp_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    lose_next_hop_before_arp("aodv.link_check_timeout = '4s'\ndefense.enabled = []").map(drop)
}

#[test]
fn relay_that_its_administrator_has_given_a_cable_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(6).links(WITH_A_DETOUR).build()?;
    let cable =
        mesh.second_medium(&[(1, "192.168.5.1/24".parse()?), (2, "192.168.5.2/24".parse()?)])?;
    cable.link(1, 2)?;
    let daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 2)?;
    mesh.air().link(5, 2)?;
    mesh.node(1).run(&format!("ip route add {} via 192.168.5.2", mesh.address(2)))?;

    eventually("the flow has left the relay", || {
        next_hop(mesh.node(0), mesh.address(2)) == Some(mesh.address(4))
    });
    await_deliveries(&flow, 150);
    daemons[0].assert_accuses_nobody();
    Ok(())
}

/// Has node 0 send node 2 UDP packets that must not be fragmented, for longer than a conviction
/// takes. The relay's route has room for 1,280 bytes.
fn send_odd_packets(source: Ipv4Addr, options: &[u8], size: usize) -> Result<()> {
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let target = mesh.address(2);
    mesh.node(1).run(&format!("ip route add {target} dev wlan0 mtu lock 1280"))?;
    ping(mesh.node(0), target, "")?;
    let clock = steady_flow(&mesh, 1, 0)?;

    // The kernel fills in the length and the checksum.
    let first = 0x45 + options.len() as u8 / 4;
    let fixed = [first, 0, 0, 0, 0, 0, 0x40, 0, 64, 17, 0, 0];
    let mut packet = [&fixed, &source.octets()[..], &target.octets(), options].concat();
    packet.resize(size, 9);
    let raw = Protocol::from(nix::libc::IPPROTO_RAW);
    let socket = mesh.node(0).enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(raw)))?;
    for id in 1..=100_u16 {
        packet[4..6].copy_from_slice(&id.to_be_bytes());
        socket.send_to(&packet, &SocketAddrV4::new(target, 0).into())?;
        await_deliveries(&clock, 1);
    }
    await_deliveries(&clock, 50);
    daemons[0].assert_accuses_nobody();
    Ok(())
}

#[test]
fn relay_that_refuses_source_routes_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    const LOOSE_SOURCE_ROUTE: [u8; 8] = [131, 7, 4, 10, 77, 0, 3, 0];
    send_odd_packets([10, 77, 0, 1].into(), &LOOSE_SOURCE_ROUTE, 200)
}

#[test]
fn relay_that_cannot_tell_the_source_of_its_smaller_mtu_is_not_blacklisted() -> Result<()> {
    needs_namespaces!();
    send_odd_packets([10, 77, 0, 99].into(), &[], 1400)
}
