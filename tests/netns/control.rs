//! `aodvctl` and the socket that it uses.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};
use std::time::Duration;

use netns_lab::mesh::Process;
use serde_json::{Value, json};

use crate::support::*;

#[track_caller]
fn assert_fails(output: Output, words: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && output.stdout.is_empty() && message.contains(words),
        "{message}"
    );
}

/// The named fields of an object, in order.
fn fields<const N: usize>(object: &Value, names: [&str; N]) -> Value {
    names.map(|name| object.get(name).cloned().unwrap_or(json!("missing"))).into_iter().collect()
}

/// The first words of the table's row that starts with `key`.
fn row(table: &str, key: &str, words: usize) -> String {
    let line = table.lines().find(|line| line.starts_with(&format!("{key} "))).unwrap_or_default();
    line.split_whitespace().take(words).collect::<Vec<_>>().join(" ")
}

#[test]
fn status_routes_neighbors_and_stats_describe_a_working_node() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let node = &daemons[0];
    let _flow = steady_flow(&mesh, 0, 2)?;

    let status = fields(&node.json("status"), ["address", "mode", "overhearing", "role"]);
    assert_eq!(status, json!(["10.77.0.1", "open", true, "regular"]));
    assert_eq!(
        row(&node.text("status"), "interface", 9),
        "interface wlan0 is up: 10.77.0.1, MTU 1500"
    );

    let routes = node.json("routes");
    let route = routes
        .as_array()
        .into_iter()
        .flatten()
        .find(|route| route["destination"] == "10.77.0.3")
        .expect("a route to C");
    assert_eq!(fields(route, ["next_hop", "hops", "valid"]), json!(["10.77.0.2", 2, true]));
    assert!(route["sequence"].is_u64());
    assert_eq!(row(&node.text("routes"), "10.77.0.3", 4), "10.77.0.3 10.77.0.2 wlan0 2");

    let neighbors = node.json("neighbors");
    assert_eq!(fields(&neighbors[0], ["address", "dropcount"]), json!(["10.77.0.2", 0]));
    assert!(neighbors[0]["overheard"].as_u64() > Some(0));
    assert!(neighbors[0]["forwarded"].is_u64() && neighbors[1].is_null());
    assert_eq!(
        row(&node.text("neighbors"), "10.77.0.2", 4),
        "10.77.0.2 wlan0 02:77:00:00:00:02 two-way"
    );

    assert!(node.count("/sent/rreq") > 0 && node.count("/received/rrep") > 0);
    assert_eq!(row(&node.text("stats"), "dropped.truncated", 2), "dropped.truncated 0");
    Ok(())
}

#[test]
fn discover_reports_the_route_or_why_there_is_none() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "[aodv]\nnet_diameter = 8\nrreq_retries = 1")?;
    let node = &daemons[0];

    assert_eq!(node.text("discover 10.77.0.3"), "10.77.0.3 is 2 hops away, via 10.77.0.2\n");
    assert_eq!(
        node.json("discover 10.77.0.3"),
        json!({ "destination": "10.77.0.3", "next_hop": "10.77.0.2", "hops": 2 })
    );
    assert_fails(node.try_ask("discover 10.77.0.99"), "no route to 10.77.0.99");
    assert_fails(node.try_ask("discover 10.77.0.1"), "is this node");
    assert_fails(node.try_ask("discover 10.99.0.1"), "not a host in 10.77.0.0/24");
    Ok(())
}

#[test]
fn the_operator_blacklists_a_relay_is_told_why_and_lets_it_back() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let node = &daemons[0];
    let flow = steady_flow(&mesh, 0, 2)?;
    assert_eq!(node.text("why 10.77.0.2"), "Nothing is held against 10.77.0.2.\n");

    node.text("blacklist add 10.77.0.2 --for 5m --reason stolen");

    assert_eq!(next_hop(mesh.node(0), mesh.address(2)), None);
    let entry = &node.json("blacklist")[0];
    assert_eq!(
        fields(entry, ["address", "detector", "reason"]),
        json!(["10.77.0.2", "operator", "stolen"])
    );
    assert!(entry["expires_in_s"].as_u64().is_some_and(|seconds| (240..=300).contains(&seconds)));
    assert_eq!(row(&node.text("blacklist"), "10.77.0.2", 2), "10.77.0.2 operator");
    assert_eq!(node.json("why 10.77.0.2")["standing"], "blacklisted");
    let why = node.text("why 10.77.0.2");
    assert!(
        why.starts_with("10.77.0.2 is blacklisted by operator") && why.ends_with(": stolen\n"),
        "{why}"
    );

    assert_eq!(node.json("blacklist remove 10.77.0.2"), json!([]));
    await_deliveries(&flow, 25);

    assert_fails(node.try_ask("blacklist remove 10.77.0.9"), "neither blacklisted nor suspected");
    assert_fails(node.try_ask("blacklist add 10.77.0.1"), "not another node");
    assert_fails(node.try_ask("blacklist add 10.77.0.2 --for 0s"), "out of range");
    Ok(())
}

