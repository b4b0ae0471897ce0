//! The frame in which a node without an address broadcasts a message.

use std::net::Ipv4Addr;

use pnet_packet::MutablePacket;
use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::{self, MutableIpv4Packet};
use pnet_packet::udp::{self, MutableUdpPacket};

use super::PORT;
use super::frame::Mac;

const IP_HEADER: u16 = 20;
const UDP_HEADER: u16 = 8;

/// From 0.0.0.0 to 255.255.255.255, as a DHCP client does it. `None` if the message is too long.
pub(crate) fn frame(transmitter: Mac, message: &[u8]) -> Option<Vec<u8>> {
    let (source, destination) = (Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST);
    let length = u16::try_from(message.len()).ok()?.checked_add(IP_HEADER + UDP_HEADER)?;
    let mut bytes = vec![0; length.into()];
    let mut header = MutableIpv4Packet::new(&mut bytes)?;
    header.set_version(4);
    header.set_header_length(5);
    header.set_total_length(length);
    header.set_ttl(1);
    header.set_next_level_protocol(IpNextHeaderProtocols::Udp);
    header.set_source(source);
    header.set_destination(destination);
    header.set_checksum(ipv4::checksum(&header.to_immutable()));

    let mut datagram = MutableUdpPacket::new(header.payload_mut())?;
    datagram.set_source(PORT);
    datagram.set_destination(PORT);
    datagram.set_length(length - IP_HEADER);
    datagram.set_payload(message);
    datagram.set_checksum(udp::ipv4_checksum(&datagram.to_immutable(), &source, &destination));
    Some([&Mac::BROADCAST.0[..], &transmitter.0, &[0x08, 0], &bytes].concat())
}
