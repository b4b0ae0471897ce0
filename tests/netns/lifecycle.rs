//! Stopping, crashing, stalling, and what is remembered in between.

use std::fs;
use std::process::Command;
use std::process::Stdio;
use std::time::Duration;

use crate::support::*;

/// Keeps the wait after an unclean stop short.
const BRIEF_REBOOT_WAIT: &str = "[aodv]\ndelete_period = '6s'";

#[test]
fn after_sigterm_the_kernel_is_as_it_was_and_the_neighbors_know() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let relay = mesh.node(1);
    relay.set_sysctl("ipv4/conf/wlan0/rp_filter", "1")?;
    relay.run("ip route add 10.77.0.200 via 10.77.0.1")?;
    relay.run("ip rule add from 10.99.0.0/16 table 100")?;
    let before = kernel_state(relay)?;
    let mut daemons = start_all(&mesh, "")?;
    let _flow = steady_flow(&mesh, 0, 2)?;
    assert_ne!(kernel_state(relay)?, before);
    let capture = mesh.air().capture()?;

    daemons[1].stop()?;

    assert_eq!(kernel_state(relay)?, before);
    assert!(!daemons[1].home.path("control").exists());
    assert!(
        aodv_messages(&capture.finish())
            .iter()
            .any(|heard| heard.kind == Kind::Error && heard.sender == relay.address())
    );
    Ok(())
}

#[test]
fn after_a_clean_stop_a_node_routes_at_once_and_keeps_its_blacklist() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let mut daemons = start_all(&mesh, "")?;
    ping(mesh.node(0), mesh.address(2), "")?;
    daemons[0].text("blacklist add 10.77.0.66");
    let sequence = |daemon: &Daemon| daemon.json("status")["sequence"].as_u64();
    let before = sequence(&daemons[0]);

    daemons[0].stop()?;
    daemons[0].restart(mesh.node(0))?;

    assert!(before.is_some() && sequence(&daemons[0]) >= before);
    assert_eq!(daemons[0].json("blacklist")[0]["address"], "10.77.0.66");
    assert_eq!(Flow::new(0, 2).count(25).run(&mesh)?.lost(), 0);
    Ok(())
}

#[test]
fn after_kill_9_leftovers_go_the_administrators_routes_stay_and_nothing_storms() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let relay = mesh.node(1);
    relay.run("ip route add 10.77.0.200 via 10.77.0.1")?;
    let before = kernel_state(relay)?;
    let mut daemons = start_all(&mesh, BRIEF_REBOOT_WAIT)?;
    let flow = steady_flow(&mesh, 0, 2)?;

    daemons[1].process.kill();
    assert_eq!(next_hop(relay, mesh.address(2)), Some(mesh.address(2)), "the route is left over");
    let capture = mesh.air().capture()?;
    daemons[1].restart(relay)?;
    assert!(daemons[1].json("status")["reboot_wait_s"].as_f64() > Some(0.0));
    assert!(!own_routes(relay).contains(" via "));
    assert!(relay.run("ip route")?.contains("10.77.0.200 via 10.77.0.1"));
    await_deliveries(&flow, 25);

    let frames = capture.finish();
    let requests = aodv_messages(&frames)
        .iter()
        .filter(|heard| matches!(heard.kind, Kind::Request { .. }))
        .count();
    println!("{requests} requests until traffic flowed again");
    assert!(requests < 60, "{requests} requests");
    // A packet in a loop would be seen with ever lower TTLs.
    let for_c = |bytes: &&[u8]| {
        bytes.len() > 512 && bytes[12..14] == [8, 0] && bytes[30..34] == mesh.address(2).octets()
    };
    assert_eq!(
        frames.iter().map(|frame| &frame.bytes[..]).filter(for_c).map(|bytes| bytes[22]).min(),
        Some(63)
    );

    daemons[1].stop()?;
    assert_eq!(
        kernel_state(relay)?,
        before,
        "the first daemon's sysctls were taken for the administrator's"
    );
    Ok(())
}

