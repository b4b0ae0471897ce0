//! An AODV message with all the headers around it, which an intruder is free to choose.

use std::net::Ipv4Addr;

use aodvd::wire::codec::Field;
use aodvd::wire::frame::Mac;
use aodvd::wire::{Message, PORT};
use pnet_packet::ethernet::{EtherTypes, EthernetPacket};
use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::{self, Ipv4Packet, MutableIpv4Packet};
use pnet_packet::udp::{self, MutableUdpPacket, UdpPacket};
use pnet_packet::{MutablePacket, Packet};

const IP_HEADER: usize = 20;
const UDP_HEADER: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Datagram {
    pub transmitter: Mac,
    pub receiver: Mac,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub ttl: u8,
    pub message: Message,
}

impl Datagram {
    /// `None` unless the Ethernet frame holds a well-formed AODV message.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let frame =
            EthernetPacket::new(frame).filter(|frame| frame.get_ethertype() == EtherTypes::Ipv4)?;
        let packet = Ipv4Packet::new(frame.payload())
            .filter(|packet| packet.get_next_level_protocol() == IpNextHeaderProtocols::Udp)?;
        let datagram =
            UdpPacket::new(packet.payload()).filter(|udp| udp.get_destination() == PORT)?;
        Some(Self {
            transmitter: Mac(frame.get_source().octets()),
            receiver: Mac(frame.get_destination().octets()),
            source: packet.get_source(),
            destination: packet.get_destination(),
            ttl: packet.get_ttl(),
            message: Message::from_bytes(datagram.payload()).ok()?,
        })
    }

    pub fn to_frame(&self) -> Vec<u8> {
        self.frame_around(&self.message.to_bytes())
    }

    /// The frame with any bytes in place of the message.
    pub fn frame_around(&self, payload: &[u8]) -> Vec<u8> {
        let length = IP_HEADER + UDP_HEADER + payload.len();
        let mut packet = MutableIpv4Packet::owned(vec![0; length]).expect("the header fits");
        packet.set_version(4);
        packet.set_header_length((IP_HEADER / 4) as u8);
        packet.set_total_length(length as u16);
        packet.set_ttl(self.ttl);
        packet.set_next_level_protocol(IpNextHeaderProtocols::Udp);
        packet.set_source(self.source);
        packet.set_destination(self.destination);
        packet.set_checksum(ipv4::checksum(&packet.to_immutable()));

        let mut datagram = MutableUdpPacket::new(packet.payload_mut()).expect("the header fits");
        datagram.set_source(PORT);
        datagram.set_destination(PORT);
        datagram.set_length((length - IP_HEADER) as u16);
        datagram.set_payload(payload);
        let checksum =
            udp::ipv4_checksum(&datagram.to_immutable(), &self.source, &self.destination);
        datagram.set_checksum(checksum);

        let ethertype = EtherTypes::Ipv4.0.to_be_bytes();
        [&self.receiver.0[..], &self.transmitter.0, &ethertype, packet.packet()].concat()
    }
}
