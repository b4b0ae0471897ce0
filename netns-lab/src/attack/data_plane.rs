//! Which packets in transit an attacker picks, and what it does to them.

use std::net::Ipv4Addr;

use aodvd::wire::frame::{Mac, Packet};
use pnet_packet::ip::{IpNextHeaderProtocol, IpNextHeaderProtocols};
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::{Packet as _, udp::UdpPacket};
use serde::{Deserialize, Serialize};

/// No node has this address.
pub const NOBODY: Mac = Mac([2, 0xde, 0xad, 0, 0, 0xfe]);
/// What [`Fate::SpoilChecksum`] writes.
pub const SPOILED_CHECKSUM: u16 = 0x0bad;

/// What becomes of packets in transit. A packet is picked if it meets every condition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DataPlane {
    /// What is done to a packet that is picked.
    pub fate: Fate,
    /// The chance, from 0 to 1, that a packet is picked.
    pub chance: f64,
    /// Only packets from or to these nodes are picked; if there are none, anyone's.
    pub victims: Vec<Ipv4Addr>,
    /// Only packets to these addresses, if there are any.
    pub toward: Vec<Ipv4Addr>,
    /// Only packets of this protocol.
    pub protocol: Option<Protocol>,
    /// The least and the greatest length of a picked packet, with its IP header.
    pub sizes: Option<[u16; 2]>,
    /// Only TCP and UDP from or to this port.
    pub port: Option<u16>,
    /// Whether the daemons' end-to-end messages are picked.
    pub messages: Messages,
}

impl Default for DataPlane {
    fn default() -> Self {
        Self {
            fate: Fate::Forward,
            chance: 1.0,
            victims: Vec::new(),
            toward: Vec::new(),
            protocol: None,
            sizes: None,
            port: None,
            messages: Messages::Alike,
        }
    }
}

impl DataPlane {
    /// The fate of one IP packet, given a `draw` that is uniform from 0 up to 1.
    pub fn fate_of(&self, packet: &[u8], draw: f64) -> Fate {
        if draw < self.chance && self.may_pick(packet) { self.fate } else { Fate::Forward }
    }

    /// Whether traffic between these nodes may be picked.
    pub fn targets(&self, source: Ipv4Addr, destination: Ipv4Addr) -> bool {
        self.victims.is_empty()
            || self.victims.contains(&source)
            || self.victims.contains(&destination)
    }

    /// Whether it routes some of its victims' packets.
    pub(super) fn routes_some(&self) -> bool {
        matches!(self.fate, Fate::Forward | Fate::Alter | Fate::SpoilChecksum | Fate::CutTtl)
            || self.chance < 1.0
            || !self.toward.is_empty()
            || self.protocol.is_some()
            || self.sizes.is_some()
            || self.port.is_some()
            || self.messages == Messages::Spared
    }

    fn may_pick(&self, bytes: &[u8]) -> bool {
        let (Some(packet), Some(header)) = (Packet::parse(bytes), Ipv4Packet::new(bytes)) else {
            return false;
        };
        let is_of_the_kind = match self.messages {
            Messages::Spared if packet.is_routed => false,
            Messages::Harmed if packet.is_routed => true,
            _ => self.is_of_the_kind(&header),
        };
        is_of_the_kind
            && self.targets(packet.source, packet.destination)
            && (self.toward.is_empty() || self.toward.contains(&packet.destination))
    }

    fn is_of_the_kind(&self, header: &Ipv4Packet) -> bool {
        let is = |protocol: Protocol| header.get_next_level_protocol() == protocol.number();
        // TCP has its ports where UDP has them.
        let ports = UdpPacket::new(header.payload())
            .filter(|_| is(Protocol::Tcp) || is(Protocol::Udp))
            .map(|udp| [udp.get_source(), udp.get_destination()]);
        self.protocol.is_none_or(is)
            && self.sizes.is_none_or(|[min, max]| (min..=max).contains(&header.get_total_length()))
            && self.port.is_none_or(|port| ports.is_some_and(|ports| ports.contains(&port)))
    }
}

/// What can be done to a packet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// Routed as an honest node would.
    Forward,
    /// Dropped in silence.
    Drop,
    /// Routed with its payload changed, under a checksum that the receiver accepts.
    Alter,
    /// Routed with only its TCP or UDP checksum changed, so that the receiver's kernel drops it.
    SpoilChecksum,
    /// Routed with a TTL of 1, so that the next relay drops it.
    CutTtl,
    /// Handed to this neighbor whatever the routes say, so that a watcher sees it forwarded.
    PassTo(Ipv4Addr),
    /// Sent to [`NOBODY`], to the same end.
    SendToNobody,
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// Number 6.
    Tcp,
    /// Number 17.
    Udp,
}

impl Protocol {
    pub(super) fn number(self) -> IpNextHeaderProtocol {
        match self {
            Self::Tcp => IpNextHeaderProtocols::Tcp,
            Self::Udp => IpNextHeaderProtocols::Udp,
        }
    }
}

/// How an attacker treats the daemons' end-to-end messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Messages {
    /// As any other UDP packet of their size.
    #[default]
    Alike,
    /// It never picks them, so that the path looks sound to the daemons.
    Spared,
    /// It picks them whatever protocol, size and port it is after.
    Harmed,
}

#[cfg(test)]
mod tests {
    use aodvd::wire::packet::routed_datagram;

    use super::*;

    const FROM: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const TO: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    /// Whether it drops 128 bytes of UDP to port 9000, and one of the daemons' messages as long.
    fn drops(choose: impl FnOnce(&mut DataPlane)) -> [bool; 2] {
        let mut plane = DataPlane { fate: Fate::Drop, ..DataPlane::default() };
        choose(&mut plane);
        let message = routed_datagram(FROM, TO, &[0; 100]);
        let mut data = message.clone();
        data[22..24].copy_from_slice(&9000_u16.to_be_bytes());
        [data, message].map(|packet| plane.fate_of(&packet, 0.5) == Fate::Drop)
    }

    #[test]
    fn a_packet_is_picked_only_if_it_meets_every_condition() {
        assert_eq!(drops(|_| {}), [true, true]);
        assert_eq!(drops(|plane| plane.chance = 0.4), [false, false]);
        assert_eq!(drops(|plane| plane.toward = vec![TO]), [true, true]);
        assert_eq!(drops(|plane| plane.toward = vec![FROM]), [false, false]);
        assert_eq!(drops(|plane| plane.sizes = Some([0, 128])), [true, true]);
        assert_eq!(drops(|plane| plane.sizes = Some([129, 1500])), [false, false]);
        assert_eq!(drops(|plane| plane.port = Some(9000)), [true, false]);
        assert_eq!(drops(|plane| plane.messages = Messages::Spared), [true, false]);
        let tcp_and_messages = (Some(Protocol::Tcp), Messages::Harmed);
        assert_eq!(
            drops(|plane| (plane.protocol, plane.messages) = tcp_and_messages),
            [false, true]
        );
    }
}
