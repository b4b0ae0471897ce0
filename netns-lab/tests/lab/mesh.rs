//! The medium behaves as it says. No daemon runs here.

use std::time::Duration;

use anyhow::Result;
use netns_lab::flow::Flow;
use netns_lab::mesh::{Link, Mesh, Process, available};

fn burst(mesh: &Mesh, from: usize, to: usize) -> Result<usize> {
    Ok(Flow::new(from, to).rate(500.0).count(20).run(mesh)?.delivered())
}

/// Spares a test the retries of ARP over a bad link.
fn introduce(mesh: &Mesh, node: usize, neighbor: usize) -> Result<()> {
    let mac = mesh.air().mac(neighbor).map(|byte| format!("{byte:02x}")).join(":");
    let address = mesh.address(neighbor);
    mesh.node(node).run(&format!("ip neighbor replace {address} lladdr {mac} dev wlan0"))?;
    Ok(())
}

fn frames_heard(mesh: &Mesh, node: usize) -> Result<u64> {
    let link = mesh.node(node).run("ip -json -statistics link show wlan0")?;
    let link: serde_json::Value = serde_json::from_str(&link)?;
    Ok(link[0]["stats64"]["rx"]["packets"].as_u64().expect("a counter"))
}

#[test]
fn only_linked_nodes_hear_each_other() -> Result<()> {
    if !available() {
        return Ok(());
    }
    let mesh = Mesh::builder(3).line().build()?;
    assert_eq!(burst(&mesh, 0, 1)?, 20);
    assert_eq!(burst(&mesh, 0, 2)?, 0);

    mesh.air().cut(0, 1)?;
    mesh.air().link_one_way(1, 0, Link::default())?;
    introduce(&mesh, 1, 0)?;
    assert_eq!(burst(&mesh, 0, 1)?, 0);
    assert_eq!(burst(&mesh, 1, 0)?, 20);
    Ok(())
}

#[test]
fn a_bystander_overhears_unless_radios_are_blind() -> Result<()> {
    if !available() {
        return Ok(());
    }
    for overhearing in [true, false] {
        let mesh = Mesh::builder(3).line().overhearing(overhearing).build()?;
        burst(&mesh, 1, 0)?;
        assert_eq!(frames_heard(&mesh, 2)? >= 20, overhearing);
    }
    Ok(())
}

#[test]
fn a_lossy_link_loses_its_share() -> Result<()> {
    if !available() {
        return Ok(());
    }
    let mesh = Mesh::builder(2).build()?;
    mesh.air().link_with(0, 1, Link::lossy(0.3))?;
    introduce(&mesh, 0, 1)?;
    let record = Flow::new(0, 1).rate(4000.0).size(8).count(2000).run(&mesh)?;
    // Six standard deviations either side.
    assert!((477..=723).contains(&record.lost()), "lost {}", record.lost());
    Ok(())
}

#[test]
fn a_slow_link_and_a_slow_radio_hold_frames_back() -> Result<()> {
    if !available() {
        return Ok(());
    }
    let mesh = Mesh::builder(3).line().build()?;
    mesh.air().link_with(0, 1, Link { loss: 0.0, rate: Some(200_000) })?;
    mesh.node(2).set_rate(200_000)?;
    for from in [0, 2] {
        let record = Flow::new(from, 1).rate(1e6).size(1000).count(20).run(&mesh)?;
        let last = record.datagrams[19];
        let took = last.sent + last.delay.expect("the queue holds 50") - record.datagrams[0].sent;
        assert!(took > Duration::from_millis(600), "20 kB took {took:?}");
    }
    Ok(())
}

#[test]
fn a_capture_holds_each_frame_once() -> Result<()> {
    if !available() {
        return Ok(());
    }
    let mesh = Mesh::builder(4).links(&[(0, 1), (0, 2), (0, 3)]).build()?;
    introduce(&mesh, 0, 1)?;
    let capture = mesh.air().capture()?;
    burst(&mesh, 0, 1)?;
    let lengths: Vec<_> = capture.finish().iter().map(|frame| frame.bytes.len()).collect();
    assert_eq!(lengths, [14 + 20 + 8 + 512; 20]);
    Ok(())
}

#[test]
fn a_second_medium_joins_nodes_that_the_first_does_not() -> Result<()> {
    if !available() {
        return Ok(());
    }
    let mesh = Mesh::builder(2).host_addresses().build()?;
    let second =
        mesh.second_medium(&[(0, "10.78.0.1/24".parse()?), (1, "10.78.0.2/24".parse()?)])?;
    second.link(0, 1)?;
    let record = Flow::new(0, 1).target("10.78.0.2".parse()?).count(5).run(&mesh)?;
    assert_eq!(record.delivered(), 5);
    Ok(())
}

#[test]
fn a_process_outlives_its_thread_but_not_its_guard() -> Result<()> {
    if !available() {
        return Ok(());
    }
    let mesh = Mesh::builder(1).build()?;
    let mut command = mesh.node(0).command("sleep");
    command.arg("60");
    let mut process = std::thread::spawn(|| Process::spawn(command)).join().expect("no panic")?;
    assert!(process.wait(Duration::from_millis(300)).is_err());

    let entry = format!("/proc/{}", process.id());
    drop(process);
    assert!(!std::fs::exists(entry)?);
    Ok(())
}
