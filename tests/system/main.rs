//! The product as it is deployed: on 802.11 radios in a virtual machine, and as a package under
//! systemd in a container.

mod guide;
mod package;
mod radio;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Where cargo puts the binaries.
fn binaries() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_aodvd")).parent().expect("a binary is in a directory")
}

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Returns what the command printed. A non-zero exit is an error that quotes it.
fn run(command: &mut Command) -> Result<String> {
    let output =
        command.output().with_context(|| format!("cannot run {command:?}; use tests/run"))?;
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{command:?} failed:\n{printed}{errors}");
    Ok(printed.into_owned())
}
