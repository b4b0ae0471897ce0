//! The lab's malicious node. It is never packaged.

use std::process::ExitCode;

fn main() -> ExitCode {
    match netns_lab::attack::program::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("aodv-attacker: {error:#}");
            ExitCode::FAILURE
        }
    }
}
