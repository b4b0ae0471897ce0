//! The command line: the demo, the shell, and what each leaves behind.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use netns_lab::mesh::{Process, Signal, available, wait_for};
use nix::sys::signal::killpg;
use nix::unistd::Pid;

use crate::LAB;

const PATIENCE: Duration = Duration::from_secs(60);

/// The demo has two meshes of seven.
const DEMO_ROUTERS: usize = 14;

/// Starts the demo with `folder` as the only place for its files, and waits for its routers.
fn start_demo(folder: &Path) -> Process {
    let mut command = Command::new(LAB);
    command.args(["--duration", "100"]).current_dir(folder).env("TMPDIR", folder).process_group(0);
    command.stderr(Stdio::null());
    let demo = Process::spawn(command).unwrap();
    wait_for(PATIENCE, || (routers_in(folder) == DEMO_ROUTERS).then_some(())).expect("routers");
    demo
}

/// How many processes are past `nsenter`, and have their config in `folder`.
fn routers_in(folder: &Path) -> usize {
    let command_lines = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| std::fs::read_to_string(entry.ok()?.path().join("cmdline")).ok());
    let folder = folder.to_str().unwrap();
    command_lines.filter(|line| line.contains(folder) && !line.contains("nsenter")).count()
}

#[test]
fn after_ctrl_c_the_demo_leaves_no_process_and_no_file() {
    if !available() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let mut demo = start_demo(folder.path());

    killpg(Pid::from_raw(demo.id().cast_signed()), Signal::SIGINT).unwrap();

    assert_eq!(demo.wait(PATIENCE).unwrap().code(), Some(130));
    assert_eq!(routers_in(folder.path()), 0);
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn no_router_outlives_a_lab_that_is_killed() {
    if !available() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    start_demo(folder.path()).kill();
    assert!(wait_for(PATIENCE, || (routers_in(folder.path()) == 0).then_some(())).is_some());
}

#[test]
fn the_shell_pings_and_asks_any_node() {
    if !available() {
        return;
    }
    let mut lab = Command::new(LAB);
    let mut shell = lab.arg("shell").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let typed = "ping -c 1 -w 20 10.77.0.6 && on 4 aodvctl --json status && exit 7\n";
    shell.stdin.take().unwrap().write_all(typed.as_bytes()).unwrap();
    let output = shell.wait_with_output().unwrap();
    let shown = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(7), "{shown}");
    assert!(shown.contains("\"10.77.0.4\""), "{shown}");
}

#[test]
fn a_setting_that_aodvd_refuses_is_blamed_on_the_scenario() {
    let folder = tempfile::tempdir().unwrap();
    let scenario = "duration = 1\ntopology.line = 2\n[config]\naodv.helo_interval = \"1s\"\n";
    std::fs::write(folder.path().join("typo.toml"), scenario).unwrap();
    let output = Command::new(LAB).args(["check", "typo.toml"]).current_dir(&folder).output();
    let output = output.unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(complaint.starts_with("error: typo.toml:3: "), "{complaint}");
    assert!(complaint.contains("hello_interval"), "{complaint}");
}

#[test]
fn a_benchmark_prints_and_saves_its_table() {
    if !available() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(LAB)
        .args(["bench", "dropper", "--trial", "--out"])
        .arg(folder.path())
        .output();
    let output = output.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let saved = std::fs::read_to_string(folder.path().join("dropper.md")).unwrap();
    assert!(saved.contains("| aodvd, keyed"), "{saved}");
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), saved.trim());
}