#[test]
fn suspects_and_why_tell_of_a_neighbor_that_forges_replies() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(2).line().build()?;
    let node = Daemon::start(mesh.node(0), "")?;
    assert_eq!(node.json("suspects"), json!([]));
    let forger = mesh.node(1).enter(|| UdpSocket::bind("0.0.0.0:654"))?;
    forger.set_read_timeout(Some(Duration::from_millis(100)))?;
    let _flow = Flow::new(0, 1).target("10.77.0.99".parse()?).count(5000).start(&mesh)?;

    eventually("the forger is blacklisted", || {
        let mut request = [0; 1500];
        while let Ok((_, sender)) = forger.recv_from(&mut request) {
            let (destination, originator) = (&request[8..12], &request[16..20]);
            let (sequence, lifetime) = (1_000_000_u32.to_be_bytes(), 6000_u32.to_be_bytes());
            let reply = [&[2, 0, 0, 1], destination, &sequence, originator, &lifetime].concat();
            if request[0] == 1 {
                forger.send_to(&reply, sender).expect("the link is up");
            }
        }
        node.json("blacklist") != json!([])
    });

    assert_eq!(
        fields(&node.json("suspects")[0], ["address", "standing"]),
        json!(["10.77.0.2", "blacklisted"])
    );
    assert_eq!(row(&node.text("suspects"), "10.77.0.2", 2), "10.77.0.2 blacklisted");
    let why = node.text("why 10.77.0.2");
    println!("{why}");
    assert!(
        why.starts_with("10.77.0.2 is blacklisted by bait") && why.contains("evidence"),
        "{why}"
    );
    Ok(())
}

#[test]
fn monitor_streams_events_one_a_line_until_the_daemon_stops() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let mut daemons = start_all(&mesh, "")?;
    let node = &mut daemons[0];
    let (text, json) = (node.home.path("text"), node.home.path("json"));
    let mut monitors = Vec::new();
    for (arguments, path) in [("monitor", &text), ("monitor --json", &json)] {
        let mut command = node.aodvctl(arguments);
        command.stdout(File::create(path)?).stderr(File::create(path.with_extension("errors"))?);
        monitors.push(Process::spawn(command)?);
    }
    let both_show = |words: &str| {
        [&text, &json]
            .iter()
            .all(|path| fs::read_to_string(path).is_ok_and(|lines| lines.contains(words)))
    };
    eventually("both monitors listen", || {
        node.text("blacklist add 10.77.0.66");
        node.text("blacklist remove 10.77.0.66");
        both_show("10.77.0.66")
    });

    node.text("discover 10.77.0.3");
    eventually("both show the search", || both_show("search_succeeded"));
    node.stop()?;

    for monitor in &mut monitors {
        assert_eq!(monitor.wait(PATIENCE)?.code(), Some(1));
    }
    let events: Vec<Value> =
        fs::read_to_string(&json)?.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    let expected = json!(["route_up", "10.77.0.3", "10.77.0.2"]);
    assert!(
        events.iter().any(|event| fields(event, ["event", "address", "next_hop"]) == expected),
        "{events:?}"
    );
    Ok(())
}

#[test]
fn without_a_daemon_aodvctl_says_what_to_do() -> Result<()> {
    let home = Home::new("")?;
    let output = Command::new(AODVCTL)
        .arg("--socket")
        .arg(home.path("control"))
        .args(["--json", "status"])
        .output()?;

    assert_fails(output, "start it, or name its socket with --socket");
    Ok(())
}

#[test]
fn only_root_and_the_daemons_group_may_use_the_socket() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let daemon = Daemon::start(mesh.node(0), "")?;
    let (socket, program) = (daemon.home.path("control"), daemon.home.path("aodvctl"));
    // The build directory may be closed to other users.
    assert!(Command::new("install").args(["-m", "755", AODVCTL]).arg(&program).status()?.success());
    let status_as = |group| {
        Command::new(&program)
            .uid(4242)
            .gid(group)
            .arg("--socket")
            .arg(&socket)
            .arg("status")
            .output()
    };

    assert_eq!(fs::metadata(&socket)?.mode() & 0o777, 0o660);
    assert_fails(status_as(4242)?, "no permission");

    daemon.home.configure("control_group = '4242'")?;
    daemon.text("reload");
    assert!(status_as(4242)?.status.success());
    assert_fails(status_as(4243)?, "no permission");
    Ok(())
}

#[test]
fn stuck_oversized_and_garbled_clients_hold_up_neither_routing_nor_others() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let relay = &daemons[1];
    let connect = |request: &[u8]| -> Result<UnixStream> {
        let mut stream = UnixStream::connect(relay.home.path("control"))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(request)?;
        Ok(stream)
    };
    let reply_to = |request: &[u8]| -> Result<String> {
        Ok(BufReader::new(connect(request)?).lines().next().expect("a reply")?)
    };

    assert!(reply_to(&[b'x'; 50_000])?.contains("over 4096 bytes"));
    assert!(reply_to(b"\xff\xfe\n")?.contains("does not understand"));
    assert!(reply_to(b"{\"command\":\"dance\"}\n")?.contains("does not understand"));
    let _deaf_monitor = connect(b"{\"command\":\"monitor\"}\n")?;
    let _more_than_are_served =
        (0..80).map(|_| connect(b"{\"command\":")).collect::<Result<Vec<_>>>()?;

    assert_eq!(Flow::new(0, 2).count(50).run(&mesh)?.lost(), 0);
    assert_eq!(relay.json("status")["address"], "10.77.0.2");
    Ok(())
}