#[test]
fn a_stalled_daemon_does_not_take_its_own_lateness_for_a_dead_link() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let mut daemons = start_all(&mesh, "")?;
    let flow = steady_flow(&mesh, 0, 2)?;
    await_deliveries(&flow, 75);
    let routes_installed = daemons[0].count("/events/route_up");

    daemons[0].process.signal(Signal::SIGSTOP)?;
    // Longer than the route and the neighbor last without news. The kernel forwards meanwhile.
    await_deliveries(&flow, 300);
    daemons[0].process.signal(Signal::SIGCONT)?;
    await_deliveries(&flow, 50);

    assert_eq!(daemons[0].count("/events/route_up"), routes_installed, "a route was dropped");
    assert_eq!(flow.stop().lost(), 0);
    Ok(())
}

#[test]
fn steps_of_the_wall_clock_move_no_timer() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let home = Home::new("")?;
    let offset = home.path("clock-offset");
    fs::write(&offset, "+0")?;
    let library = String::from_utf8(
        Command::new("faketime").args(["-f", "+0", "printenv", "LD_PRELOAD"]).output()?.stdout,
    )?;
    let (preload, file) = (
        format!("LD_PRELOAD={}", library.trim()),
        format!("FAKETIME_TIMESTAMP_FILE={}", offset.display()),
    );
    let command = home.command(
        mesh.node(1),
        &[&preload, &file, "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"],
    );
    let mut relay = Daemon::launch(command, home)?;
    let _ends = [Daemon::start(mesh.node(0), "")?, Daemon::start(mesh.node(2), "")?];
    relay.text("blacklist add 10.77.0.66 --for 1h");
    let flow = steady_flow(&mesh, 0, 2)?;

    let mut years = Vec::new();
    for step in ["+10y", "-10y"] {
        fs::write(relay.home.path("next-offset"), step)?;
        fs::rename(relay.home.path("next-offset"), &offset)?;
        await_deliveries(&flow, 75);
        let left = relay.json("blacklist")[0]["expires_in_s"].as_f64();
        assert!(left.is_some_and(|seconds| (3000.0..=3600.0).contains(&seconds)), "{left:?}");
        relay.text("reload");
        years.push(relay.home.log().lines().last().unwrap_or_default()[..4].parse::<u32>()?);
    }

    assert!(years[0] >= years[1] + 19, "the daemon's log shows no step: {years:?}");
    assert_eq!(flow.stop().lost(), 0);
    eventually("the unused route expires", || !relay.has_valid_route(mesh.address(2)));
    relay.stop()
}

#[test]
fn a_damaged_state_file_is_kept_aside_counts_as_a_crash_and_loses_no_blacklist_entry() -> Result<()>
{
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let mut daemon = Daemon::start(mesh.node(0), "")?;
    assert_eq!(daemon.json("status")["reboot_wait_s"], 0.0);
    daemon.text("blacklist add 10.77.0.9");
    daemon.stop()?;
    let path = daemon.home.path("state/state.json");
    let whole = fs::read(&path)?;
    fs::write(&path, &whole[..whole.len() / 2])?;

    daemon.restart(mesh.node(0))?;

    assert!(daemon.json("status")["reboot_wait_s"].as_f64() > Some(0.0));
    assert_eq!(fs::read(daemon.home.path("state/state.json.damaged"))?, whole[..whole.len() / 2]);
    assert!(daemon.home.log().contains("state.json.damaged"));
    assert_eq!(daemon.json("blacklist")[0]["address"], "10.77.0.9");
    Ok(())
}

#[test]
fn a_run_that_could_not_write_is_not_taken_for_the_clean_one_before_it() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let mut daemon = Daemon::start(mesh.node(0), "")?;
    daemon.text("blacklist add 10.77.0.9");
    daemon.stop()?;
    // Every write starts with this file, so the disk is now full.
    let draft = daemon.home.path("state/state.json.new");
    std::os::unix::fs::symlink("/dev/full", &draft)?;

    for _ in ["on the full disk", "after room was made"] {
        daemon.restart(mesh.node(0))?;
        assert!(daemon.json("status")["reboot_wait_s"].as_f64() > Some(0.0));
        assert_eq!(daemon.json("blacklist")[0]["address"], "10.77.0.9");
        daemon.process.signal(Signal::SIGKILL)?;
        daemon.process.wait(PATIENCE)?;
        let _ = fs::remove_file(&draft);
    }
    Ok(())
}

