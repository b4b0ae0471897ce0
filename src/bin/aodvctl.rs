//! Queries and steers a running daemon.

use std::process::ExitCode;

use aodvd::control::Invocation;
use aodvd::daemon::examine_without_daemon;
use clap::Parser;

fn main() -> ExitCode {
    match Invocation::parse().run(&mut std::io::stdout(), examine_without_daemon) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("aodvctl: {error}");
            ExitCode::FAILURE
        }
    }
}
