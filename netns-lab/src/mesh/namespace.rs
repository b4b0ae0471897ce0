//! A network namespace that has no name, and so cannot be left behind.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};

/// A network namespace. The kernel removes it once this value, and every process and socket in
/// it, is gone.
#[derive(Debug)]
pub struct Namespace {
    handle: File,
}

impl Namespace {
    /// Makes a namespace that holds only a loopback interface, which is down.
    pub fn new() -> Result<Self> {
        let handle = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; run as root")?;
            File::open("/proc/thread-self/ns/net")
                .context("cannot hold on to a network namespace; raise `ulimit -n`")
        })?;
        Ok(Self { handle })
    }

    /// The path by which `nsenter` and `ip` can name the namespace.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.handle.as_raw_fd())
    }

    /// Calls `work` inside the namespace. Sockets that it opens stay in the namespace, whichever
    /// thread uses them later.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            // Carrying on in the host's namespace would be worse than any panic.
            setns(&self.handle, CloneFlags::CLONE_NEWNET)
                .expect("whoever made a namespace may enter it");
            work()
        })
    }

    /// A command that runs `program` in the namespace, under the process ID that spawning returns.
    ///
    /// The kernel kills it when the thread that spawned it ends. Use [`super::Process::spawn`] for
    /// a program that must outlive that thread. `/sys/class/net` still shows the host.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "KILL", "nsenter"])
            .arg(format!("--net={}", self.path()))
            .arg("--")
            .arg(program);
        command
    }

    /// Runs a command line, split at spaces and without a shell, and returns what it printed.
    /// A non-zero exit is an error.
    pub fn run(&self, line: &str) -> Result<String> {
        self.feed(line, "")
    }

    /// Like [`Self::run`], with `input` as the standard input.
    pub fn feed(&self, line: &str, input: &str) -> Result<String> {
        self.enter(|| run_tool(line, input))
    }

    /// Sets a sysctl, named by its path under `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn set_sysctl(&self, name: &str, value: &str) -> Result<()> {
        self.enter(|| std::fs::write(format!("/proc/sys/net/{name}"), value))
            .with_context(|| format!("cannot set the sysctl net/{name}"))
    }

    /// Like [`Self::set_sysctl`], for a feature that the kernel may have been built without.
    pub(crate) fn set_sysctl_if_present(&self, name: &str, value: &str) -> Result<()> {
        if self.enter(|| std::fs::exists(format!("/proc/sys/net/{name}")))? {
            self.set_sysctl(name, value)?;
        }
        Ok(())
    }
}

/// Runs a command line in the calling thread's namespace, and returns what it printed.
pub(crate) fn run_tool(line: &str, input: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    let program = words.next().context("the command line is empty")?;
    let mut child = Command::new(program)
        .args(words)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(|error| anyhow!("cannot run {program}: {error}; run netns-lab/setup"))?;
    let mut stdin = child.stdin.take().expect("stdin was piped");
    let output = thread::scope(|scope| {
        // A tool that stops reading has failed, and its own message says more than EPIPE does.
        scope.spawn(move || stdin.write_all(input.as_bytes()));
        child.wait_with_output()
    })?;
    ensure!(
        output.status.success(),
        "`{line}` failed ({}): {}",
        output.status,
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// A namespace belongs to a thread, so a thread that ends afterwards leaves nothing to restore.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
