//! The running daemon: a [`node::Node`] joined to the kernel, the disk and the operator.

mod broadcasts;
mod commands;
mod control_socket;
pub(crate) mod doctor;
mod event_loop;
mod held;
mod host;
mod lease;
mod logging;
mod plan;
mod port;
mod queues;
mod radios;
mod sensors;
mod startup;
mod state_file;
mod supervisor;
mod tap;
mod workers;

use tokio::task::LocalSet;

pub use self::state_file::StateFile;
use crate::config::{Arguments, Config};
use crate::linux::Context;
pub use crate::linux::SystemError;
use crate::node::Interceptor;

/// Routes until SIGTERM or SIGINT, then leaves the kernel as it was found.
///
/// `config` is what `arguments` load, and a reload loads it from them again. `extra` stands first
/// in the line of defenses; the lab's attackers come in by it.
pub fn run(
    arguments: Arguments,
    config: Config,
    extra: Option<Box<dyn Interceptor>>,
) -> Result<(), SystemError> {
    logging::start(config.log_level);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .cannot("start the runtime", "raise the limit on open files")?;
    let tasks = LocalSet::new();
    // As a task among the workers, it trades jobs with them without a trip through the reactor.
    let main =
        tasks.spawn_local(async { startup::start(arguments, config, extra).await?.run().await });
    tasks.block_on(&runtime, main).cannot("go on", BUG_REMEDY)?
}

const BUG_REMEDY: &str = "start aodvd again, and report this as a bug with the log";
