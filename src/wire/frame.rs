//! Captured Ethernet frames, of which only the first bytes may be present.

use std::fmt;
use std::net::Ipv4Addr;

use pnet_packet::Packet as _;
use pnet_packet::arp::{ArpOperations, ArpPacket};
use pnet_packet::ethernet::{EtherTypes, EthernetPacket};
use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::udp::UdpPacket;

use super::PORT;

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
pub struct Frame {
    pub transmitter: Mac,
    pub receiver: Mac,
    pub payload: Payload,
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

/// What the start of an IPv4 packet tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// It is an AODV message rather than data.
    pub is_control: bool,
}

impl Frame {
    /// `None` for anything but ARP and IPv4.
    pub fn parse_ethernet(bytes: &[u8]) -> Option<Self> {
        let ethernet = EthernetPacket::new(bytes)?;
        let payload = match ethernet.get_ethertype() {
            EtherTypes::Arp => Payload::Arp(Arp::parse(ethernet.payload())?),
            EtherTypes::Ipv4 => Payload::Ip(Packet::parse(ethernet.payload())?),
            _ => return None,
        };
        let transmitter = Mac(ethernet.get_source().octets());
        Some(Self { transmitter, receiver: Mac(ethernet.get_destination().octets()), payload })
    }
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

impl Packet {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, payload) = split_ip(bytes)?;
        let is_control = header.get_next_level_protocol() == IpNextHeaderProtocols::Udp
            && header.get_fragment_offset() == 0
            && UdpPacket::new(payload)
                .is_some_and(|udp| udp.get_source() == PORT && udp.get_destination() == PORT);
        Some(Self {
            source: header.get_source(),
            destination: header.get_destination(),
            is_control,
        })
    }
}

/// An IPv4 packet's header, and as much as there is of what follows it.
pub(super) fn split_ip(bytes: &[u8]) -> Option<(Ipv4Packet<'_>, &[u8])> {
    let header = Ipv4Packet::new(bytes)?;
    let length = usize::from(header.get_header_length()) * 4;
    if header.get_version() != 4 || length < Ipv4Packet::minimum_packet_size() {
        return None;
    }
    Some((header, bytes.get(length..)?))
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
        let frame = Frame { transmitter, receiver, payload: Payload::Arp(arp) };
        assert_eq!(Frame::parse_ethernet(&bytes), Some(frame));
        assert!((0..bytes.len()).all(|end| Frame::parse_ethernet(&bytes[..end]).is_none()));
    }
}
