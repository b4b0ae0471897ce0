//! The running daemon: a [`Node`](crate::node::Node) joined to the kernel, the disk and the operator.

mod broadcasts;
mod capture;
mod commands;
mod control_socket;
mod desired;
mod doctor;
mod event_loop;
mod held;
mod host;
mod lease;
mod logging;
mod queues;
mod radios;
mod sensors;
mod sockets;
mod startup;
mod state_file;
mod supervisor;
mod workers;

use tokio::runtime::{Builder, Runtime};
use tokio::task::LocalSet;

pub use self::doctor::examine_without_daemon;
pub use self::state_file::StateFile;
use crate::config::{Arguments, Config};
pub use crate::linux::SystemError;
use crate::linux::{Context, Result};
use crate::node::Interceptor;

/// Routes until SIGTERM or SIGINT, then leaves the kernel as it was found.
///
/// `config` is what `arguments` load, and a reload loads it from them again. `extra` stands first
/// in the pipeline; the lab's attackers come in by it.
pub fn run(
    arguments: Arguments,
    config: Config,
    extra: Option<Box<dyn Interceptor>>,
) -> Result<()> {
    logging::start(config.log_level);
    let runtime = runtime()?;
    let tasks = LocalSet::new();
    // As a task among the workers, it trades jobs with them without a trip through the reactor.
    let main =
        tasks.spawn_local(async { startup::start(arguments, config, extra).await?.run().await });
    tasks.block_on(&runtime, main).cannot("go on", BUG_REMEDY)?
}

fn runtime() -> Result<Runtime> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.cannot("start the runtime", "raise the limit on open files")
}

const BUG_REMEDY: &str = "start aodvd again, and report this as a bug with the log";
