//! Links that break, appear, or work badly.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use netns_lab::mesh::{Link, Process};

use crate::support::*;

#[test]
fn a_hundred_packets_to_an_absent_host_make_one_search_and_then_it_appears() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    // Strict reverse-path filtering must not eat the ICMP error.
    mesh.node(0).set_sysctl("ipv4/conf/all/rp_filter", "1")?;
    let settings = "[aodv]\nnet_diameter = 10";
    let _daemons = [Daemon::start(mesh.node(0), settings)?, Daemon::start(mesh.node(1), settings)?];
    let capture = mesh.air().capture()?;
    let socket = mesh.node(0).enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    socket.connect((mesh.address(2), 9))?;
    // Without this, a UDP socket hears only of hard errors such as a closed port.
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::Ipv4RecvErr, &true)?;
    socket.set_read_timeout(Some(PATIENCE))?;

    for _ in 0..100 {
        socket.send(b"anyone?")?;
    }
    assert_eq!(
        socket.recv(&mut [0]).map_err(|error| error.kind()),
        Err(ErrorKind::HostUnreachable)
    );

    let search = Kind::Request { originator: mesh.address(0), destination: mesh.address(2) };
    let requests = aodv_messages(&capture.finish())
        .into_iter()
        .filter(|heard| heard.sender == mesh.address(0) && heard.kind == search)
        .count();
    println!("{requests} requests");
    // The rings of TTL 1, 3, 5 and 7, then the whole network once and rreq_retries times more.
    assert!((5..=7).contains(&requests), "{requests} requests");

    let _late = Daemon::start(mesh.node(2), settings)?;
    eventually("the host is reached", || ping(mesh.node(0), mesh.address(2), "").is_ok());
    Ok(())
}

#[test]
fn a_thousand_packets_a_second_on_a_broken_route_draw_at_most_ten_errors_a_second() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    // A runs no daemon, and so keeps sending whatever B says.
    mesh.node(0).run("ip route add 10.77.0.3 via 10.77.0.2")?;
    let relay = Daemon::start(mesh.node(1), "")?;
    let _destination = Daemon::start(mesh.node(2), "")?;
    relay.text("discover 10.77.0.3");
    let flow = Flow::new(0, 2).rate(1000.0).size(64).count(100_000).start(&mesh)?;
    await_deliveries(&flow, 100);
    let capture = mesh.air().capture()?;

    mesh.air().cut(1, 2)?;
    eventually("the relay drops the route", || !relay.has_valid_route(mesh.address(2)));
    let sent = flow.so_far().sent();
    eventually("four seconds of packets have hit the broken route", || {
        flow.so_far().sent() > sent + 4000
    });

    let from_relay = |heard: &Heard| heard.kind == Kind::Error && heard.sender == mesh.address(1);
    let errors: Vec<Duration> = aodv_messages(&capture.finish())
        .into_iter()
        .filter(from_relay)
        .map(|heard| heard.time)
        .collect();
    println!("{} errors", errors.len());
    assert!(!errors.is_empty());
    // The air's clock sees a message a little after the daemon's does, by more on a busy machine.
    assert!(
        errors.windows(11).all(|eleven| eleven[10] - eleven[0] > Duration::from_millis(800)),
        "{errors:?}"
    );
    let seconds = (errors[errors.len() - 1] - errors[0]).as_secs_f64();
    assert!(errors.len() as f64 <= 10.0 * (seconds + 1.2), "{errors:?}");
    assert!(!relay.has_valid_route(mesh.address(2)));
    assert_eq!(next_hop(mesh.node(1), mesh.address(2)), None);
    Ok(())
}

#[test]
fn a_destination_that_moves_next_door_gets_a_direct_route_without_a_gap() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let changes = daemons[0].home.path("route-changes");
    let mut monitor = mesh.node(0).command("ip");
    monitor.args(["monitor", "route"]).stdout(File::create(&changes)?);
    let _monitor = Process::spawn(monitor)?;
    let flow = steady_flow(&mesh, 0, 2)?;
    assert_eq!(next_hop(mesh.node(0), mesh.address(2)), Some(mesh.address(1)));

    // A link that appears in the middle of the first burst of reports looks lossy for a while.
    await_deliveries(&flow, 50);
    mesh.air().link(0, 2)?;
    eventually("the route is direct", || {
        fs::read_to_string(&changes).is_ok_and(|changes| changes.contains("10.77.0.3 dev wlan0"))
    });
    await_deliveries(&flow, 25);

    assert_eq!(next_hop(mesh.node(0), mesh.address(2)), Some(mesh.address(2)));
    let changes = fs::read_to_string(&changes)?;
    assert!(!changes.contains("Deleted 10.77.0.3 "), "{changes}");
    assert_eq!(flow.stop().lost(), 0);
    Ok(())
}

