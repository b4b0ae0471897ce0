//! Applications' packets cross the mesh, in every kind of addressing.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use crate::support::*;

#[test]
fn a_cold_flow_over_five_hops_loses_nothing_and_tshark_reads_every_message() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(6).line().build()?;
    let capture = mesh.air().capture()?;
    let mut daemons = start_all(&mesh, "")?;

    let record = Flow::new(0, 5).rate(50.0).count(250).run(&mesh)?;
    println!(
        "{} of {} arrived, the first after {:?}",
        record.delivered(),
        record.sent(),
        record.datagrams[0].delay
    );
    assert_eq!(record.delivered(), 250);
    daemons.iter().for_each(Daemon::assert_accuses_nobody);

    // A relay that stops adds route errors to the capture.
    let flow = steady_flow(&mesh, 0, 5)?;
    daemons[3].stop()?;
    eventually("the source loses its route", || next_hop(mesh.node(0), mesh.address(5)).is_none());
    drop(flow);
    let pcap = daemons[0].home.path("air.pcap");
    capture.save(&pcap)?;

    let tshark = |filter: &str| -> Result<String> {
        let checks = ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"];
        let output = Command::new("tshark")
            .arg("-nr")
            .arg(&pcap)
            .args(checks)
            .args(["-Y", filter, "-T", "fields", "-e", "aodv.type"])
            .output()?;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    };
    let types = tshark("aodv")?;
    println!("tshark read {} AODV messages", types.lines().count());
    for (name, number) in [("RREQ", "1"), ("RREP", "2"), ("RERR", "3")] {
        assert!(types.lines().any(|line| line == number), "tshark saw no {name}");
    }
    // tshark knows only the RFC's types.
    let faulty = "(!aodv && udp.payload[0] < 64) || _ws.malformed || _ws.expert.severity >= warning || udp.checksum.status != 1 || ip.checksum.status != 1";
    assert_eq!(tshark(&format!("udp.port == 654 && !icmp && ({faulty})"))?.lines().count(), 0);
    Ok(())
}

#[test]
fn ping_and_tcp_cross_three_hops_with_a_subnet_on_the_interface() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).line().build()?;
    let _daemons = start_all(&mesh, "")?;

    tcp_transfer(mesh.node(0), mesh.node(3))?;
    ping(mesh.node(3), mesh.address(1), "-s 4000")
}

#[test]
fn ping_and_tcp_cross_three_hops_with_host_addresses() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).line().host_addresses().build()?;
    let _daemons = start_all(&mesh, "prefix = '10.77.0.0/24'")?;

    ping(mesh.node(0), mesh.address(3), "")?;
    tcp_transfer(mesh.node(3), mesh.node(0))
}

#[test]
fn both_kinds_of_broadcast_are_heard_even_with_host_addresses() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().host_addresses().build()?;
    let capture = mesh.air().capture()?;
    let _a = Daemon::start(mesh.node(0), "prefix = '10.77.0.0/24'\nbroadcast = 'subnet'")?;
    let _b = Daemon::start(mesh.node(1), "prefix = '10.77.0.0/24'")?;
    let _c = Daemon::start(mesh.node(2), "prefix = '10.77.0.0/24'\nbroadcast = 'subnet'")?;

    ping(mesh.node(0), mesh.address(2), "")?;

    let messages = aodv_messages(&capture.finish());
    let request_of = |node| {
        messages.iter().find(|heard| {
            heard.sender == mesh.address(node) && matches!(heard.kind, Kind::Request { .. })
        })
    };
    assert_eq!(request_of(0).map(|heard| heard.receiver), Some(Ipv4Addr::new(10, 77, 0, 255)));
    assert_eq!(request_of(1).map(|heard| heard.receiver), Some(Ipv4Addr::BROADCAST));
    Ok(())
}

#[test]
fn a_relay_that_hears_only_subnet_broadcasts_gets_copies_from_its_neighbors_alone() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).line().build()?;
    let deafness = "table ip deaf { chain input { type filter hook input priority 0; ip daddr 255.255.255.255 drop; }; }";
    mesh.node(2).feed("nft -f -", deafness)?;
    let capture = mesh.air().capture()?;
    let settings = ["", "", "broadcast = 'subnet'", ""];
    let daemons = mesh
        .nodes()
        .iter()
        .zip(settings)
        .map(|(node, settings)| Daemon::start(node, settings))
        .collect::<Result<Vec<_>>>()?;
    // ns-3 makes itself known by HELLOs that never cease.
    daemons[2].text("discover 10.77.0.4");

    ping(mesh.node(0), mesh.address(3), "")?;

    let messages = aodv_messages(&capture.finish());
    let subnet = Ipv4Addr::new(10, 77, 0, 255);
    let copies = |node| {
        messages.iter().any(|heard| heard.sender == mesh.address(node) && heard.receiver == subnet)
    };
    assert_eq!([0, 1].map(copies), [false, true]);
    Ok(())
}

