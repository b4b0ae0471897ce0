//! A running `aodvd`, with a directory of its own.

use std::fs::{self, File, Permissions};
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use anyhow::{Result, ensure};
use netns_lab::mesh::{Mesh, Node, Process};
use serde_json::Value;
use tempfile::TempDir;

use super::{PATIENCE, eventually};

pub const AODVD: &str = env!("CARGO_BIN_EXE_aodvd");
pub const AODVCTL: &str = env!("CARGO_BIN_EXE_aodvctl");

/// A daemon's config, socket, state and log.
pub struct Home(TempDir);

impl Home {
    pub fn new(settings: &str) -> Result<Self> {
        let home = Self(TempDir::new()?);
        fs::set_permissions(home.0.path(), Permissions::from_mode(0o755))?;
        home.configure(settings)?;
        Ok(home)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a config with `settings`, and with the keys that every test needs unless they are
    /// among those. `settings` start on line 4.
    pub fn configure(&self, settings: &str) -> Result<()> {
        let defaults = [
            ("interfaces", "['wlan0']".to_owned()),
            ("control_socket", format!("{:?}", self.path("control"))),
            ("state_dir", format!("{:?}", self.path("state"))),
        ];
        let lines = defaults.map(|(key, value)| {
            if settings.contains(&format!("{key} =")) {
                "\n".into()
            } else {
                format!("{key} = {value}\n")
            }
        });
        Ok(fs::write(self.path("aodvd.toml"), lines.concat() + settings)?)
    }

    /// The daemon's command, behind `wrapper`: a program and its arguments, or nothing.
    pub fn command(&self, node: &Node, wrapper: &[&str]) -> Command {
        let mut command = node.command("env");
        command.args(wrapper).args([AODVD, "--config"]).arg(self.path("aodvd.toml"));
        command
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    fn spawn(&self, mut command: Command) -> Result<Process> {
        command.stderr(File::options().create(true).append(true).open(self.path("log"))?);
        Process::spawn(command)
    }
}

pub struct Daemon {
    pub process: Process,
    pub home: Home,
}

/// Starts a daemon on every node.
pub fn start_all(mesh: &Mesh, settings: &str) -> Result<Vec<Daemon>> {
    mesh.nodes().iter().map(|node| Daemon::start(node, settings)).collect()
}

/// Runs a daemon that must refuse to start, and returns the one line that it printed.
pub fn refusal(command: Command) -> Result<String> {
    let scratch = Home::new("")?;
    let status = scratch.spawn(command)?.wait(PATIENCE)?;
    let message = scratch.log();
    assert_eq!((status.code(), message.lines().count()), (Some(1), 1), "{message}");
    Ok(message)
}

impl Daemon {
    pub fn start(node: &Node, settings: &str) -> Result<Self> {
        let home = Home::new(settings)?;
        Self::launch(home.command(node, &[]), home)
    }

    /// Returns once the daemon answers, which it does only when it has set the kernel up.
    pub fn launch(command: Command, home: Home) -> Result<Self> {
        let mut daemon = Self { process: home.spawn(command)?, home };
        daemon.await_answer();
        Ok(daemon)
    }

    /// Starts the daemon again after it has ended.
    pub fn restart(&mut self, node: &Node) -> Result<()> {
        self.process = self.home.spawn(self.home.command(node, &[]))?;
        self.await_answer();
        Ok(())
    }

    pub fn stop(&mut self) -> Result<()> {
        let status = self.process.terminate()?;
        ensure!(status.success(), "aodvd ended with {status}");
        Ok(())
    }

    pub fn aodvctl(&self, arguments: &str) -> Command {
        let mut command = Command::new(AODVCTL);
        command.arg("--socket").arg(self.home.path("control")).args(arguments.split_whitespace());
        command
    }

    pub fn try_ask(&self, arguments: &str) -> Output {
        self.aodvctl(arguments).output().expect("aodvctl was built")
    }

    /// What `aodvctl` prints for people.
    #[track_caller]
    pub fn text(&self, arguments: &str) -> String {
        let output = self.try_ask(arguments);
        assert!(
            output.status.success(),
            "aodvctl {arguments}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).expect("aodvctl prints UTF-8")
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.text(&format!("--json {arguments}")))
            .expect("aodvctl prints one JSON value")
    }

    /// The number at a JSON pointer into `aodvctl stats`.
    #[track_caller]
    pub fn count(&self, pointer: &str) -> u64 {
        let stats = self.json("stats");
        stats
            .pointer(pointer)
            .and_then(Value::as_u64)
            .unwrap_or_else(|| panic!("no {pointer} in {stats}"))
    }

    pub fn has_valid_route(&self, destination: Ipv4Addr) -> bool {
        let routes = self.json("routes");
        routes
            .as_array()
            .into_iter()
            .flatten()
            .any(|route| route["destination"] == destination.to_string() && route["valid"] == true)
    }

    #[track_caller]
    pub fn assert_accuses_nobody(&self) {
        assert_eq!(self.json("blacklist"), Value::Array(Vec::new()));
    }

    fn await_answer(&mut self) {
        eventually("aodvd answers", || {
            assert_eq!(self.process.status(), None, "aodvd ended");
            self.try_ask("status").status.success()
        });
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- log of aodvd {}\n{}", self.process.id(), self.home.log());
        }
    }
}
