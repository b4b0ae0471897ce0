//! Starting up. Whatever can refuse the start comes before whatever changes the system.

use std::collections::BTreeMap;
use std::time::Instant;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{broadcast, mpsc};
use tracing::info;

use super::control_socket::{self, SocketFile};
use super::desired::DesiredState;
use super::event_loop::{Daemon, Signals};
use super::held::Held;
use super::host::Host;
use super::queues::Queues;
use super::sensors::Sensors;
use super::state_file::{self, StateFile};
use super::supervisor;
use super::workers::Workers;
use crate::config::{Arguments, Config};
use crate::control::KernelStats;
use crate::linux::netlink::Netlink;
use crate::linux::tun::Tun;
use crate::linux::udp::AodvSocket;
use crate::linux::{Context, SystemError, privileges};
use crate::node::Interceptor;
use crate::node::Node;
use crate::support;

/// How far a monitor may fall behind before it misses events.
const MONITOR_BACKLOG: usize = 256;

pub(super) async fn start(
    arguments: Arguments,
    config: Config,
    extra: Option<Box<dyn Interceptor>>,
) -> Result<Daemon, SystemError> {
    let listen = |kind| signal(kind).cannot("listen for signals", "raise the limit on open files");
    let signals = Signals {
        terminate: listen(SignalKind::terminate())?,
        interrupt: listen(SignalKind::interrupt())?,
        hang_up: listen(SignalKind::hangup())?,
    };
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).cannot("get random numbers", "let aodvd call getrandom")?;

    privileges::check()?;
    privileges::forbid_core_dumps();
    Tun::check_free()?;
    AodvSocket::check_port()?;
    let group = control_socket::find_group(config.control_group.as_deref())?;
    let netlink = Netlink::connect()?;
    let kernel = netlink.snapshot().await?;
    DesiredState::check(&config, &kernel.links)?;
    let has_leftovers = config.control_socket().exists() || !kernel.own_routes.is_empty();

    // Each of these is undone when its value is dropped.
    let tun = Tun::create()?;
    let (socket_file, listener) = SocketFile::bind(config.control_socket(), group)?;
    let mut state = StateFile::open(&state_file::directory(&config), has_leftovers)?;
    let mut host = Host::new(netlink, tun, &state)?;

    if let Err(error) = host.sync(&config, &mut state).await {
        let _ = host.restore(&mut state).await;
        return Err(error);
    }
    info!(
        "aodvd {} started; its control socket is {}",
        env!("CARGO_PKG_VERSION"),
        config.control_socket().display()
    );

    let (call_sender, calls) = mpsc::channel(1);
    let events = broadcast::Sender::new(MONITOR_BACKLOG);
    Ok(Daemon {
        node: Node::new(support::Instant::ORIGIN, config.protocol(), state.start(), seed, extra),
        origin: Instant::now(),
        server: tokio::spawn(control_socket::serve(listener, call_sender, events.clone())),
        sensors: Sensors::start(config.sensors.clone()),
        arguments,
        config,
        host,
        state,
        workers: Workers::default(),
        signals,
        socket_file,
        calls,
        events,
        discoveries: BTreeMap::new(),
        snapshot: None,
        local: None,
        sync_at: None,
        save_at: None,
        sync_error: None,
        report_at: supervisor::is_present().then_some(support::Instant::ORIGIN),
        queues: Queues::default(),
        held: Held::default(),
        reading_since: None,
        is_traffic_heavy: false,
        stats: KernelStats::default(),
    })
}
