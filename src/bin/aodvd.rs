//! The routing daemon.

use std::error::Error;
use std::process::ExitCode;

use aodvd::config::{Arguments, Config};
use clap::Parser;

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("aodvd: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    let config = Config::load(&arguments)?;
    if arguments.check {
        println!("the config is valid");
        return Ok(());
    }
    Ok(aodvd::daemon::run(arguments, config, None)?)
}
