//! Queries and steers a running daemon.

use std::process::ExitCode;

use aodvd::control::Invocation;
use clap::Parser;

fn main() -> ExitCode {
    match Invocation::parse().run(&mut std::io::stdout()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("aodvctl: {error}");
            ExitCode::FAILURE
        }
    }
}
