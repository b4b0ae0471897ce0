//! The daemon shares the kernel with an administrator and other programs.

use std::fmt::Write;

use crate::support::*;

#[test]
fn a_route_that_the_kernel_refuses_is_counted_once_and_not_retried() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    // The administrator's route takes the very place that the daemon's needs.
    let theirs = "10.77.0.3 via 10.77.0.2 dev wlan0 metric 654";
    mesh.node(0).run(&format!("ip route add {theirs}"))?;
    let mut daemons = start_all(&mesh, "")?;

    daemons[0].try_ask("discover 10.77.0.3");
    let flow = steady_flow(&mesh, 0, 2)?;
    let capture = mesh.air().capture()?;
    await_deliveries(&flow, 200);

    assert_eq!(daemons[0].count("/kernel/routes_refused"), 1);
    assert_eq!(daemons[0].home.log().matches("refused the route to 10.77.0.3").count(), 1);
    let search = Kind::Request { originator: mesh.address(0), destination: mesh.address(2) };
    assert!(!aodv_messages(&capture.finish()).iter().any(|heard| heard.kind == search));
    daemons[0].stop()?;
    assert!(mesh.node(0).run("ip route")?.contains(theirs));
    Ok(())
}

#[test]
fn flushed_routes_are_restored() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 2)?;

    mesh.node(0).run("ip route flush proto 165")?;

    let expected =
        ["10.77.0.3 via 10.77.0.2", "10.77.0.0/25 dev aodv0", "10.77.0.128/25 dev aodv0"];
    eventually("the routes are back", || {
        expected.iter().all(|route| own_routes(mesh.node(0)).contains(route))
    });
    await_deliveries(&flow, 10);
    assert!(daemons[0].count("/kernel/routes_restored") >= 3);
    Ok(())
}

#[test]
fn a_flush_that_is_lost_in_a_netlink_overrun_is_still_noticed() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(2).line().build()?;
    let mut daemons = start_all(&mesh, "")?;
    let before = own_routes(mesh.node(0));
    let mut storm = String::new();
    for number in 0..4000 {
        writeln!(storm, "route add blackhole 10.99.{}.{} table 100", number / 250, number % 250)?;
    }

    daemons[0].process.signal(Signal::SIGSTOP)?;
    mesh.node(0).feed("ip -batch -", &storm)?;
    mesh.node(0).run("ip route flush proto 165")?;
    let sockets = mesh.node(0).run("cat /proc/net/netlink")?;
    let drops =
        sockets.lines().filter_map(|socket| socket.split_whitespace().nth(8)?.parse::<u64>().ok());
    assert!(drops.sum::<u64>() > 0, "no overrun: {sockets}");
    daemons[0].process.signal(Signal::SIGCONT)?;

    eventually("the routes are back", || own_routes(mesh.node(0)) == before);
    ping(mesh.node(0), mesh.address(1), "")
}

#[test]
fn a_deleted_tun_device_and_a_reset_sysctl_are_put_right() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let _daemons = start_all(&mesh, "")?;
    let before = own_routes(mesh.node(0));

    for sabotage in ["ip link set aodv0 down", "ip address flush dev aodv0", "ip link delete aodv0"]
    {
        mesh.node(0).run(sabotage)?;
        eventually("the routes into the device are back", || own_routes(mesh.node(0)) == before);
    }
    mesh.node(1).set_sysctl("ipv4/conf/wlan0/forwarding", "0")?;
    eventually("the relay forwards again", || {
        sysctl(mesh.node(1), "ipv4/conf/wlan0/forwarding") == "1"
    });

    ping(mesh.node(0), mesh.address(2), "")
}

#[test]
fn strict_reverse_path_filters_and_redirects_do_not_disturb_routing() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    for node in mesh.nodes() {
        for interface in ["all", "default", "wlan0"] {
            for name in ["rp_filter", "send_redirects", "accept_redirects"] {
                node.set_sysctl(&format!("ipv4/conf/{interface}/{name}"), "1")?;
            }
        }
    }
    let capture = mesh.air().capture()?;
    let _daemons = start_all(&mesh, "")?;

    assert_eq!(Flow::new(0, 2).count(50).run(&mesh)?.lost(), 0);
    ping(mesh.node(2), mesh.address(0), "")?;

    let is_icmp = |bytes: &&[u8]| bytes[12..14] == [8, 0] && bytes[23] == 1;
    let icmp_types: Vec<u8> = capture
        .finish()
        .iter()
        .map(|frame| &frame.bytes[..])
        .filter(is_icmp)
        .map(|bytes| bytes[34])
        .collect();
    let (echo, redirect) = (8, 5);
    assert!(icmp_types.contains(&echo) && !icmp_types.contains(&redirect), "{icmp_types:?}");
    Ok(())
}

#[test]
fn bad_datagrams_are_dropped_and_counted_by_reason() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = [Daemon::start(mesh.node(1), "")?, Daemon::start(mesh.node(2), "")?];
    let socket = mesh.node(0).enter(|| std::net::UdpSocket::bind("0.0.0.0:654"))?;
    let request = |id: u8, hops: u8, originator: [u8; 4]| {
        [&[1, 0, 0, hops, 0, 0, 0, id, 10, 77, 0, 9, 0, 0, 0, 0][..], &originator, &[0, 0, 0, id]]
            .concat()
    };
    let sender = mesh.address(0).octets();
    let cases = [
        ("truncated", vec![]),
        ("truncated", request(1, 0, sender)[..23].to_vec()),
        ("unknown_type", vec![77; 24]),
        ("bad_extension", [request(2, 0, sender), vec![1, 200, 0]].concat()),
        ("bad_address", request(3, 1, [127, 0, 0, 1])),
        ("too_many_hops", request(4, 255, [10, 77, 0, 8])),
    ];

    for (reason, bytes) in cases {
        let counter = format!("/dropped/{reason}");
        let before = daemons[0].count(&counter);
        socket.send_to(&bytes, (mesh.address(1), 654))?;
        eventually(&format!("{reason} is counted"), || daemons[0].count(&counter) == before + 1);
    }

    socket.send_to(&vec![0xff; 60_000], (mesh.address(1), 654))?;
    ping(mesh.node(1), mesh.address(2), "")?;
    assert!(!own_routes(mesh.node(1)).contains("127.0.0.1"));
    Ok(())
}
