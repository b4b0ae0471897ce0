//! Where a node sits: its addresses, its interfaces, and what it may route.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::wire::frame::Mac;

/// Stands for every address outside the mesh, in discoveries, replies and errors.
pub const GATEWAY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
pub(super) const DEFAULT_ROUTE: Ipv4Net = Ipv4Net::new_assert(GATEWAY, 0);

/// Whether a route to `network` is one to `destination`. The default route is none to the mesh.
pub(super) fn serves(network: Ipv4Net, destination: Ipv4Addr) -> bool {
    network.contains(&destination) && (network != DEFAULT_ROUTE || destination == GATEWAY)
}

/// A node's part in reaching addresses outside the mesh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GatewayRole {
    /// Outside addresses are none of its business.
    #[default]
    Off,
    /// It looks for a gateway, and relays others' packets to one.
    Client,
    Gateway,
    /// It has a default route of its own that it does not offer. Packets would leave by that, so
    /// no route to a gateway may lead through it.
    Bystander,
}

/// The kernel's interface index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub id: InterfaceId,
    pub name: String,
    pub mac: Mac,
    pub mtu: u32,
}

/// A neighbor, and the interface that reaches it (RFC 3561 section 6.14).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighborId {
    pub address: Ipv4Addr,
    pub interface: InterfaceId,
}

impl NeighborId {
    /// The next hop of an entry that holds only a sequence number.
    pub(crate) const NONE: Self =
        Self { address: Ipv4Addr::UNSPECIFIED, interface: InterfaceId(0) };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocalConfig {
    /// The node's name in the mesh, and the source of its messages on every interface.
    pub address: Ipv4Addr,
    /// Its other addresses in the prefix.
    pub aliases: Vec<Ipv4Addr>,
    pub prefix: Ipv4Net,
    /// Networks outside the prefix that may get routes.
    pub subnets: Vec<Ipv4Net>,
    /// Networks for which this node is the subnet router (RFC 3561 section 7).
    pub advertised: Vec<Ipv4Net>,
    /// Parts of the prefix that the administrator routes by an interface outside the mesh.
    pub diverted: Vec<Ipv4Net>,
    pub gateway: GatewayRole,
    pub interfaces: Vec<Interface>,
}

impl LocalConfig {
    /// No interface, and nothing to route.
    pub(super) fn none() -> Self {
        Self {
            address: Ipv4Addr::UNSPECIFIED,
            aliases: Vec::new(),
            prefix: Ipv4Addr::UNSPECIFIED.into(),
            subnets: Vec::new(),
            advertised: Vec::new(),
            diverted: Vec::new(),
            gateway: GatewayRole::Off,
            interfaces: Vec::new(),
        }
    }

    pub fn interface(&self, id: InterfaceId) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.id == id)
    }

    pub fn is_own(&self, address: Ipv4Addr) -> bool {
        self.address == address || self.aliases.contains(&address)
    }

    /// The longest of our own subnets that holds `address`.
    pub fn advertised_subnet(&self, address: Ipv4Addr) -> Option<Ipv4Net> {
        let holding = self.advertised.iter().filter(|subnet| subnet.contains(&address));
        holding.max_by_key(|subnet| subnet.prefix_len()).copied()
    }

    /// Whether this node is the destination of a discovery for `address`, or its subnet router.
    pub fn answers_for(&self, address: Ipv4Addr) -> bool {
        self.is_own(address) || self.advertised_subnet(address).is_some()
    }

    /// Whether packets for `address` leave the mesh here, and those from it enter.
    pub fn is_exit_for(&self, address: Ipv4Addr) -> bool {
        self.answers_for(address)
            || self.gateway == GatewayRole::Gateway
                && (address == GATEWAY || self.is_outside(address))
    }

    /// Whether another node of the mesh can have this address.
    pub fn is_peer(&self, address: Ipv4Addr) -> bool {
        self.prefix.contains(&address) && self.is_remote_host(address)
    }

    /// Whether only a gateway can reach the address.
    pub fn is_outside(&self, address: Ipv4Addr) -> bool {
        let mut inside = self.subnets.iter().chain(&self.advertised).chain([&self.prefix]);
        !is_special(address)
            && !address.is_link_local()
            && !inside.any(|network| network.contains(&address))
    }

    /// What to ask for to reach `address`: itself, or [`GATEWAY`].
    pub fn routed_as(&self, address: Ipv4Addr) -> Ipv4Addr {
        if self.gateway == GatewayRole::Client && self.is_outside(address) {
            GATEWAY
        } else {
            address
        }
    }

    /// Whether this node may hold a route to the host.
    pub fn is_remote_host(&self, address: Ipv4Addr) -> bool {
        if address == GATEWAY {
            return self.gateway == GatewayRole::Client;
        }
        let in_mesh = self.prefix.contains(&address) && address != self.prefix.broadcast();
        let in_subnet = self.subnets.iter().any(|subnet| subnet.contains(&address));
        (in_mesh || in_subnet) && !is_special(address) && !self.is_own(address)
    }

    /// Whether this node may hold a route to the host or subnet. Nobody is the router for the
    /// whole mesh.
    pub fn is_routable(&self, network: Ipv4Net) -> bool {
        if network.prefix_len() == 32 || network == DEFAULT_ROUTE {
            return self.is_remote_host(network.addr());
        }
        let allowed =
            self.subnets.iter().chain([&self.prefix]).any(|outer| outer.contains(&network));
        allowed && !network.contains(&self.prefix)
    }
}

/// Whether no single host can have this address.
pub(crate) fn is_special(address: Ipv4Addr) -> bool {
    address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || address.is_broadcast()
}
