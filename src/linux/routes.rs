//! Keeps the kernel's main table equal to the routes that the daemon wants.

use std::collections::BTreeMap;
use std::io;

use ipnet::Ipv4Net;
use nix::libc;
use tracing::{debug, warn};

use super::netlink::{Netlink, Route};

/// What the kernel tells routes apart by: destination and metric.
type Key = (Ipv4Net, u32);

fn key(route: &Route) -> Key {
    (route.destination, route.metric)
}

pub(crate) struct KernelRoutes {
    netlink: Netlink,
    installed: BTreeMap<Key, Route>,
    /// Wanted, but turned down. Asking again makes sense only after the kernel's state has changed.
    refused: BTreeMap<Key, Route>,
    unreported: Vec<Ipv4Net>,
    /// How many routes the kernel has refused, each counted once.
    pub(crate) refusals: u64,
    /// How many routes were put back after something else had removed or altered them.
    pub(crate) restorations: u64,
}

impl KernelRoutes {
    pub(crate) fn new(netlink: Netlink) -> Self {
        Self {
            netlink,
            installed: BTreeMap::new(),
            refused: BTreeMap::new(),
            unreported: Vec::new(),
            refusals: 0,
            restorations: 0,
        }
    }

    /// A destination whose route was refused, and that this has not returned yet.
    pub(crate) fn next_refusal(&mut self) -> Option<Ipv4Net> {
        self.unreported.pop()
    }

    /// Adds a route, or replaces the one to the same destination without a gap.
    pub(crate) async fn set(&mut self, route: Route) {
        let key = key(&route);
        if self.installed.get(&key) != Some(&route) && self.refused.get(&key) != Some(&route) {
            self.install(route).await;
        }
    }

    pub(crate) async fn remove(&mut self, destination: Ipv4Net, metric: u32) {
        self.refused.remove(&(destination, metric));
        self.uninstall((destination, metric)).await;
    }

    /// Makes the table hold exactly `wanted`, given that `present` is what it holds under our
    /// protocol number now. That restores flushed routes and sweeps up after a killed daemon.
    pub(crate) async fn reconcile(&mut self, wanted: &[Route], present: &[Route]) {
        let wanted: BTreeMap<Key, Route> =
            wanted.iter().map(|route| (key(route), *route)).collect();
        let present = present.iter().map(|route| (key(route), *route)).collect();
        let believed = std::mem::replace(&mut self.installed, present);
        self.refused.retain(|key, _| wanted.contains_key(key));

        // Add first, so that no packet falls through to a default route in between.
        for (key, route) in &wanted {
            if self.installed.get(key) != Some(route)
                && self.install(*route).await
                && believed.get(key) == Some(route)
            {
                self.restorations += 1;
            }
        }
        let unwanted: Vec<Key> =
            self.installed.keys().filter(|key| !wanted.contains_key(key)).copied().collect();
        for key in unwanted {
            self.uninstall(key).await;
        }
    }

    pub(crate) async fn remove_all(&mut self) {
        while let Some((&key, _)) = self.installed.first_key_value() {
            self.uninstall(key).await;
        }
    }

    async fn install(&mut self, route: Route) -> bool {
        let key = key(&route);
        // Replacing matches any protocol, so use it only where the route is known to be ours.
        let ours = self.installed.contains_key(&key);
        match self.netlink.add_route(&route, ours).await {
            Ok(()) => {
                debug!(destination = %route.destination, gateway = ?route.gateway, "installed a route");
                self.refused.remove(&key);
                self.installed.insert(key, route);
                true
            }
            Err(error) => {
                // The route is not at fault, and netlink is about to report the lost interface.
                let interface_went =
                    matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV));
                if !interface_went && self.refused.insert(key, route) != Some(route) {
                    self.refusals += 1;
                    self.unreported.push(route.destination);
                    warn!(
                        "the kernel refused the route to {}: {error}; {}",
                        route.destination,
                        remedy(&route, &error)
                    );
                }
                // The former next hop may route through us by now, which would make a loop.
                self.uninstall(key).await;
                false
            }
        }
    }

    async fn uninstall(&mut self, key: Key) {
        let Some(route) = self.installed.remove(&key) else {
            return;
        };
        match self.netlink.delete_route(&route).await {
            Ok(()) => debug!(destination = %route.destination, "removed a route"),
            // It went with its interface.
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
            Err(error) => warn!("cannot remove the route to {}: {error}", route.destination),
        }
    }
}

fn remedy(route: &Route, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AlreadyExists => {
            format!("give the route that is in its way a metric other than {}", route.metric)
        }
        _ => "look for a route or an address of yours that conflicts with it".into(),
    }
}
