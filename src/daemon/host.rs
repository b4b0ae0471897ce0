//! The machine that the node runs on: its sockets, and the kernel state that the daemon maintains.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;
use std::task::{self, Poll};

use ipnet::Ipv4Net;
use tracing::{info, warn};

use super::desired::{DesiredState, Interface, ROUTE_METRIC};
use super::radios::Radios;
use super::sockets::InterfaceSockets;
use super::state_file::StateFile;
use crate::config::{Address, Config};
use crate::control::{GatewayState, InterfaceState};
use crate::linux::capture::CaptureSocket;
use crate::linux::filter::Program;
use crate::linux::netlink::{self, Link, Netlink, Route, Snapshot};
use crate::linux::netlink_monitor::NetlinkMonitor;
use crate::linux::routes::KernelRoutes;
use crate::linux::static_neighbors::StaticNeighbors;
use crate::linux::sysctl::{self, Originals};
use crate::linux::tun::{self, Tun};
use crate::linux::{Context, Result, block_rules};
use crate::routing::NeighborId;
use crate::wire::frame::Mac;

pub(super) struct Host {
    pub(super) desired: DesiredState,
    /// By interface index; exactly the interfaces that are up.
    pub(super) sockets: BTreeMap<u32, InterfaceSockets>,
    pub(super) radios: Radios,
    pub(super) tun: Tun,
    pub(super) changes: NetlinkMonitor,
    pub(super) routes: KernelRoutes,

    pub(super) netlink: Netlink,
    /// What the protocol has asked for, from which the kernel's table can be rebuilt.
    found: BTreeMap<Ipv4Net, NeighborId>,
    neighbors: StaticNeighbors,
    blocked: Vec<Ipv4Addr>,
    originals: Originals,
    filter: Program,
    /// The sysctls that have been warned about.
    unwritable: BTreeSet<String>,
}

impl Host {
    /// Changes nothing until [`Self::sync`].
    pub(super) fn new(netlink: Netlink, tun: Tun, state: &StateFile) -> Result<Self> {
        Ok(Self {
            desired: DesiredState::default(),
            sockets: BTreeMap::new(),
            radios: Radios::new(),
            tun,
            changes: NetlinkMonitor::open(&netlink)
                .cannot("watch the kernel's links and routes", netlink::REMEDY)?,
            neighbors: StaticNeighbors::new(&netlink),
            blocked: Vec::new(),
            routes: KernelRoutes::new(netlink.clone()),
            netlink,
            found: BTreeMap::new(),
            originals: Originals::resume(state.sysctls().clone()),
            filter: Program::default(),
            unwritable: BTreeSet::new(),
        })
    }

    /// Reads what the kernel has, and makes it what the config and the found routes call for.
    ///
    /// This handles a start, a reload and any outside change, and is harmless to
    /// repeat. After an error, all that could be done is done, and it should be called again.
    pub(super) async fn sync(&mut self, config: &Config, state: &mut StateFile) -> Result<()> {
        let mut kernel = self.netlink.snapshot().await?;
        if find(&kernel, self.tun.index()).is_none() {
            warn!("{} was deleted; creating it again", tun::NAME);
            self.tun = Tun::create()?;
            kernel = self.netlink.snapshot().await?;
        }
        if let Some(prefix) = config.prefix.filter(|_| config.address == Address::Auto)
            && self.apply_lease(&config.interfaces, prefix, &kernel).await?
        {
            kernel = self.netlink.snapshot().await?;
        }
        let radios = self.radios.survey(config, &mut kernel.links);
        let mut desired =
            DesiredState::new(config, &kernel.links, Some(self.tun.index()), &self.desired);
        desired.choose_gateway_role(config.gateway, &kernel);
        desired.find_diversions(&kernel);

        let sysctls = self.set_sysctls(&mut desired, config, &kernel, state);
        let sockets = self.open_sockets(&mut desired, config);
        let outcome = radios.and(sysctls).and(sockets);
        // A start that fails should say one thing only.
        if outcome.is_err() && self.desired == DesiredState::default() {
            return outcome;
        }
        log_changes(&self.desired, &desired);
        if desired.address != self.desired.address
            && let Err(mismatch) = desired.check_identity(config)
        {
            warn!("{mismatch}");
        }
        self.desired = desired;
        self.radios.listen(&self.desired, config, &kernel.links, &self.netlink).await;
        let pinned = self.neighbors.reconcile().await;
        warn_if_unenforced(pinned.and(block_rules::reconcile(&self.netlink, &self.blocked).await));
        outcome.and(self.set_routes(config, &kernel).await)
    }