#[test]
fn a_one_way_shortcut_gives_way_to_the_two_way_path() -> Result<()> {
    needs_namespaces!();
    for (sender, hearer) in [(0, 3), (3, 0)] {
        let mesh = Mesh::builder(4).line().build()?;
        mesh.air().link_one_way(sender, hearer, Link::default())?;
        let daemons = start_all(&mesh, "")?;

        let flows = [steady_flow(&mesh, 0, 3)?, steady_flow(&mesh, 3, 0)?];
        // Long enough for several HELLOs over the shortcut, none of which may lure the traffic.
        let settled = Instant::now();
        flows.iter().for_each(|flow| await_deliveries(flow, 125));

        assert_eq!(next_hop(mesh.node(0), mesh.address(3)), Some(mesh.address(1)));
        assert_eq!(next_hop(mesh.node(3), mesh.address(0)), Some(mesh.address(2)));
        assert_eq!(flows.map(|flow| flow.stop().since(settled).lost()), [0, 0]);
        daemons.iter().for_each(Daemon::assert_accuses_nobody);
    }
    Ok(())
}

#[test]
fn traffic_crosses_a_link_with_a_smaller_mtu_and_nobody_is_accused() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).links(&[(0, 1)]).build()?;
    mesh.node(2).run("ip link delete wlan0")?;
    let narrow =
        mesh.second_medium(&[(1, "10.77.0.102/24".parse()?), (2, "10.77.0.3/24".parse()?)])?;
    narrow.link(1, 2)?;
    for node in [1, 2] {
        mesh.node(node).run("ip link set wlan1 mtu 1280")?;
    }
    let daemons = [
        Daemon::start(mesh.node(0), "")?,
        Daemon::start(mesh.node(1), "interfaces = ['wlan0', 'wlan1']")?,
        Daemon::start(mesh.node(2), "interfaces = ['wlan1']")?,
    ];

    // From cold, so that the first of these pass through the TUN device and the queue.
    assert_eq!(Flow::new(2, 0).size(1400).count(25).run(&mesh)?.lost(), 0);
    ping(mesh.node(0), mesh.address(2), "-M dont -s 1400")?;
    tcp_transfer(mesh.node(0), mesh.node(2))?;

    for daemon in &daemons {
        daemon.assert_accuses_nobody();
        assert_eq!(daemon.json("suspects"), serde_json::json!([]));
    }
    Ok(())
}

#[test]
fn traffic_finds_the_other_path_after_a_silent_cut() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(4).links(&[(0, 1), (1, 3), (0, 2), (2, 3)]).build()?;
    let daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 3)?;
    let (used, spare) = if next_hop(mesh.node(0), mesh.address(3)) == Some(mesh.address(1)) {
        (1, 2)
    } else {
        (2, 1)
    };

    mesh.air().cut(used, 3)?;
    await_deliveries(&flow, 50);

    assert_eq!(next_hop(mesh.node(0), mesh.address(3)), Some(mesh.address(spare)));
    println!("outage: {:?}", flow.stop().longest_outage());
    daemons.iter().for_each(Daemon::assert_accuses_nobody);
    Ok(())
}

#[test]
fn a_relay_with_a_default_route_reports_a_lost_destination_and_leaks_nothing() -> Result<()> {
    needs_namespaces!();
    // Node 3 is the router on B's uplink. With host addresses, only the daemon stands between a
    // mesh packet and the default route.
    let mesh = Mesh::builder(4).links(&[(0, 1), (1, 2)]).host_addresses().build()?;
    let uplink =
        mesh.second_medium(&[(1, "10.88.0.2/24".parse()?), (3, "10.88.0.1/24".parse()?)])?;
    uplink.link(1, 3)?;
    mesh.node(1).run("ip route add default via 10.88.0.1")?;
    let _daemons = (0..3)
        .map(|node| Daemon::start(mesh.node(node), "prefix = '10.77.0.0/24'"))
        .collect::<Result<Vec<_>>>()?;
    let (air, leaks) = (mesh.air().capture()?, uplink.capture()?);
    let flow = steady_flow(&mesh, 0, 2)?;

    mesh.air().cut(1, 2)?;
    eventually("A loses its route", || next_hop(mesh.node(0), mesh.address(2)).is_none());
    let sent = flow.so_far().sent();
    eventually("another second of traffic is sent", || flow.so_far().sent() > sent + 50);

    let frames = air.finish();
    assert!(
        aodv_messages(&frames)
            .iter()
            .any(|heard| heard.kind == Kind::Error && heard.sender == mesh.address(1))
    );
    let bounced = |bytes: &[u8]| {
        bytes[..6] == mesh.air().mac(0)
            && bytes[12..14] == [8, 0]
            && bytes[30..34] == mesh.address(2).octets()
    };
    assert!(!frames.iter().any(|frame| bounced(&frame.bytes)));
    assert_eq!(leaks.finish().len(), 0);
    Ok(())
}
