//! Requests to rtnetlink: what the kernel has now, and changes to links, addresses and routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use futures_util::{Stream, TryStreamExt};
use ipnet::Ipv4Net;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use rtnetlink::sys::AsyncSocket;
use rtnetlink::{AddressMessageBuilder, Handle, LinkUnspec, RouteMessageBuilder};

use super::{Context, Result};

pub(crate) const REMEDY: &str = "let aodvd use AF_NETLINK sockets";
/// Marks the daemon's routes. Neither the kernel nor iproute2 assigns this number.
pub(super) const PROTOCOL: u8 = 165;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// Administratively up.
    pub(crate) up: bool,
    /// Has a carrier, or has joined its cell.
    pub(crate) carrier: bool,
    /// A Wi-Fi client whose subnet is not the mesh's. rtnetlink cannot tell, and leaves it false.
    pub(crate) managed: bool,
    pub(crate) mtu: u32,
    /// Absent on a link that does not carry Ethernet frames.
    pub(crate) mac: Option<[u8; 6]>,
    /// With their prefix lengths, the primary one first.
    pub(crate) addresses: Vec<Ipv4Net>,
}

/// A route in the main table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) destination: Ipv4Net,
    pub(crate) metric: u32,
    pub(crate) interface: u32,
    pub(crate) gateway: Option<Ipv4Addr>,
    pub(crate) source: Option<Ipv4Addr>,
    /// Declares the destination a broadcast address.
    pub(crate) broadcast: bool,
}

/// An interface's root qdisc, whose counts include those of its children.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queue {
    pub(crate) interface: u32,
    pub(crate) dropped: u32,
    pub(crate) waiting: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub(crate) links: Vec<Link>,
    pub(crate) own_routes: Vec<Route>,
    pub(crate) other_routes: Vec<Route>,
}

#[derive(Clone)]
pub(crate) struct Netlink {
    pub(super) handle: Handle,
    /// The kernel names it in notifications of this connection's changes.
    pub(super) port: u32,
}

impl Netlink {
    pub(crate) fn connect() -> Result<Self> {
        let connect = || {
            let (mut connection, handle, _unsolicited) = rtnetlink::new_connection()?;
            let port = connection.socket_mut().socket_mut().bind_auto()?.port_number();
            tokio::spawn(connection);
            io::Result::Ok(Self { handle, port })
        };
        connect().cannot("open a netlink socket", REMEDY)
    }

    pub(crate) async fn snapshot(&self) -> Result<Snapshot> {
        self.read_all().await.cannot("read the kernel's links and routes", REMEDY)
    }

    async fn read_all(&self) -> io::Result<Snapshot> {
        let links = dump(self.handle.link().get().execute()).await?;
        let links = links.into_iter().map(parse_link).collect();
        let mut snapshot = Snapshot { links, ..Snapshot::default() };
        let mut request = self.handle.address().get();
        request.message_mut().header.family = AddressFamily::Inet;
        for message in dump(request.execute()).await? {
            if let Some(link) =
                snapshot.links.iter_mut().find(|link| link.index == message.header.index)
            {
                link.addresses.extend(parse_address(&message));
            }
        }

        let request = self.handle.route().get(RouteMessageBuilder::<Ipv4Addr>::new().build());
        for message in dump(request.execute()).await? {
            match u8::from(message.header.protocol) {
                PROTOCOL => snapshot.own_routes.extend(parse_route(&message)),
                _ => snapshot.other_routes.extend(parse_route(&message)),
            }
        }
        Ok(snapshot)
    }

    pub(crate) async fn queues(&self) -> io::Result<Vec<Queue>> {
        let qdiscs = dump(self.handle.qdisc().get().execute()).await?;
        Ok(qdiscs.iter().filter_map(parse_queue).collect())
    }

    /// With `replace`, takes the place of the route with the same destination and metric in one
    /// step. Without it, fails if there is such a route.
    pub(super) async fn add_route(&self, route: &Route, replace: bool) -> io::Result<()> {
        let mut message = route_key(route).output_interface(route.interface);
        message = match route.gateway {
            // A neighbor is on the link because it was heard there, whatever the subnets say.
            Some(gateway) => message.gateway(gateway).onlink(),
            None => message.scope(RouteScope::Link),
        };
        if let Some(source) = route.source {
            message = message.pref_source(source);
        }
        if route.broadcast {
            message = message.kind(RouteType::Broadcast);
        }
        let request = self.handle.route().add(message.build());
        let request = if replace { request.replace() } else { request };
        request.execute().await.map_err(io_error)
    }