    pub(super) async fn set_route(&mut self, destination: Ipv4Net, next_hop: NeighborId) {
        self.found.insert(destination, next_hop);
        match self.kernel_route(destination, next_hop) {
            Some(route) => self.routes.set(route).await,
            None => self.routes.remove(destination, ROUTE_METRIC).await,
        }
    }

    pub(super) async fn remove_route(&mut self, destination: Ipv4Net) {
        self.found.remove(&destination);
        self.routes.remove(destination, ROUTE_METRIC).await;
    }

    pub(super) async fn pin(&mut self, neighbor: NeighborId, mac: Option<Mac>) {
        let neighbor = (neighbor.interface.0, neighbor.address);
        warn_if_unenforced(self.neighbors.pin(neighbor, mac.map(|mac| mac.0)).await);
    }

    pub(super) async fn block(&mut self, nodes: Vec<Ipv4Addr>) {
        self.blocked = nodes;
        warn_if_unenforced(block_rules::reconcile(&self.netlink, &self.blocked).await);
    }

    /// A found route that the kernel has refused, and that this has not returned yet.
    pub(super) fn next_refusal(&mut self) -> Option<Ipv4Net> {
        std::iter::from_fn(|| self.routes.next_refusal())
            .find(|destination| self.found.contains_key(destination))
    }

    pub(super) fn has_found_routes(&self) -> bool {
        !self.found.is_empty()
    }

    pub(super) fn next_hop_to(&self, host: Ipv4Addr) -> Option<Ipv4Addr> {
        let matching = self.found.iter().filter(|(destination, _)| destination.contains(&host));
        matching
            .max_by_key(|(destination, _)| destination.prefix_len())
            .map(|(_, next_hop)| next_hop.address)
    }

    pub(super) fn set_filter(&mut self, filter: Program) {
        self.sockets.values().for_each(|sockets| sockets.capture.set_filter(&filter));
        self.filter = filter;
    }

    /// Whether each captured frame wakes the daemon. Returns whether all of them will.
    pub(super) fn wake_for_frames(&self, is_wanted: bool) -> bool {
        self.captures()
            .fold(is_wanted, |will, capture| capture.set_wakeup(is_wanted).is_ok() && will)
    }

