//! The machine that the node runs on: its sockets, and the kernel state that the daemon maintains.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;
use std::task::{self, Poll};

use ipnet::Ipv4Net;
use tracing::{info, warn};

use super::plan::{Interface, Plan, ROUTE_METRIC};
use super::port::Port;
use super::radios::Radios;
use super::state_file::StateFile;
use crate::config::{Address, Config};
use crate::control::{GatewayState, InterfaceState};
use crate::linux::filter::Program;
use crate::linux::guards::Guards;
use crate::linux::netlink::{Link, Netlink, Route, Snapshot};
use crate::linux::routes::KernelRoutes;
use crate::linux::sysctl::{self, Originals};
use crate::linux::tun::{self, Tun};
use crate::linux::watch::Watch;
use crate::linux::{Context, SystemError};
use crate::routing::NeighborId;

pub(super) const NETLINK_REMEDY: &str = "let aodvd use AF_NETLINK sockets";

pub(super) struct Host {
    pub(super) plan: Plan,
    /// By interface index; exactly the interfaces that are up.
    pub(super) ports: BTreeMap<u32, Port>,
    pub(super) radios: Radios,
    pub(super) tun: Tun,
    pub(super) watch: Watch,
    pub(super) routes: KernelRoutes,
    pub(super) guards: Guards,
    pub(super) netlink: Netlink,
    /// What the protocol has asked for, from which the kernel's table can be rebuilt.
    found: BTreeMap<Ipv4Net, NeighborId>,
    originals: Originals,
    filter: Program,
    /// The sysctls that have been warned about.
    unwritable: BTreeSet<String>,
}