#[test]
fn kill_9_in_the_middle_of_writes_loses_no_entry_that_was_confirmed() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let mut daemon = Daemon::start(mesh.node(0), "")?;
    for round in 0..12 {
        daemon.text(&format!("blacklist add 10.77.0.{}", 10 + round));
        let mut writing = daemon.aodvctl("blacklist add 10.77.0.99");
        let mut writing = writing.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        // Not a wait for anything: it moves the kill through the write.
        std::thread::sleep(Duration::from_micros(700 * round));
        daemon.process.signal(Signal::SIGKILL)?;
        daemon.process.wait(PATIENCE)?;
        writing.wait()?;
        daemon.restart(mesh.node(0))?;
        let blacklist = daemon.text("blacklist");
        assert!((0..=round).all(|entry| blacklist.contains(&format!("10.77.0.{} ", 10 + entry))));
    }
    assert!(!daemon.home.log().contains("damaged"));
    Ok(())
}

/// tests/state keeps one file of each format that has been released.
#[test]
fn a_state_file_of_every_format_opens_whole() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let home = Home::new("")?;
    fs::create_dir(home.path("state"))?;
    for name in ["state/state.json", "state/state.json.copy"] {
        fs::write(home.path(name), include_str!("../state/format-1.json"))?;
    }
    let daemon = Daemon::launch(home.command(mesh.node(0), &[]), home)?;
    let status = daemon.json("status");
    assert_eq!((&status["sequence"], &status["reboot_wait_s"]), (&77.into(), &0.0.into()));
    assert_eq!(daemon.json("routes")[0]["sequence"], 41);
    assert_eq!(daemon.json("blacklist")[0]["detector"], "bait");
    Ok(())
}

#[test]
fn a_state_directory_that_cannot_be_written_does_not_stop_routing() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(2).line().build()?;
    let mut daemons = start_all(&mesh, "state_dir = '/proc/aodvd'")?;

    ping(mesh.node(0), mesh.address(1), "")?;

    assert!(daemons[0].count("/kernel/state_write_failures") > 0);
    daemons[0].stop()?;
    assert_eq!(daemons[0].home.log().matches("cannot write /proc/aodvd/state.json").count(), 1);
    Ok(())
}

#[test]
fn a_node_that_could_never_write_still_waits_after_kill_9() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let mut daemon = Daemon::start(mesh.node(0), "state_dir = '/proc/aodvd'")?;
    assert_eq!(daemon.json("status")["reboot_wait_s"], 0.0);

    daemon.process.kill();
    daemon.restart(mesh.node(0))?;

    assert!(daemon.json("status")["reboot_wait_s"].as_f64() > Some(0.0));
    Ok(())
}

#[test]
fn what_a_full_disk_refused_is_written_once_there_is_room() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let daemon = Daemon::start(mesh.node(0), "")?;
    daemon.json("status");
    let draft = daemon.home.path("state/state.json.new");
    std::os::unix::fs::symlink("/dev/full", &draft)?;
    daemon.text("blacklist add 10.77.0.9");
    let is_saved = || {
        fs::read_to_string(daemon.home.path("state/state.json"))
            .is_ok_and(|state| state.contains("10.77.0.9"))
    };
    assert!(!is_saved());

    fs::remove_file(&draft)?;

    eventually("the entry is saved", is_saved);
    Ok(())
}

#[test]
fn traffic_causes_no_writes_to_the_state_file() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(3).line().build()?;
    let daemons = start_all(&mesh, "")?;
    let written = || fs::metadata(daemons[0].home.path("state/state.json"))?.modified();
    ping(mesh.node(0), mesh.address(1), "")?;
    let before = written()?;

    Flow::new(0, 2).count(100).run(&mesh)?;

    assert_eq!(written()?, before);
    Ok(())
}