    /// Ready when there may be something to read.
    pub(super) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        let mut udp = self.sockets.values().flat_map(|sockets| [&sockets.udp, &sockets.routed]);
        let arrived = self.tun.poll_arrival(context).is_ready()
            || udp.any(|socket| socket.poll_arrival(context).is_ready())
            || self.captures().any(|capture| capture.poll_arrival(context).is_ready())
            || self.changes.poll_arrival(context).is_ready();
        if arrived { Poll::Ready(()) } else { Poll::Pending }
    }

    fn captures(&self) -> impl Iterator<Item = &CaptureSocket> {
        let monitors = self.radios.captures().map(|(_, monitor)| monitor);
        self.sockets.values().map(|sockets| &sockets.capture).chain(monitors)
    }

    /// Leaves the kernel as it was found. The TUN device goes when `self` is dropped.
    pub(super) async fn restore(&mut self, state: &mut StateFile) -> Result<()> {
        self.routes.remove_all().await;
        warn_if_unenforced(self.neighbors.remove_all().await);
        self.block(Vec::new()).await;
        let kernel = self.netlink.snapshot().await?;
        self.originals.restore_except(&[], &kernel.links);
        state.save_sysctls(&self.originals);
        if let Some((_, prefix)) = self.desired.lease.take().zip(self.desired.prefix) {
            let names: Vec<String> =
                self.desired.interfaces.iter().map(|interface| interface.name.clone()).collect();
            self.apply_lease(&names, prefix, &kernel).await?;
        }
        Ok(())
    }

    fn set_sysctls(
        &mut self,
        desired: &mut DesiredState,
        config: &Config,
        kernel: &Snapshot,
        state: &mut StateFile,
    ) -> Result<()> {
        let wanted = desired.sysctls(config, kernel, self.tun.index());
        self.originals.restore_except(&wanted, &kernel.links);
        let changes = self.originals.record(&wanted, &kernel.links);
        state.save_sysctls(&self.originals);

        // A node that routes and does not forward is a black hole. The rest only degrade it.
        let (fatal, minor): (Vec<_>, Vec<_>) = sysctl::apply(&changes, &kernel.links)
            .into_iter()
            .partition(|failure| failure.setting.name == "forwarding");
        for interface in &mut desired.interfaces {
            let index = interface.link.as_ref().map(|link| link.index);
            if fatal.iter().any(|failure| Some(failure.setting.interface) == index) {
                interface.state = InterfaceState::Failed;
            }
        }
        if let Some(failure) = fatal.first() {
            return Err(failure.explain());
        }
        for failure in minor {
            if self.unwritable.insert(failure.path.clone()) {
                warn!("{}", failure.explain());
            }
        }
        Ok(())
    }

    fn open_sockets(&mut self, desired: &mut DesiredState, config: &Config) -> Result<()> {
        let wanted: BTreeMap<u32, Option<Ipv4Addr>> = desired
            .usable()
            .map(|(interface, link)| (link.index, desired.subnet_broadcast(interface)))
            .collect();
        self.sockets.retain(|index, _| wanted.contains_key(index));

        let mut outcome = Ok(());
        for interface in &mut desired.interfaces {
            let Some((&index, &subnet)) =
                interface.link.as_ref().and_then(|link| wanted.get_key_value(&link.index))
            else {
                continue;
            };
            let sockets = match self.sockets.entry(index) {
                Entry::Occupied(entry) => Ok(entry.into_mut()),
                Entry::Vacant(entry) => {
                    InterfaceSockets::open(index, &self.filter).map(|sockets| entry.insert(sockets))
                }
            };
            let remedy = "stop whatever holds UDP port 654 or 1021, and let aodvd use raw and packet sockets";
            match sockets.cannot(format_args!("open sockets on {}", interface.name), remedy) {
                Ok(sockets) => sockets.broadcasts.configure(config.broadcast, subnet),
                Err(error) => {
                    interface.state = InterfaceState::Failed;
                    outcome = Err(error);
                }
            }
        }
        outcome
    }

    async fn set_routes(&mut self, config: &Config, kernel: &Snapshot) -> Result<()> {
        let (index, mtu) = (self.tun.index(), self.desired.tun_mtu());
        let action = format!("set up {}", tun::NAME);
        let remedy = "stop the program that manages it";
        let Some(device) = find(kernel, index) else {
            return Ok(());
        };
        if !device.up || device.mtu != mtu {
            sysctl::disable_ipv6(&device.name);
            self.netlink.bring_up(index, Some(mtu)).await.cannot(&action, remedy)?;
        }
        // Reverse-path filtering drops whatever arrives on a device without an address.
        let address = self.desired.address.map(Ipv4Net::from);
        if let Some(address) = address.filter(|address| !device.addresses.contains(address)) {
            self.netlink.add_host_address(index, address.addr()).await.cannot(&action, remedy)?;
        }
        let mut present = kernel.own_routes.clone();
        for &stale in device.addresses.iter().filter(|&&other| Some(other) != address) {
            self.netlink.delete_address(index, stale).await.cannot(&action, remedy)?;
            // Routes go with an address, unannounced.
            present = self.netlink.snapshot().await?.own_routes;
        }

        let mut wanted = self.desired.fixed_routes(config, index);
        wanted.extend(
            self.found
                .iter()
                .filter_map(|(&destination, &next_hop)| self.kernel_route(destination, next_hop)),
        );
        self.routes.reconcile(&wanted, &present).await;
        Ok(())
    }

    /// `None` while the interface is not up.
    fn kernel_route(&self, destination: Ipv4Net, next_hop: NeighborId) -> Option<Route> {
        let (interface, neighbor) = (next_hop.interface.0, next_hop.address);
        self.sockets.contains_key(&interface).then(|| Route {
            destination,
            metric: ROUTE_METRIC,
            interface,
            gateway: (destination != neighbor.into()).then_some(neighbor),
            source: self.desired.address,
            broadcast: false,
        })
    }
}

/// Routing goes on without static neighbors and block rules.
fn warn_if_unenforced(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        warn!(
            "cannot pin a neighbor's MAC or block a blacklisted node: {error}; use a kernel with policy routing, or set `block_data = false` under [defense.ledger]"
        );
    }
}

fn find(kernel: &Snapshot, index: u32) -> Option<&Link> {
    kernel.links.iter().find(|link| link.index == index)
}

fn log_changes(before: &DesiredState, after: &DesiredState) {
    let unchanged = |now: &Interface| {
        before.interfaces.iter().any(|then| (&then.name, then.state) == (&now.name, now.state))
    };
    for interface in after.interfaces.iter().filter(|interface| !unchanged(interface)) {
        match interface.trouble(after.prefix) {
            Some(trouble) => warn!("{trouble}"),
            None => info!("{} is up", interface.name),
        }
    }
    if before.gateway != after.gateway {
        info!("gateway: {}", GatewayState::from(after.gateway).explanation());
    }
    if let (Some(address), Some(prefix)) = (after.address, after.prefix)
        && (before.address, before.prefix) != (after.address, after.prefix)
    {
        info!("this node is {address} in {prefix}");
    }
}
