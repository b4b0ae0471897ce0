//! Starting up. Whatever can refuse the start comes before whatever changes the system.

use std::collections::BTreeMap;
use std::time::Instant;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{broadcast, mpsc};
use tracing::info;

use super::control_socket::{self, SocketFile};
use super::event_loop::Daemon;
use super::held::Held;
use super::host::{self, Host, NETLINK_REMEDY};
use super::plan::Plan;
use super::queues::Queues;
use super::sensors::Sensors;
use super::state_file::{self, StateFile};
use super::workers::Workers;
use crate::config::{Arguments, Config};
use crate::control::{InterfaceState, KernelStats};
use crate::linux::netlink::Netlink;
use crate::linux::tun::Tun;
use crate::linux::udp::AodvSocket;
use crate::linux::{Context, SystemError, privileges};
use crate::node::Interceptor;
use crate::node::Node;
use crate::support;

/// How far a monitor may fall behind before it misses events.
const MONITOR_BACKLOG: usize = 256;

pub(super) struct Signals {
    pub(super) terminate: Signal,
    pub(super) interrupt: Signal,
    pub(super) hang_up: Signal,
}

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
    Tun::check_free()?;
    AodvSocket::check_port()?;
    let group = control_socket::find_group(config.control_group.as_deref())?;
    let netlink = Netlink::connect().cannot("open a netlink socket", NETLINK_REMEDY)?;
    check_interfaces(&config, &netlink).await?;

    let has_leftovers =
        config.control_socket().exists() || !host::snapshot(&netlink).await?.own_routes.is_empty();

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
        searches: BTreeMap::new(),
        description: None,
        local: None,
        sync_at: None,
        save_at: None,
        sync_error: None,
        report_at: Some(support::Instant::ORIGIN),
        queues: Queues::default(),
        held: Held::default(),
        is_traffic_heavy: false,
        stats: KernelStats::default(),
    })
}

/// An interface that is merely not ready is waited for. These two faults no waiting would mend.
pub(super) async fn check_interfaces(
    config: &Config,
    netlink: &Netlink,
) -> Result<(), SystemError> {
    let plan = Plan::new(config, &host::snapshot(netlink).await?.links, None, &Plan::default());
    plan.check_identity(config)?;
    let mut hopeless = plan.interfaces.iter().filter(|interface| {
        matches!(interface.state, InterfaceState::NoPrefix | InterfaceState::NotEthernet)
    });
    hopeless.find_map(|interface| interface.trouble(plan.prefix)).map_or(Ok(()), Err)
}
