//! Keeps a mesh up, and gives the user a shell in it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::mesh::Process;
use crate::scenario::LONGEST_RUN;
use crate::stage::{Cast, Stage, TICK};

const HELPERS: [(&str, &str); 3] = [
    ("on", include_str!("on")),
    ("aodvctl", include_str!("aodvctl")),
    ("bashrc", "PS1='node $NODE # '\nunset HISTFILE\n"),
];

/// Nodes move and events happen as in a run, but no flows are sent. Returns the shell's exit code.
pub fn run(cast: Cast) -> Result<u8> {
    let mut stage = Stage::build(cast, LONGEST_RUN, None)?;
    stage.warm_up()?;
    greet(&cast, &stage);
    let mut shell = Process::spawn(shell_command(&cast, &stage)?)?;

    let mut events = cast.scenario.events.iter().peekable();
    let clock = stage.clock(Duration::ZERO);
    loop {
        if let Some(status) = shell.status() {
            return Ok(status.code().map_or(1, |code| code as u8));
        }
        let time = clock.now();
        while let Some(event) = events.next_if(|event| event.at <= time) {
            stage.apply(event.change, time)?;
        }
        stage.advance(time)?;
        clock.nap_until(time + TICK);
    }
}

/// The shell is on a node too, so that no mistyped ping leaves the mesh.
fn shell_command(cast: &Cast, stage: &Stage) -> Result<Command> {
    let (folder, nodes) = (stage.folder(), stage.mesh().nodes());
    for (node, number) in nodes.iter().zip(1..) {
        symlink(node.path(), folder.join(format!("{number}/net")))?;
    }
    let helpers = folder.join("bin");
    fs::create_dir(&helpers)?;
    for (name, text) in HELPERS {
        fs::write(helpers.join(name), text)?;
        fs::set_permissions(helpers.join(name), Permissions::from_mode(0o755))?;
    }
    let mut command = nodes[0].command("bash");
    command
        .arg("--rcfile")
        .arg(helpers.join("bashrc"))
        .env("PATH", format!("{}:{}", helpers.display(), std::env::var("PATH")?))
        .env("NODE", "1")
        .env("LAB_FOLDER", folder)
        .env("LAB_NODES", nodes.len().to_string())
        .env("LAB_AODVCTL", &cast.programs.aodvctl);
    Ok(command)
}

fn greet(cast: &Cast, stage: &Stage) {
    let last = cast.scenario.nodes();
    eprintln!("Nodes 1 to {last} are up, as `{}`. You are on node 1.", cast.variant.name);
    for attacker in cast.attackers() {
        eprintln!("Node {} is an attacker.", attacker.node + 1);
    }
    let ping = format!("ping {}", stage.mesh().address(last - 1));
    eprintln!(
        "
  {ping:<26}reach the last node
  aodvctl routes            ask this node's daemon
  on 2 aodvctl blacklist    run any command on another node
  less $LAB_FOLDER/2.log    read a node's log
  exit                      remove the mesh
"
    );
}