    /// The request names our protocol, so it cannot match anyone else's route.
    pub(super) async fn delete_route(&self, route: &Route) -> io::Result<()> {
        let message = route_key(route).scope(RouteScope::NoWhere).kind(RouteType::Unspec);
        self.handle.route().del(message.build()).execute().await.map_err(io_error)
    }

    pub(crate) async fn bring_up(&self, interface: u32, mtu: Option<u32>) -> io::Result<()> {
        let mut message = LinkUnspec::new_with_index(interface).up().build();
        message.attributes.extend(mtu.map(LinkAttribute::Mtu));
        self.handle.link().set(message).execute().await.map_err(io_error)
    }

    /// Adds a /32 of host scope, which the kernel never picks as a source by itself.
    pub(crate) async fn add_host_address(
        &self,
        interface: u32,
        address: Ipv4Addr,
    ) -> io::Result<()> {
        let mut request = self.handle.address().add(interface, address.into(), 32);
        let message = request.message_mut();
        message.header.scope = AddressScope::Host;
        message.attributes.retain(|attribute| !matches!(attribute, AddressAttribute::Broadcast(_)));
        request.execute().await.map_err(io_error)
    }

    pub(crate) async fn delete_address(&self, interface: u32, address: Ipv4Net) -> io::Result<()> {
        let message = AddressMessageBuilder::<Ipv4Addr>::new()
            .index(interface)
            .address(address.addr(), address.prefix_len());
        self.handle.address().del(message.build()).execute().await.map_err(io_error)
    }
}

fn route_key(route: &Route) -> RouteMessageBuilder<Ipv4Addr> {
    RouteMessageBuilder::<Ipv4Addr>::new()
        .destination_prefix(route.destination.network(), route.destination.prefix_len())
        .priority(route.metric)
        .protocol(RouteProtocol::from(PROTOCOL))
}

fn parse_link(message: LinkMessage) -> Link {
    let header = message.header;
    let mut link = Link {
        index: header.index,

        up: header.flags.contains(LinkFlags::Up),
        carrier: header.flags.contains(LinkFlags::LowerUp),
        ..Link::default()
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Address(bytes) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = bytes.try_into().ok()
            }
            _ => {}
        }
    }
    link
}

fn parse_address(message: &AddressMessage) -> Option<Ipv4Net> {
    message.attributes.iter().find_map(|attribute| match attribute {
        AddressAttribute::Local(IpAddr::V4(address)) => {
            Ipv4Net::new(*address, message.header.prefix_len).ok()
        }
        _ => None,
    })
}

fn parse_queue(message: &TcMessage) -> Option<Queue> {
    let interface = u32::try_from(message.header.index).ok()?;
    message.attributes.iter().find_map(|attribute| match attribute {
        TcAttribute::Stats(stats) if message.header.parent == TcHandle::ROOT => {
            Some(Queue { interface, dropped: stats.drops, waiting: stats.qlen })
        }
        _ => None,
    })
}

fn parse_route(message: &RouteMessage) -> Option<Route> {
    if message.header.table != RouteHeader::RT_TABLE_MAIN {
        return None;
    }
    let length = message.header.destination_prefix_length;
    let broadcast = message.header.kind == RouteType::Broadcast;
    let mut route = Route { broadcast, ..Route::default() };
    for attribute in &message.attributes {
        match *attribute {
            RouteAttribute::Destination(RouteAddress::Inet(address)) => {
                route.destination = Ipv4Net::new(address, length).ok()?
            }
            RouteAttribute::Gateway(RouteAddress::Inet(address)) => route.gateway = Some(address),
            RouteAttribute::PrefSource(RouteAddress::Inet(address)) => route.source = Some(address),
            RouteAttribute::Oif(interface) => route.interface = interface,
            RouteAttribute::Priority(metric) => route.metric = metric,
            _ => {}
        }
    }
    Some(route)
}

pub(super) async fn dump<T>(
    messages: impl Stream<Item = Result<T, rtnetlink::Error>>,
) -> io::Result<Vec<T>> {
    messages.try_collect().await.map_err(io_error)
}

pub(super) fn io_error(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}
