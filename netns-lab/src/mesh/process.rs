//! Programs that run in the background of a mesh, and never outlive it.

use std::io;
use std::process::{Child, Command, ExitStatus};
use std::sync::LazyLock;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

type Order = (Command, Sender<io::Result<Child>>);

/// The parent-death signal follows the spawning thread, so all children come from one thread that
/// lasts as long as the process.
static SPAWNER: LazyLock<Sender<Order>> = LazyLock::new(|| {
    let (orders, inbox) = mpsc::channel::<Order>();
    thread::spawn(move || {
        for (mut command, reply) in inbox {
            let _ = reply.send(command.spawn());
        }
    });
    orders
});

/// A running program, which is killed when this value is dropped.
#[derive(Debug)]
pub struct Process {
    child: Child,
}

impl Process {
    /// Starts `command`. One from [`super::Namespace::command`] also dies if this process is
    /// killed.
    pub fn spawn(command: Command) -> Result<Self> {
        let program = command.get_program().display().to_string();
        let (reply, answer) = mpsc::channel();
        SPAWNER.send((command, reply)).expect("the spawner never ends");
        let child = answer.recv()?.with_context(|| format!("cannot start {program}"))?;
        Ok(Self { child })
    }

    /// The process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// How the program ended, or `None` while it runs.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// Sends a signal, unless the program has ended and its ID may be another's by now.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        if self.status().is_none() {
            kill(Pid::from_raw(self.id().cast_signed()), signal)?;
        }
        Ok(())
    }

    /// Waits for the program to end by itself.
    pub fn wait(&mut self, patience: Duration) -> Result<ExitStatus> {
        wait_for(patience, || self.status())
            .with_context(|| format!("process {} still runs after {patience:?}", self.id()))
    }

    /// Sends SIGTERM and waits for the end.
    pub fn terminate(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait(Duration::from_secs(20))
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Asks `probe` again and again until it gives a value, or `patience` runs out.
pub fn wait_for<T>(patience: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + patience;
    loop {
        let last_try = Instant::now() >= deadline;
        let found = probe();
        if found.is_some() || last_try {
            return found;
        }
        thread::sleep(Duration::from_millis(20));
    }
}
