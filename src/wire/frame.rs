//! Captured frames, of which only the first bytes may be present.

use std::fmt;
use std::net::Ipv4Addr;

use pnet_packet::arp::{ArpOperations, ArpPacket};
use pnet_packet::ethernet::{EtherType, EtherTypes};

pub use super::packet::Packet;
use super::radio;

/// What a capture's frames begin with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkType {
    Ethernet,
    /// From a monitor interface.
    Radiotap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    pub fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub transmitter: Mac,
    pub receiver: Mac,
    pub payload: Payload,
    /// The payload as it was captured.
    pub bytes: &'a [u8],
    /// For a unicast frame that this radio sent, whether its receiver acknowledged it.
    pub acknowledged: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    Arp(Arp),
    Ip(Packet),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub is_reply: bool,
    pub sender: Ipv4Addr,
    pub target: Ipv4Addr,
}

impl<'a> Frame<'a> {
    /// The ARP and IPv4 packets in one captured frame.
    pub fn parse(link_type: LinkType, bytes: &'a [u8]) -> Vec<Self> {
        match link_type {
            LinkType::Ethernet => Self::parse_ethernet(bytes).into_iter().collect(),
            LinkType::Radiotap => radio::parse(bytes).map(Self::unpack).unwrap_or_default(),
        }
    }

    fn unpack(data: radio::DataFrame<'a>) -> Vec<Self> {
        let (transmitter, receiver) = (Mac(data.transmitter), Mac(data.receiver));
        let acknowledged = data.acknowledged.filter(|_| receiver.is_unicast());
        let frames = data
            .packets
            .into_iter()
            .filter_map(|(ether_type, bytes)| Self::new(transmitter, receiver, ether_type, bytes));
        frames.map(|frame| Self { acknowledged, ..frame }).collect()
    }

    /// `None` for anything but ARP and IPv4.
    pub fn parse_ethernet(bytes: &'a [u8]) -> Option<Self> {
        let (receiver, rest) = bytes.split_first_chunk()?;
        let (transmitter, rest) = rest.split_first_chunk()?;
        let (ether_type, payload) = rest.split_first_chunk()?;
        let ether_type = EtherType(u16::from_be_bytes(*ether_type));
        Self::new(Mac(*transmitter), Mac(*receiver), ether_type, payload)
    }

    fn new(
        transmitter: Mac,
        receiver: Mac,
        ether_type: EtherType,
        bytes: &'a [u8],
    ) -> Option<Self> {
        let payload = match ether_type {
            EtherTypes::Arp => Payload::Arp(Arp::parse(bytes)?),
            EtherTypes::Ipv4 => Payload::Ip(Packet::parse(bytes)?),
            _ => return None,
        };
        Some(Self { transmitter, receiver, payload, bytes, acknowledged: None })
    }
}

/// The Ethernet frame that carries an IPv4 packet.
pub fn ethernet(transmitter: Mac, receiver: Mac, packet: &[u8]) -> Vec<u8> {
    [&receiver.0[..], &transmitter.0, &EtherTypes::Ipv4.0.to_be_bytes(), packet].concat()
}

impl Arp {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let arp = ArpPacket::new(bytes)?;
        (arp.get_protocol_type() == EtherTypes::Ipv4).then(|| Self {
            is_reply: arp.get_operation() == ArpOperations::Reply,
            sender: arp.get_sender_proto_addr(),
            target: arp.get_target_proto_addr(),
        })
    }

    /// The whole Ethernet frame.
    pub fn to_frame(self, transmitter: Mac, receiver: Mac) -> Vec<u8> {
        let target_mac = if self.is_reply { receiver.0 } else { [0; 6] };
        [
            &receiver.0[..],
            &transmitter.0,
            // ARP, for Ethernet and IPv4 with their address lengths.
            &[0x08, 0x06, 0, 1, 0x08, 0, 6, 4],
            &[0, if self.is_reply { 2 } else { 1 }],
            &transmitter.0,
            &self.sender.octets(),
            &target_mac,
            &self.target.octets(),
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arp_request_holds_both_ways() {
        let arp =
            Arp { is_reply: false, sender: [10, 0, 0, 1].into(), target: [10, 0, 0, 2].into() };
        let (transmitter, receiver) = (Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2]));
        let bytes = [
            2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 6, 0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0, 1, 10,
            0, 0, 1, 0, 0, 0, 0, 0, 0, 10, 0, 0, 2,
        ];
        assert_eq!(arp.to_frame(transmitter, receiver), bytes);
        let frame = Frame {
            transmitter,
            receiver,
            payload: Payload::Arp(arp),
            bytes: &bytes[14..],
            acknowledged: None,
        };
        assert_eq!(Frame::parse_ethernet(&bytes), Some(frame));
        assert!((0..bytes.len()).all(|end| Frame::parse_ethernet(&bytes[..end]).is_none()));
    }
}
