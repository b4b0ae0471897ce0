//! `aodvctl doctor`, with a daemon and without. The radio tests cover its Wi-Fi checks.

use std::fs::{self, Permissions};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use netns_lab::mesh::Node;
use serde_json::Value;

use crate::support::*;

/// Each check that is not ok, as `outcome check: detail -> remedy`.
fn complaints(output: Output) -> Result<Vec<String>> {
    let checks: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    assert_eq!(output.status.success(), checks.iter().all(|check| check["outcome"] != "failure"));
    let describe = |check: &Value| {
        let [outcome, name, detail, remedy] = ["outcome", "check", "detail", "remedy"]
            .map(|key| check[key].as_str().unwrap_or_else(|| panic!("no {key} in {check}")));
        format!("{outcome} {name}: {detail} -> {remedy}")
    };
    Ok(checks.iter().filter(|check| check["outcome"] != "ok").map(describe).collect())
}

fn examine_without_daemon(node: &Node, home: &Home) -> Result<Vec<String>> {
    let mut command = node.command(AODVCTL);
    command.arg("--socket").arg(home.path("control")).args(["--json", "doctor", "--config"]);
    complaints(command.arg(home.path("aodvd.toml")).output()?)
}

#[track_caller]
fn assert_among(complaints: &[String], start: &str, remedy: &str) {
    assert!(
        complaints.iter().any(|line| line.starts_with(start) && line.contains(remedy)),
        "{complaints:#?}"
    );
}

#[test]
fn without_a_daemon_it_finds_what_would_stop_one_and_changes_nothing() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let (node, home) = (mesh.node(0), Home::new("")?);
    let before = kernel_state(node)?;
    let healthy = examine_without_daemon(node, &home)?;
    assert_eq!(healthy.len(), 1, "{healthy:#?}");
    assert_among(&healthy, "warning daemon", "start it");
    assert_eq!(kernel_state(node)?, before);

    let _other = node.enter(|| UdpSocket::bind("0.0.0.0:654"))?;
    node.run("ip link set wlan0 down")?;
    node.set_sysctl("ipv4/conf/all/arp_filter", "1")?;
    let found = examine_without_daemon(node, &home)?;

    assert_among(&found, "failure port", "ss -ulpn");
    assert_among(&found, "failure interface: wlan0 is down", "ip link set wlan0 up");
    assert_among(&found, "warning sysctls", "set it to 0");
    Ok(())
}

#[test]
fn it_checks_the_key_file() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let home = Home::new("identity = 'node.id'")?;
    for arguments in
        ["keys init authority", "keys issue authority --address 10.77.0.9 --out node.id"]
    {
        assert!(
            Command::new(AODVCTL)
                .args(arguments.split(' '))
                .current_dir(home.path(""))
                .output()?
                .status
                .success()
        );
    }

    assert_among(
        &examine_without_daemon(mesh.node(0), &home)?,
        "failure keys: the identity is for 10.77.0.9",
        "--address 10.77.0.1",
    );
    fs::set_permissions(home.path("node.id"), Permissions::from_mode(0o644))?;
    assert_among(&examine_without_daemon(mesh.node(0), &home)?, "failure config", "chmod 600");
    Ok(())
}

#[test]
fn a_running_daemon_examines_itself() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let daemon = Daemon::start(mesh.node(0), "")?;
    assert_eq!(complaints(daemon.try_ask("--json doctor"))?, [""; 0]);
    assert!(daemon.text("doctor").contains("wlan0 is up with 10.77.0.1/24"));

    daemon.home.configure("log_level = 'debug'")?;
    assert_among(&complaints(daemon.try_ask("--json doctor"))?, "warning config", "aodvctl reload");
    daemon.home.configure("log_levle = 'debug'")?;
    assert_among(&complaints(daemon.try_ask("--json doctor"))?, "failure config", "`log_level`");
    Ok(())
}
