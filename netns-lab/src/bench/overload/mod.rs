//! A keyed mesh whose daemons are short of processor time.

mod source;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aodvd::control::{Request, ask};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use self::source::Source;
use super::Bench;
use super::sheet::{Sheet, percent};
use crate::flow::Flow;
use crate::mesh::wait_for;
use crate::stage::Stage;

/// A line of seven, whose three middle nodes hear the source of the requests.
const LINKS: &str = "[[1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [6, 7], [8, 3], [8, 4], [8, 5]]";
const RELAY: usize = 3;
const SOURCE: usize = 7;
const PERIOD: Duration = Duration::from_millis(100);
const SHARE: f64 = 0.1;

pub fn run(bench: &Bench) -> Result<Sheet> {
    let span = Duration::from_secs(bench.pick(20, 3));
    let mut sheet = Sheet::new(
        format!(
            "Seven keyed nodes in a line, each daemon stopped for 90 ms of every 100. A flow of 50 packets a \
             second crosses four hops for {} s, while a neighbor of three relays brings them the signed \
             requests of 200 originators. The load is a multiple of what a relay's measured cost for one \
             request lets it check. Afterwards a new flow seeks a route over six hops, with the daemons \
             still held.",
            span.as_secs()
        ),
        &["Load", "Requests a second", "Shed by the middle relay", "Delivery", "New route after"],
    );
    let scenario = format!(
        "duration = 1\nwarm_up = 4\nvariants = [\"keyed-defended\"]\ntopology.links = {LINKS}"
    );
    for load in [0.0, 3.0] {
        let cells = bench.on_stage(&scenario, |stage| {
            // The source takes the place of this node's daemon.
            let replaced = stage.process_ids()[SOURCE];
            signal(replaced, Signal::SIGSTOP);
            let cells = measure(stage, load, span);
            signal(replaced, Signal::SIGCONT);
            cells
        })?;
        sheet.row(format!("{load}"), cells);
    }
    Ok(sheet)
}

fn measure(stage: &Stage, load: f64, span: Duration) -> Result<[String; 4]> {
    let (mesh, daemons) = (stage.mesh(), &stage.process_ids()[..SOURCE]);
    let mut source = Source::new(stage, SOURCE)?;
    let rate = load * SHARE / cost_of_a_request(&mut source, daemons[RELAY])?;
    Flow::new(1, 5).count(50).run(mesh)?;
    let shed_before = shed(stage)?;

    let is_over = AtomicBool::new(false);
    let (delivery, recovery) = thread::scope(|scope| {
        scope.spawn(|| hold(daemons, &is_over));
        let mut work = || {
            let flow = Flow::new(1, 5).count(usize::MAX).start(mesh)?;
            source.send(rate, span)?;
            let (delivery, relief) = (flow.stop().delivery(), Instant::now());
            let flow = Flow::new(0, 6).count(usize::MAX).start(mesh)?;
            let has_arrived = || (flow.so_far().delivered() > 0).then(|| relief.elapsed());
            anyhow::Ok((delivery, wait_for(Duration::from_secs(30), has_arrived)))
        };
        let outcome = work();
        is_over.store(true, Ordering::Relaxed);
        outcome
    })?;
    Ok([
        format!("{rate:.0}"),
        (shed(stage)? - shed_before).to_string(),
        percent(Some(delivery)),
        recovery.map_or("never".into(), |took| format!("{:.1} s", took.as_secs_f64())),
    ])
}

/// In seconds of processor time, while nothing holds the daemon.
fn cost_of_a_request(source: &mut Source, daemon: u32) -> Result<f64> {
    const RATE: f64 = 300.0;
    let used = || {
        let text = std::fs::read_to_string(format!("/proc/{daemon}/schedstat"))?;
        text.split(' ').next().and_then(|it| it.parse::<f64>().ok()).context("no schedstat")
    };
    // The first requests bring the certificates.
    source.send(RATE, Duration::from_secs(2))?;
    let before = used()?;
    source.send(RATE, Duration::from_secs(2))?;
    Ok((used()? - before) / 1e9 / (2.0 * RATE))
}

/// Unlike a cgroup's quota, signals change nothing on the host. The daemons take turns, as
/// unrelated machines would, and so also do not compete for the cores.
fn hold(daemons: &[u32], is_over: &AtomicBool) {
    daemons.iter().for_each(|daemon| signal(*daemon, Signal::SIGSTOP));
    while !is_over.load(Ordering::Relaxed) {
        let began = Instant::now();
        for &daemon in daemons {
            signal(daemon, Signal::SIGCONT);
            thread::sleep(PERIOD.mul_f64(SHARE));
            signal(daemon, Signal::SIGSTOP);
        }
        thread::sleep(PERIOD.saturating_sub(began.elapsed()));
    }
    daemons.iter().for_each(|daemon| signal(*daemon, Signal::SIGCONT));
}

/// The stage reports a daemon that has died.
fn signal(daemon: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(daemon as i32), signal);
}

fn shed(stage: &Stage) -> Result<u64> {
    let sockets = stage.honest_sockets();
    let (_, socket) = sockets.iter().find(|(node, _)| *node == RELAY).context("no relay")?;
    ask(socket, &Request::Stats)?["dropped"]["overloaded"]
        .as_u64()
        .context("the daemon counts no overload")
}
