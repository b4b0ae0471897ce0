//! A daemon that cannot start says why in one line, and changes nothing.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use netns_lab::mesh::Node;

use crate::support::*;

#[track_caller]
fn assert_refused(node: &Node, command: Command, words: &[&str]) -> Result<()> {
    let before = kernel_state(node)?;
    let message = refusal(command)?;
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
    assert_eq!(kernel_state(node)?, before);
    Ok(())
}

#[test]
fn a_config_that_cannot_work_is_refused() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).host_addresses().build()?;
    mesh.node(0).run("ip tuntap add mode tun name tunnel0")?;
    let cases = [
        ("prefx = '10.77.0.0/24'", ["aodvd.toml:4", "did you mean `prefix`?"]),
        ("identity = '/etc/aodvd/node.id'", ["aodvd.toml:4", "aodvctl keys issue"]),
        ("", ["wlan0 has only a /32", "--prefix"]),
        ("interfaces = ['tunnel0']", ["tunnel0", "Ethernet"]),
        ("prefix = '10.77.0.0/24'\ncontrol_group = 'no-such-group'", ["no-such-group", "groupadd"]),
        (
            "prefix = '10.77.0.0/24'\ncontrol_socket = '/proc/aodvd/control'",
            ["/proc/aodvd/control", "--socket"],
        ),
    ];
    for (settings, words) in cases {
        let home = Home::new(settings)?;
        assert_refused(mesh.node(0), home.command(mesh.node(0), &[]), &words)?;
        assert!(!home.path("control").exists() && !home.path("state").exists());
    }
    Ok(())
}

#[test]
fn each_missing_capability_is_named() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let home = Home::new("")?;
    for (capability, problem) in [
        ("net_admin", "lacks CAP_NET_ADMIN;"),
        ("net_raw", "lacks CAP_NET_RAW;"),
        ("net_bind_service", "port 654"),
    ] {
        let wrapper = [
            "setpriv",
            &format!("--bounding-set=-{capability}"),
            &format!("--inh-caps=-{capability}"),
        ];
        assert_refused(
            mesh.node(0),
            home.command(mesh.node(0), &wrapper),
            &[problem, "run aodvd as root, or grant"],
        )?;
    }
    Ok(())
}

#[test]
fn the_three_network_capabilities_are_enough() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let home = Home::new("")?;
    let wrapper =
        ["setpriv", "--bounding-set=-all,+net_admin,+net_raw,+net_bind_service", "--inh-caps=-all"];
    let mut relay = Daemon::launch(home.command(mesh.node(1), &wrapper), home)?;
    let _ends = [Daemon::start(mesh.node(0), "")?, Daemon::start(mesh.node(2), "")?];

    ping(mesh.node(0), mesh.address(2), "")?;

    relay.stop()?;
    assert!(!relay.home.log().contains("WARN"));
    Ok(())
}

#[test]
fn a_container_without_tun_or_writable_sysctls_is_told_what_to_provide() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let (node, home) = (mesh.node(0), Home::new("")?);
    let after = |mount: &str| {
        home.command(
            node,
            &["unshare", "--mount", "sh", "-c", &format!("{mount} && exec \"$@\""), "sh"],
        )
    };
    let read_only = "mount --bind -o ro /proc/sys /proc/sys";
    node.set_sysctl("ipv4/ip_forward", "0")?;

    assert_refused(node, after("mount -t tmpfs none /dev/net"), &["/dev/net/tun", "modprobe tun"])?;
    assert_refused(node, after(read_only), &["wlan0/forwarding", "set it beforehand"])?;

    node.set_sysctl("ipv4/ip_forward", "1")?;
    let daemon = Daemon::launch(after(read_only), home)?;
    assert_eq!(daemon.json("status")["interfaces"][0], "wlan0");
    assert_eq!(daemon.home.log().matches("all/send_redirects").count(), 1);
    Ok(())
}

