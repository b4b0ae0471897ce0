//! Extensions (RFC 3561 section 9): the list that follows a message, and the types we know.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::codec::{Field, record, take};
use crate::support::Discard;

/// Types from here up may not be skipped, and we know none of them.
const FIRST_MANDATORY: u8 = 128;

/// Twice as many as are defined. Each costs far more memory than its three bytes on the wire.
const MAX_EXTENSIONS: usize = 32;

/// The contents of one type of extension. They must encode to between 1 and 255 bytes.
pub trait Extension: Field {
    const TYPE: u8;
}

/// A message's extensions in their order on the wire, the unknown ones too.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions(pub(super) Vec<(u8, Vec<u8>)>);

impl Extensions {
    /// The first extension of this type, if it is well formed.
    pub fn get<E: Extension>(&self) -> Option<E> {
        self.raw(E::TYPE).and_then(|data| E::from_bytes(data).ok())
    }

    pub fn has<E: Extension>(&self) -> bool {
        self.raw(E::TYPE).is_some()
    }

    /// Appends the extension, in place of any others of its type.
    pub fn set<E: Extension>(&mut self, value: &E) {
        self.remove::<E>();
        self.0.push((E::TYPE, value.to_bytes()));
    }

    /// Removes the extension, and returns it if it is well formed.
    pub fn take<E: Extension>(&mut self) -> Option<E> {
        let value = self.get();
        self.remove::<E>();
        value
    }

    /// Puts the extension in the place of the first of another type.
    pub fn replace<Old: Extension>(&mut self, value: &impl Extension) {
        fn encode<E: Extension>(value: &E) -> (u8, Vec<u8>) {
            (E::TYPE, value.to_bytes())
        }
        if let Some(old) = self.0.iter_mut().find(|(kind, _)| *kind == Old::TYPE) {
            *old = encode(value);
        }
    }

    pub fn remove<E: Extension>(&mut self) {
        self.0.retain(|(kind, _)| *kind != E::TYPE);
    }

    /// The Hello Interval, under the RFC's type or under type 2, where AODV-UU puts it.
    pub fn hello_interval(&self) -> Option<Duration> {
        let data = [HelloInterval::TYPE, 2].into_iter().find_map(|kind| self.raw(kind))?;
        Duration::from_bytes(data).ok()
    }

    fn raw(&self, wanted: u8) -> Option<&[u8]> {
        self.0.iter().find(|(kind, _)| *kind == wanted).map(|(_, data)| data.as_slice())
    }
}

impl Field for Extensions {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let mut extensions = Vec::new();
        // There is no type 0, so it starts padding, which AODV-UU puts after a RREP-ACK.
        while input.first().is_some_and(|kind| *kind != 0) {
            let [kind, length] = Field::parse(input).map_err(|_| Discard::BadExtension)?;
            let data = take(input, length.into()).map_err(|_| Discard::BadExtension)?;
            Discard::MandatoryExtension.when(kind >= FIRST_MANDATORY)?;
            Discard::TooLong.when(extensions.len() >= MAX_EXTENSIONS)?;
            // An empty one says nothing, and tshark would call our forward of it malformed.
            if !data.is_empty() {
                extensions.push((kind, data.to_vec()));
            }
        }
        Ok(Self(extensions))
    }

    fn emit(&self, output: &mut Vec<u8>) {
        for (kind, data) in &self.0 {
            kind.emit(output);
            data.emit(output);
        }
    }
}

/// Gives each listed record its extension type.
macro_rules! extension_types {
    ($($kind:literal => $name:ty,)*) => {$(
        impl $crate::wire::extension::Extension for $name {
            const TYPE: u8 = $kind;
        }
    )*};
}

pub(super) use extension_types;

extension_types! {
    1 => HelloInterval,
    100 => AvoidList,
    101 => Unrequested,
    102 => SubnetRouter,
    103 => MaliciousNodeList,
    117 => Gateway,
}

record! {
    /// On a HELLO (RFC 3561 section 9.1).
    pub struct HelloInterval {
        pub interval: Duration,
    }
}

record! {
    /// On a RREQ: the nodes and links that this one discovery must not use.
    pub struct AvoidList {
        pub avoided: Vec<Avoided>,
    }
}

record! {
    /// On a RREP that answers no request which its sender forwarded, such as a gratuitous one.
    pub struct Unrequested {
        pub reserved: u8,
    }
}

record! {
    /// On a HELLO: the sender is a router for these subnets (RFC 3561 section 7).
    pub struct SubnetRouter {
        pub subnets: Vec<Subnet>,
    }
}

record! {
    pub struct Subnet {
        pub network: Ipv4Addr,
        pub prefix_size: u8,
    }
}

impl Subnet {
    pub fn to_network(&self) -> Option<Ipv4Net> {
        Ipv4Net::new(self.network, self.prefix_size).ok()
    }
}

impl From<Ipv4Net> for Subnet {
    fn from(network: Ipv4Net) -> Self {
        Self { network: network.network(), prefix_size: network.prefix_len() }
    }
}

record! {
    /// On a RREQ: the nodes that its originator has itself caught (R-AODV).
    pub struct MaliciousNodeList {
        pub nodes: Vec<Ipv4Addr>,
    }
}

record! {
    /// On a RREP for 0.0.0.0, a subnet or a second address: the node at which the route ends.
    pub struct Gateway {
        pub address: Ipv4Addr,
    }
}

/// What a route discovery steers around.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Avoided {
    Node(Ipv4Addr),
    /// In both directions. Make it with [`Avoided::link`], which orders the ends.
    Link(Ipv4Addr, Ipv4Addr),
}

impl Avoided {
    pub fn link(one: Ipv4Addr, other: Ipv4Addr) -> Self {
        Self::Link(one.min(other), one.max(other))
    }

    pub fn node(self) -> Option<Ipv4Addr> {
        match self {
            Self::Node(node) => Some(node),
            Self::Link(..) => None,
        }
    }

    /// Whether it is the node, or one of its links.
    pub fn blocks_node(self, node: Ipv4Addr) -> bool {
        matches!(self, Self::Node(one) | Self::Link(one, _) | Self::Link(_, one) if one == node)
    }

    /// Whether a step between these two neighbors touches what is avoided.
    pub fn blocks(self, one: Ipv4Addr, other: Ipv4Addr) -> bool {
        self == Self::Node(one) || self == Self::Node(other) || self == Self::link(one, other)
    }
}

impl Field for Avoided {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let (one, other) = (Ipv4Addr::parse(input)?, Ipv4Addr::parse(input)?);
        Ok(if other.is_unspecified() { Self::Node(one) } else { Self::link(one, other) })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        let (one, other) = match *self {
            Self::Node(node) => (node, Ipv4Addr::UNSPECIFIED),
            Self::Link(one, other) => (one, other),
        };
        one.emit(output);
        other.emit(output);
    }
}