#[test]
fn a_relay_with_two_radios_joins_two_channels_and_answers_to_both_addresses() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).links(&[(0, 1), (2, 3)]).build()?;
    let second =
        mesh.second_medium(&[(1, "10.77.0.102/24".parse()?), (2, "10.77.0.103/24".parse()?)])?;
    second.link(1, 2)?;
    let both = "interfaces = ['wlan0', 'wlan1']";
    let _daemons = [
        Daemon::start(mesh.node(0), "")?,
        Daemon::start(mesh.node(1), both)?,
        Daemon::start(mesh.node(2), both)?,
        Daemon::start(mesh.node(3), "")?,
    ];

    tcp_transfer(mesh.node(0), mesh.node(3))?;
    assert!(own_routes(mesh.node(1)).contains("10.77.0.4 via 10.77.0.3 dev wlan1"));
    ping(mesh.node(0), "10.77.0.103".parse()?, "")
}

#[test]
fn a_host_on_an_advertised_subnet_talks_with_the_mesh() -> Result<()> {
    needs_namespaces!();
    // Node 3 is a plain host on the wire behind node 2.
    let mesh = Mesh::builder(4).links(&[(0, 1), (1, 2)]).build()?;
    let wire = mesh.second_medium(&[(2, "10.88.0.1/24".parse()?), (3, "10.88.0.9/24".parse()?)])?;
    wire.link(2, 3)?;
    mesh.node(3).run("ip link delete wlan0")?;
    mesh.node(3).run("ip route add default via 10.88.0.1")?;
    let subnets = "subnets = ['10.88.0.0/24']";
    let _a = Daemon::start(mesh.node(0), subnets)?;
    let _b = Daemon::start(mesh.node(1), subnets)?;
    let mut router =
        Daemon::start(mesh.node(2), &format!("{subnets}\nadvertise = ['10.88.0.0/24']"))?;

    ping(mesh.node(0), "10.88.0.9".parse()?, "")?;
    assert!(
        own_routes(mesh.node(0)).contains("10.88.0.0/24 via 10.77.0.2"),
        "{}",
        own_routes(mesh.node(0))
    );
    ping(mesh.node(3), mesh.address(1), "")?;

    router.stop()?;
    assert_eq!(sysctl(mesh.node(2), "ipv4/conf/wlan1/forwarding"), "0");
    Ok(())
}

#[test]
fn data_on_a_live_route_keeps_it_alive_and_never_enters_the_daemon() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let caught =
        || daemons.iter().map(|daemon| daemon.count("/kernel/packets_caught")).sum::<u64>();
    // The heavy flow is sampled; the light one beside it must still be seen.
    let heavy = Flow::new(0, 1).rate(3000.0).size(64).count(200_000).start(&mesh)?;
    let light = Flow::new(0, 2).rate(2.0).count(200).start(&mesh)?;
    await_deliveries(&light, 4);
    let (caught_before, captured_before, sent_before) =
        (caught(), daemons[0].count("/kernel/frames_captured"), heavy.so_far().sent());
    assert!(caught_before > 0);

    // Longer than any lifetime that a reply gives.
    await_deliveries(&light, 16);

    assert_eq!(caught(), caught_before);
    let (captured, sent) = (
        daemons[0].count("/kernel/frames_captured") - captured_before,
        heavy.stop().sent() - sent_before,
    );
    println!("the source captured {captured} frames while it sent {sent}");
    assert!(captured < sent as u64 / 4);
    assert_eq!(light.stop().lost(), 0);
    Ok(())
}

#[test]
fn an_idle_mesh_is_silent_before_and_after_traffic() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let capture = mesh.air().capture()?;
    let daemons = start_all(&mesh, "")?;
    let frames_in_three_hello_intervals = || {
        std::thread::sleep(Duration::from_secs(3));
        capture.take().len()
    };
    assert_eq!(frames_in_three_hello_intervals(), 0);

    ping(mesh.node(0), mesh.address(2), "")?;
    let routes_are_gone =
        |daemon: &Daemon| (0..3).all(|node| !daemon.has_valid_route(mesh.address(node)));
    eventually("all routes have expired", || daemons.iter().all(routes_are_gone));
    // The kernel confirms its ARP entries a few seconds after their last use.
    eventually("the air is silent", || frames_in_three_hello_intervals() == 0);
    assert_eq!(frames_in_three_hello_intervals(), 0);
    assert!(!own_routes(mesh.node(0)).contains("wlan0"));
    Ok(())
}
