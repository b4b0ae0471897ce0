//! Picks AODV messages out of captured frames, without the daemon's own parser.

use std::net::Ipv4Addr;
use std::time::Duration;

use netns_lab::mesh::Frame;
use pnet_packet::Packet;
use pnet_packet::ethernet::{EtherTypes, EthernetPacket};
use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::udp::UdpPacket;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request { originator: Ipv4Addr, destination: Ipv4Addr },
    Error,
    Other,
}

#[derive(Debug)]
pub struct Heard {
    pub time: Duration,
    pub sender: Ipv4Addr,
    pub receiver: Ipv4Addr,
    pub kind: Kind,
}

pub fn aodv_messages(frames: &[Frame]) -> Vec<Heard> {
    frames.iter().filter_map(aodv_message).collect()
}

fn aodv_message(frame: &Frame) -> Option<Heard> {
    let ethernet = EthernetPacket::new(&frame.bytes)
        .filter(|frame| frame.get_ethertype() == EtherTypes::Ipv4)?;
    let ip = Ipv4Packet::new(ethernet.payload())
        .filter(|ip| ip.get_next_level_protocol() == IpNextHeaderProtocols::Udp)?;
    let udp = UdpPacket::new(ip.payload()).filter(|udp| udp.get_destination() == 654)?;
    let address_at =
        |offset: usize| Some(Ipv4Addr::from(*udp.payload().get(offset..)?.first_chunk::<4>()?));
    let kind = match udp.payload().first()? {
        1 => Kind::Request { originator: address_at(16)?, destination: address_at(8)? },
        3 => Kind::Error,
        _ => Kind::Other,
    };
    Some(Heard { time: frame.time, sender: ip.get_source(), receiver: ip.get_destination(), kind })
}
