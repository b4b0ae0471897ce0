//! What the kernel should look like, given the config and the interfaces as they are.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::config::{Address, Config, Gateway};
use crate::control::InterfaceState;
use crate::linux::netlink::{Link, Route, Snapshot};
use crate::linux::sysctl::{self, Setting};
use crate::linux::{Result, SystemError};
use crate::routing::{self, GatewayRole, InterfaceId, LocalConfig};
use crate::wire::frame::Mac;

/// Of routes found by AODV. An administrator's route has metric 0 unless told otherwise, and wins.
pub(super) const ROUTE_METRIC: u32 = 654;
/// Of routes into the TUN device, which must lose to a found route of the same length.
const CATCH_METRIC: u32 = ROUTE_METRIC + 1;
const ETHERNET_MTU: u32 = 1500;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct DesiredState {
    pub(super) prefix: Option<Ipv4Net>,
    /// The source of the node's AODV messages on every interface.
    pub(super) address: Option<Ipv4Addr>,
    /// With `address = "auto"`: what the backbone has given the node.
    pub(super) lease: Option<Ipv4Addr>,
    /// The host's other addresses in the prefix.
    pub(super) aliases: Vec<Ipv4Addr>,
    pub(super) gateway: GatewayRole,
    /// The interface by which a gateway sends packets out.
    uplink: Option<u32>,
    diverted: Vec<Ipv4Net>,
    /// One for each configured name.
    pub(super) interfaces: Vec<Interface>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Interface {
    pub(super) name: String,
    pub(super) state: InterfaceState,
    pub(super) link: Option<Link>,
    /// Its first address in the prefix.
    pub(super) address: Option<Ipv4Net>,
}

impl DesiredState {
    /// `tun` is the index of the TUN device, whose address is only a copy.
    pub(super) fn new(config: &Config, links: &[Link], tun: Option<u32>, previous: &Self) -> Self {
        let find = |name: &String| links.iter().find(|link| link.name == *name);
        let configured = || {
            config
                .interfaces
                .iter()
                .filter_map(find)
                .filter(|link| !link.managed)
                .flat_map(|link| &link.addresses)
        };

        // A DHCP client that gets no answer adds a link-local address, which is seldom the mesh's.
        let own_subnet = configured()
            .filter(|address| address.prefix_len() < 32)
            .min_by_key(|address| address.addr().is_link_local());
        // The last prefix outlasts its interface, so that mesh traffic stays off the default route.
        let prefix = config.prefix.or(own_subnet.map(Ipv4Net::trunc)).or(previous.prefix);
        let inside = |address: &Ipv4Addr| prefix.is_some_and(|prefix| prefix.contains(address));

        // Changing the address costs every route, so an address that is still there stays.
        let (is_auto, lease) = (config.address == Address::Auto, previous.lease);
        let is_ours = |address: &Ipv4Addr| inside(address) && (!is_auto || Some(*address) == lease);
        let candidates: Vec<Ipv4Addr> = configured().map(Ipv4Net::addr).filter(is_ours).collect();
        let preferred = [config.certified_address(), previous.address].into_iter().flatten();
        let address = preferred
            .filter(|address| candidates.contains(address))
            .chain(candidates.first().copied())
            .next();

        let mut aliases: Vec<Ipv4Addr> = links
            .iter()
            .filter(|link| Some(link.index) != tun)
            .flat_map(|link| link.addresses.iter().map(Ipv4Net::addr))
            .filter(|other| inside(other) && Some(*other) != address)
            .collect();
        aliases.sort();
        aliases.dedup();

        let interfaces = config
            .interfaces
            .iter()
            .map(|name| Interface::new(name, find(name), prefix, is_auto))
            .collect();
        Self { prefix, address, lease, aliases, interfaces, ..Self::default() }
    }

    /// No neighbor would shake hands with a node whose address is not its certificate's.
    pub(super) fn check_identity(&self, config: &Config) -> Result<()> {
        match (self.address, config.certified_address()) {
            (Some(actual), Some(certified)) if actual != certified => Err(SystemError::new(
                format_args!("the identity is for {certified}, but this node is {actual}"),
                format!(
                    "give the interface that address, or issue an identity with `--address {actual}`"
                ),
            )),
            _ => Ok(()),
        }
    }

    /// Refuses the faults that no waiting would mend. An interface that is not ready is waited for.
    pub(super) fn check(config: &Config, links: &[Link]) -> Result<()> {
        let desired = Self::new(config, links, None, &Self::default());
        desired.check_identity(config)?;
        let mut hopeless = desired.interfaces.iter().filter(|interface| {
            matches!(interface.state, InterfaceState::NoPrefix | InterfaceState::NotEthernet)
        });
        hopeless.find_map(|interface| interface.trouble(desired.prefix)).map_or(Ok(()), Err)
    }

    /// Goes by the default route that the kernel has without us.
    pub(super) fn choose_gateway_role(&mut self, wish: Gateway, kernel: &Snapshot) {
        let defaults =
            kernel.other_routes.iter().filter(|route| route.destination.prefix_len() == 0);
        let default = defaults.min_by_key(|route| route.metric);
        let is_mesh = |link: &Link| self.present().any(|(_, mesh)| mesh.index == link.index);
        let uplink = default
            .and_then(|route| kernel.links.iter().find(|link| link.index == route.interface))
            .filter(|link| link.up && link.carrier && !is_mesh(link));
        (self.gateway, self.uplink) = match (wish, default, uplink) {
            (Gateway::Off, ..) => (GatewayRole::Off, None),
            (_, None, _) => (GatewayRole::Client, None),
            (Gateway::Offer, _, Some(uplink)) => (GatewayRole::Gateway, Some(uplink.index)),
            _ => (GatewayRole::Bystander, None),
        };
    }

    /// Finds the administrator's routes that take mesh traffic out of the captures' sight.
    pub(super) fn find_diversions(&mut self, kernel: &Snapshot) {
        // A route that discards its packets has no interface.
        let is_other_link =
            |index: u32| index != 0 && self.present().all(|(_, mesh)| mesh.index != index);
        let diverts = |route: &&Route| {
            self.prefix.is_some_and(|prefix| prefix.contains(&route.destination))
                && is_other_link(route.interface)
        };
        self.diverted =
            kernel.other_routes.iter().filter(diverts).map(|route| route.destination).collect();
    }

    pub(super) fn usable(&self) -> impl Iterator<Item = (&Interface, &Link)> {
        self.present().filter(|(interface, _)| interface.state == InterfaceState::Up)
    }

    /// The part that the protocol needs; `None` while no interface is up.
    pub(super) fn local(&self, config: &Config) -> Option<LocalConfig> {
        let describe = |(_, link): (_, &Link)| {
            Some(routing::Interface {
                id: InterfaceId(link.index),
                name: link.name.clone(),
                mac: Mac(link.mac?),
                mtu: link.mtu,
            })
        };
        self.usable().next()?;
        Some(LocalConfig {
            address: self.address.unwrap_or(Ipv4Addr::UNSPECIFIED),
            aliases: self.aliases.clone(),
            prefix: self.prefix?,
            subnets: config.subnets.clone(),
            advertised: config.advertise.clone(),
            diverted: self.diverted.clone(),
            gateway: self.gateway,
            interfaces: self.usable().filter_map(describe).collect(),
        })
    }

    pub(super) fn present(&self) -> impl Iterator<Item = (&Interface, &Link)> {
        self.interfaces.iter().filter_map(|interface| {
            Some((interface, interface.link.as_ref().filter(|link| !link.managed)?))
        })
    }

    /// A queued packet must fit whichever interface its route turns out to use.
    pub(super) fn tun_mtu(&self) -> u32 {
        self.usable().map(|(_, link)| link.mtu).min().unwrap_or(ETHERNET_MTU).min(u16::MAX.into())
    }

    /// The broadcast address of the interface's subnet, or of the prefix if it has only a /32.
    pub(super) fn subnet_broadcast(&self, interface: &Interface) -> Option<Ipv4Addr> {
        let subnet = [interface.address, self.prefix].into_iter().flatten().find(has_broadcast)?;
        Some(subnet.broadcast())
    }

    /// The routes that exist whatever AODV finds.
    pub(super) fn fixed_routes(&self, config: &Config, tun: u32) -> Vec<Route> {
        let route = |destination, metric, interface| Route {
            destination,
            metric,
            interface,
            source: self.address,
            ..Route::default()
        };
        // Reverse-path filtering lets a device without an address hear only those it has a route to.
        let joining = self.usable().next().filter(|_| self.address.is_none());
        let catcher = joining.map_or(tun, |(_, link)| link.index);
        let mut routes: Vec<Route> = self
            .caught(config)
            .into_iter()
            .map(|subnet| route(subnet, CATCH_METRIC, catcher))
            .collect();

        // With only a /32, the kernel would take a peer's subnet broadcast for another host's packet.
        if let Some(prefix) = self.prefix.filter(has_broadcast) {
            let bare = self.usable().filter(|(interface, _)| {
                !interface.address.is_some_and(|address| has_broadcast(&address))
            });
            for ((_, link), metric) in bare.zip(CATCH_METRIC..) {
                routes.push(Route {
                    broadcast: true,
                    ..route(prefix.broadcast().into(), metric, link.index)
                });
            }
        }
        routes
    }

    /// The prefixes whose packets go to the TUN device while they have no route.
    fn caught(&self, config: &Config) -> Vec<Ipv4Net> {
        let Some(prefix) = self.prefix else {
            return Vec::new();
        };
        // Two halves are longer than the kernel's connected route, and so beat it.
        let connected = self
            .present()
            .flat_map(|(_, link)| &link.addresses)
            .map(Ipv4Net::trunc)
            .filter(|subnet| prefix.contains(subnet));
        let halves = connected
            .chain([prefix])
            .filter_map(|subnet| subnet.subnets(subnet.prefix_len() + 1).ok())
            .flatten();
        // A subnet within another needs no route of its own, which would hide the one that AODV finds.
        let outermost = |subnet: &&Ipv4Net| {
            !config.subnets.iter().any(|other| other != *subnet && other.contains(*subnet))
        };
        let foreign = config
            .subnets
            .iter()
            .filter(outermost)
            .filter(|subnet| !prefix.contains(*subnet))
            .copied();

        let ours = |subnet: &Ipv4Net| {
            config.advertise.iter().any(|advertised| advertised.contains(subnet))
        };
        let mut caught: Vec<Ipv4Net> =
            halves.chain(foreign).filter(|subnet| !ours(subnet)).collect();
        if self.gateway == GatewayRole::Client {
            caught.push(Ipv4Net::default());
        }
        caught.sort();
        caught.dedup();
        caught
    }

    /// docs/kernel.md gives the reason for each.
    pub(super) fn sysctls(&self, config: &Config, kernel: &Snapshot, tun: u32) -> Vec<Setting> {
        const MESH: [(&str, i32); 6] = [
            ("forwarding", 1),
            ("rp_filter", 2),
            ("send_redirects", 0),
            ("accept_redirects", 0),
            ("arp_ignore", 0),
            ("arp_filter", 0),
        ];
        const TUN: [(&str, i32); 3] = [("forwarding", 1), ("rp_filter", 2), ("accept_local", 1)];

        let mut settings = vec![Setting::new(sysctl::ALL, "send_redirects", 0)];
        for (_, link) in self.present() {
            settings.extend(MESH.map(|(name, value)| Setting::new(link.index, name, value)));
        }
        settings.extend(TUN.map(|(name, value)| Setting::new(tun, name, value)));
        settings.extend(self.uplink.map(|uplink| Setting::new(uplink, "forwarding", 1)));
        for route in &kernel.other_routes {
            let overlaps = |subnet: &Ipv4Net| {
                subnet.contains(&route.destination) || route.destination.contains(subnet)
            };
            let forwarding = Setting::new(route.interface, "forwarding", 1);
            // An uplink that is not offered, which only the default route names, must not forward.
            let specific = route.destination.prefix_len() > 0 && route.interface != sysctl::ALL;
            if specific && config.advertise.iter().any(overlaps) && !settings.contains(&forwarding)
            {
                settings.push(forwarding);
            }
        }
        settings
    }
}

impl Interface {
    fn new(name: &str, link: Option<&Link>, prefix: Option<Ipv4Net>, is_auto: bool) -> Self {
        let inside =
            |address: &Ipv4Net| prefix.is_some_and(|prefix| prefix.contains(&address.addr()));
        let address = link.and_then(|link| link.addresses.iter().copied().find(inside));
        let state = match link {
            None => InterfaceState::Absent,
            Some(link) if link.mac.is_none() => InterfaceState::NotEthernet,
            Some(link) if link.managed => InterfaceState::Managed,
            Some(link) if prefix.is_none() && !link.addresses.is_empty() => {
                InterfaceState::NoPrefix
            }
            Some(link) if !link.up => InterfaceState::Down,
            Some(link) if !link.carrier => InterfaceState::NoCarrier,
            Some(_) if address.is_none() && !is_auto => InterfaceState::NoAddress,
            Some(_) => InterfaceState::Up,
        };
        Self { name: name.to_owned(), state, link: link.cloned(), address }
    }

    /// Why the interface is not in use, and what to do about it.
    pub(super) fn trouble(&self, prefix: Option<Ipv4Net>) -> Option<SystemError> {
        let name = &self.name;
        let within = prefix.map(|prefix| format!(" in {prefix}")).unwrap_or_default();
        let (problem, remedy): (&str, &str) = match self.state {
            InterfaceState::Up => return None,
            InterfaceState::Absent => {
                ("does not exist", "waiting for it; `ip link` lists the names")
            }
            InterfaceState::Down => ("is down", &format!("waiting for `ip link set {name} up`")),
            InterfaceState::NoCarrier => {
                ("has no carrier", "waiting for it to join its cell or be plugged in")
            }
            InterfaceState::NoAddress => (
                &format!("has no IPv4 address{within}"),
                "waiting for one from `ip address add`, or for a `prefix` that holds it",
            ),
            InterfaceState::NoPrefix => (
                "has only a /32 address, which does not tell the mesh's extent",
                "pass `--prefix 10.77.0.0/24` or the like, or set `prefix`",
            ),
            InterfaceState::NotEthernet => {
                ("does not carry Ethernet frames", "name a Wi-Fi, Ethernet, veth or TAP interface")
            }
            InterfaceState::Managed => (
                "is in managed mode",
                &format!(
                    "start aodvd-cell.service or run `iw dev {name} set type ibss`, or set `prefix` to route on it as it is"
                ),
            ),
            InterfaceState::Failed => {
                ("could not be set up", "trying again; the log has the cause")
            }
        };
        Some(SystemError::new(format_args!("{name} {problem}"), remedy))
    }
}

fn has_broadcast(subnet: &Ipv4Net) -> bool {
    subnet.prefix_len() <= 30
}

#[cfg(test)]
mod tests;