#[test]
fn a_busy_port_is_refused() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let home = Home::new("")?;
    let _other = mesh.node(0).enter(|| UdpSocket::bind("0.0.0.0:654"))?;

    assert_refused(
        mesh.node(0),
        home.command(mesh.node(0), &[]),
        &["UDP port 654 is in use", "ss -ulpn"],
    )
}

#[test]
fn a_second_instance_is_refused_and_the_first_goes_on() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(2).line().build()?;
    let first = Daemon::start(mesh.node(0), "")?;
    let (here, elsewhere) = (mesh.node(0), mesh.node(1));

    assert_refused(here, first.home.command(here, &[]), &["already running", "stop it first"])?;
    let on_another_interface = Home::new("interfaces = ['wlan1']")?;
    assert_refused(here, on_another_interface.command(here, &[]), &["already running"])?;
    // Another namespace has its own network, but the same files.
    assert_refused(
        elsewhere,
        first.home.command(elsewhere, &[]),
        &["another daemon is listening", "--socket"],
    )?;
    let same_state = Home::new(&format!("state_dir = {:?}", first.home.path("state")))?;
    assert_refused(
        elsewhere,
        same_state.command(elsewhere, &[]),
        &["keeps its state in", "state_dir"],
    )?;

    let _second = Daemon::start(elsewhere, "")?;
    first.text("discover 10.77.0.2");
    Ok(())
}

#[test]
fn files_that_are_not_ours_to_replace_are_left_alone() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let cases = [
        ("control", "notes", ["is not a socket", "--socket"]),
        ("state/state.json", r#"{"format": 2}"#, ["format 2", "newer aodvd"]),
    ];
    for (name, contents, words) in cases {
        let home = Home::new("")?;
        fs::create_dir(home.path("state"))?;
        fs::write(home.path(name), contents)?;

        assert_refused(mesh.node(0), home.command(mesh.node(0), &[]), &words)?;

        assert_eq!(fs::read_to_string(home.path(name))?, contents);
    }
    Ok(())
}

/// `aodvd` in a mount namespace where `files` stands in for /etc and /var/lib.
fn with_private_defaults(node: &Node, files: &Home) -> Command {
    let mut command = node.command("unshare");
    let script = r#"mount --bind "$0" /var/lib && mount --bind "$0" /etc && exec "$@""#;
    command.args(["--mount", "sh", "-c", script]).arg(files.path("")).arg(AODVD);
    command
}

#[test]
fn daemons_started_with_flags_alone_each_keep_their_own_state() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let files = Home::new("")?;
    let start = |node| {
        let home = Home::new("")?;
        let mut command = with_private_defaults(node, &files);
        command.args(["--interface", "wlan0", "--socket"]).arg(home.path("control"));
        Daemon::launch(command, home)
    };
    let _daemons = mesh.nodes().iter().map(start).collect::<Result<Vec<_>>>()?;

    assert_eq!(Flow::new(0, 2).count(25).run(&mesh)?.lost(), 0);

    let states = fs::read_dir(files.path("aodvd"))?
        .flatten()
        .filter(|instance| instance.path().join("state.json").exists());
    assert_eq!(states.count(), 3);
    Ok(())
}

#[test]
fn without_arguments_the_config_in_etc_is_read() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let (files, home) = (Home::new("")?, Home::new("prefix = '10.77.0.0/16'")?);
    assert_refused(
        mesh.node(0),
        with_private_defaults(mesh.node(0), &files),
        &["no interface", "--interface wlan0"],
    )?;

    fs::create_dir(files.path("aodvd"))?;
    fs::copy(home.path("aodvd.toml"), files.path("aodvd/aodvd.toml"))?;
    let daemon = Daemon::launch(with_private_defaults(mesh.node(0), &files), home)?;

    assert_eq!(daemon.json("status")["prefix"], "10.77.0.0/16");
    Ok(())
}