impl Host {
    /// Changes nothing until [`Self::sync`].
    pub(super) fn new(netlink: Netlink, tun: Tun, state: &StateFile) -> Result<Self, SystemError> {
        Ok(Self {
            plan: Plan::default(),
            ports: BTreeMap::new(),
            radios: Radios::new(),
            tun,
            watch: Watch::open(netlink.port())
                .cannot("watch the kernel's links and routes", NETLINK_REMEDY)?,
            guards: Guards::new(&netlink),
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
    /// This is the one answer to a start, a reload and any outside change, and is harmless to
    /// repeat. After an error, all that could be done is done, and it should be called again.
    pub(super) async fn sync(
        &mut self,
        config: &Config,
        state: &mut StateFile,
    ) -> Result<(), SystemError> {
        let mut kernel = snapshot(&self.netlink).await?;
        if find(&kernel, self.tun.index()).is_none() {
            warn!("{} was deleted; creating it again", tun::NAME);
            self.tun = Tun::create()?;
            kernel = snapshot(&self.netlink).await?;
        }
        if let Some(prefix) = config.prefix.filter(|_| config.address == Address::Auto)
            && self.apply_lease(&config.interfaces, prefix, &kernel).await?
        {
            kernel = snapshot(&self.netlink).await?;
        }
        let radios = self.radios.survey(config, &mut kernel.links);
        let mut plan = Plan::new(config, &kernel.links, Some(self.tun.index()), &self.plan);
        plan.choose_gateway_role(config.gateway, &kernel);
        plan.find_diversions(&kernel);

        let sysctls = self.set_sysctls(&mut plan, config, &kernel, state);
        let ports = self.open_ports(&mut plan, config);
        let outcome = radios.and(sysctls).and(ports);
        // A start that fails should say one thing only.
        if outcome.is_err() && self.plan == Plan::default() {
            return outcome;
        }
        log_changes(&self.plan, &plan);
        if plan.address != self.plan.address
            && let Err(mismatch) = plan.check_identity(config)
        {
            warn!("{mismatch}");
        }
        self.plan = plan;
        self.radios.listen(&self.plan, config, &kernel.links, &self.netlink).await;
        warn_of_guards(self.guards.reconcile().await);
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
        for port in self.ports.values() {
            if let Err(error) = port.capture.set_filter(&filter) {
                warn!("cannot change the capture filter: {error}; raise net.core.optmem_max");
            }
        }
        self.filter = filter;
    }

    /// Whether each captured frame wakes the daemon. Returns whether all of them will.
    pub(super) fn wake_for_frames(&self, is_wanted: bool) -> bool {
        let monitors = self.radios.captures().map(|(_, monitor)| monitor);
        let captures = self.ports.values().map(|port| &port.capture).chain(monitors);
        captures.fold(is_wanted, |will, capture| capture.set_alarm(is_wanted).is_ok() && will)
    }

    /// Ready when there may be something to read.
    pub(super) fn poll_arrival(&self, context: &mut task::Context<'_>) -> Poll<()> {
        let arrived = self.tun.poll_arrival(context).is_ready()
            || self.ports.values().any(|port| port.poll_arrival(context).is_ready())
            || self.radios.poll_arrival(context).is_ready()
            || self.watch.poll_arrival(context).is_ready();
        if arrived { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Leaves the kernel as it was found. The TUN device goes when `self` is dropped.
    pub(super) async fn restore(&mut self, state: &mut StateFile) -> Result<(), SystemError> {
        self.routes.remove_all().await;
        warn_of_guards(self.guards.remove_all().await);
        let kernel = snapshot(&self.netlink).await?;
        self.originals.restore_except(&[], &kernel.links);
        state.save_sysctls(&self.originals);
        if let Some((_, prefix)) = self.plan.lease.take().zip(self.plan.prefix) {
            let names: Vec<String> =
                self.plan.interfaces.iter().map(|interface| interface.name.clone()).collect();
            self.apply_lease(&names, prefix, &kernel).await?;
        }
        Ok(())
    }

    fn set_sysctls(
        &mut self,
        plan: &mut Plan,
        config: &Config,
        kernel: &Snapshot,
        state: &mut StateFile,
    ) -> Result<(), SystemError> {
        let wanted = plan.sysctls(config, kernel, self.tun.index());
        self.originals.restore_except(&wanted, &kernel.links);
        let changes = self.originals.note(&wanted, &kernel.links);
        state.save_sysctls(&self.originals);

        // A node that routes and does not forward is a black hole. The rest only degrade it.
        let (fatal, minor): (Vec<_>, Vec<_>) = sysctl::apply(&changes, &kernel.links)
            .into_iter()
            .partition(|failure| failure.setting.name == "forwarding");
        for interface in &mut plan.interfaces {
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

    fn open_ports(&mut self, plan: &mut Plan, config: &Config) -> Result<(), SystemError> {
        let wanted: BTreeMap<u32, Option<Ipv4Addr>> = plan
            .usable()
            .map(|(interface, link)| (link.index, plan.subnet_broadcast(interface)))
            .collect();
        self.ports.retain(|index, _| wanted.contains_key(index));

        let mut outcome = Ok(());
        for interface in &mut plan.interfaces {
            let Some((&index, &subnet)) =
                interface.link.as_ref().and_then(|link| wanted.get_key_value(&link.index))
            else {
                continue;
            };
            let port = match self.ports.entry(index) {
                Entry::Occupied(entry) => Ok(entry.into_mut()),
                Entry::Vacant(entry) => {
                    Port::open(index, &self.filter).map(|port| entry.insert(port))
                }
            };
            let remedy = "stop whatever holds UDP port 654 or 1021, and let aodvd use raw and packet sockets";
            match port.cannot(format_args!("open sockets on {}", interface.name), remedy) {
                Ok(port) => port.broadcasts.configure(config.broadcast, subnet),
                Err(error) => {
                    interface.state = InterfaceState::Failed;
                    outcome = Err(error);
                }
            }
        }
        outcome
    }

    async fn set_routes(&mut self, config: &Config, kernel: &Snapshot) -> Result<(), SystemError> {
        let (index, mtu) = (self.tun.index(), self.plan.tun_mtu());
        let failed = |error| {
            SystemError::new(
                format_args!("cannot set up {}: {error}", tun::NAME),
                "stop the program that manages it",
            )
        };
        let Some(device) = find(kernel, index) else {
            return Ok(());
        };
        if !device.up || device.mtu != mtu {
            sysctl::disable_ipv6(&device.name);
            self.netlink.bring_up(index, mtu).await.map_err(failed)?;
        }
        // Reverse-path filtering drops whatever arrives on a device without an address.
        let address = self.plan.address.map(Ipv4Net::from);
        if let Some(address) = address.filter(|address| !device.addresses.contains(address)) {
            self.netlink.add_host_address(index, address.addr()).await.map_err(failed)?;
        }
        let mut present = kernel.own_routes.clone();
        for &stale in device.addresses.iter().filter(|&&other| Some(other) != address) {
            self.netlink.delete_address(index, stale).await.map_err(failed)?;
            // Routes go with an address, unannounced.
            present = snapshot(&self.netlink).await?.own_routes;
        }

        let mut wanted = self.plan.fixed_routes(config, index);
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
        self.ports.contains_key(&interface).then(|| Route {
            destination,
            metric: ROUTE_METRIC,
            interface,
            gateway: (destination != neighbor.into()).then_some(neighbor),
            source: self.plan.address,
            broadcast: false,
        })
    }
}

pub(super) async fn snapshot(netlink: &Netlink) -> Result<Snapshot, SystemError> {
    netlink.snapshot().await.cannot("read the kernel's links and routes", NETLINK_REMEDY)
}

/// Routing goes on without them.
pub(super) fn warn_of_guards(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        warn!(
            "cannot pin a neighbor's MAC or block a blacklisted node: {error}; use a kernel with policy routing, or set `block_data = false` under [defense.ledger]"
        );
    }
}

fn find(kernel: &Snapshot, index: u32) -> Option<&Link> {
    kernel.links.iter().find(|link| link.index == index)
}

fn log_changes(before: &Plan, after: &Plan) {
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
