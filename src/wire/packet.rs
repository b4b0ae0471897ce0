//! IPv4 packets: what a captured one tells, and the few that the daemon makes itself.

use std::hash::Hasher;
use std::net::Ipv4Addr;

use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::ip::IpNextHeaderProtocols::{Icmp, Tcp, Udp};
use pnet_packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet_packet::udp::UdpPacket;
use pnet_packet::util::{checksum, ipv4_checksum};
use siphasher::sip::SipHasher13;

use super::{PORT, ROUTED_PORT};

const HEADER_LENGTH: usize = 20;
/// As much of a payload as every capture holds.
const MOST_DIGESTED: usize = 1480;
const DONT_FRAGMENT: u8 = 0x40;
const ECHO_REPLY: u8 = 0;
const UNREACHABLE: u8 = 3;
const ECHO_REQUEST: u8 = 8;
const TIME_EXCEEDED: u8 = 11;
const PORT_UNREACHABLE: u8 = 3;

/// What an IPv4 packet tells, of which only the first bytes may be present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// It is one of the daemon's messages rather than data.
    pub is_control: bool,
    /// It is one of those that cross several hops.
    pub is_routed: bool,
    pub id: u16,
    pub ttl: u8,
    pub tos: u8,
    /// Of the whole packet, as its header says.
    pub length: u16,
    pub part: Part,
    pub has_options: bool,
    /// TCP's or ICMP's sequence number, or the start of UDP's data; 0 if there is none.
    pub transport_word: u32,
    pub icmp: Option<Notification>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Whole,
    FirstFragment,
    LaterFragment,
}

/// The ICMP messages that say something about forwarding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notification {
    EchoReply,
    /// A packet to this address was too large, out of TTL, or without a route.
    NotForwarded(Ipv4Addr),
    /// Nothing listens on this UDP port of the sender.
    PortClosed(u16),
}

impl Packet {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, payload) = split_ip(bytes)?;
        let part = match (header.get_fragment_offset(), header.get_flags()) {
            (1.., _) => Part::LaterFragment,
            (0, flags) if flags & Ipv4Flags::MoreFragments != 0 => Part::FirstFragment,
            _ => Part::Whole,
        };
        let protocol = Some(header.get_next_level_protocol());
        let protocol = protocol.filter(|_| part != Part::LaterFragment);
        let udp = UdpPacket::new(payload).filter(|_| protocol == Some(Udp));
        let is_between = |port| {
            udp.as_ref().is_some_and(|udp| [udp.get_source(), udp.get_destination()] == [port; 2])
        };
        let word = protocol.and_then(|protocol| {
            payload.get(if protocol == Udp { 8 } else { 4 }..)?.first_chunk().copied()
        });
        Some(Self {
            source: header.get_source(),
            destination: header.get_destination(),
            is_control: is_between(PORT) || is_between(ROUTED_PORT),
            is_routed: is_between(ROUTED_PORT),
            id: header.get_identification(),
            ttl: header.get_ttl(),
            tos: header.get_dscp() << 2,
            length: header.get_total_length(),
            part,
            has_options: usize::from(header.get_header_length()) * 4 > HEADER_LENGTH,
            transport_word: word.map_or(0, u32::from_be_bytes),
            icmp: Notification::parse(payload).filter(|_| protocol == Some(Icmp)),
        })
    }
}

impl Notification {
    fn parse(icmp: &[u8]) -> Option<Self> {
        let quoted = || split_ip(icmp.get(8..)?);
        match *icmp.first_chunk()? {
            [ECHO_REPLY, _] => Some(Self::EchoReply),
            [UNREACHABLE, PORT_UNREACHABLE] => {
                Some(Self::PortClosed(UdpPacket::new(quoted()?.1)?.get_destination()))
            }
            [UNREACHABLE | TIME_EXCEEDED, _] => {
                Some(Self::NotForwarded(quoted()?.0.get_destination()))
            }
            _ => None,
        }
    }
}

/// Names a packet by all that forwarding leaves alone. The transport checksum is left out, as
/// hardware may fill it in after the capture.
pub fn digest(bytes: &[u8]) -> u64 {
    let Some((header, payload)) = split_ip(bytes) else { return 0 };
    let checksum_at = checksum_offset(header.get_next_level_protocol()).unwrap_or(payload.len());
    let mut hasher = SipHasher13::new();
    hasher.write(&bytes[2..6]);
    hasher.write(&bytes[12..HEADER_LENGTH]);
    let payload = &payload[..payload.len().min(MOST_DIGESTED)];
    hasher.write(payload.get(..checksum_at).unwrap_or(payload));
    hasher.write(payload.get(checksum_at + 2..).unwrap_or_default());
    hasher.finish()
}

/// An IPv4 packet's header, and as much as there is of what follows it, less any padding.
pub(super) fn split_ip(bytes: &[u8]) -> Option<(Ipv4Packet<'_>, &[u8])> {
    let header = Ipv4Packet::new(bytes)?;
    let length = usize::from(header.get_header_length()) * 4;
    if header.get_version() != 4 || length < HEADER_LENGTH {
        return None;
    }
    // A super-packet beyond 64 kB says 0.
    let end = usize::from(header.get_total_length());
    Some((header, bytes.get(length..end).or(bytes.get(length..))?))
}

/// The same packet under another ID, and free to be fragmented, so that no MTU stops it.
pub fn renumbered(packet: &[u8], id: u16) -> Vec<u8> {
    with_header(&with_id(packet, id), |header| header[6] &= !DONT_FRAGMENT)
}

/// The same packet under another ID.
pub fn with_id(packet: &[u8], id: u16) -> Vec<u8> {
    with_header(packet, |header| header[4..6].copy_from_slice(&id.to_be_bytes()))
}

/// The packet as a relay sends it on.
pub fn forwarded(packet: &[u8]) -> Vec<u8> {
    with_header(packet, |header| header[8] = header[8].saturating_sub(1))
}

pub(super) fn with_header(packet: &[u8], change: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut copy = packet.to_vec();
    if let Some((header, _)) = split_ip(packet) {
        change(&mut copy);
        fill_checksum(&mut copy[..usize::from(header.get_header_length()) * 4], 5);
    }
    copy
}

/// An ICMP echo request with the length and the class of service of `model`.
pub fn echo_like(model: &Packet, source: Ipv4Addr, destination: Ipv4Addr, tag: u32) -> Vec<u8> {
    let mut icmp = [[ECHO_REQUEST, 0, 0, 0], tag.to_be_bytes()].concat();
    icmp.resize(usize::from(model.length).saturating_sub(HEADER_LENGTH).max(icmp.len()), 0);
    fill_checksum(&mut icmp, 1);
    assemble(source, destination, model.tos, Icmp, &icmp)
}

/// A datagram between the [`ROUTED_PORT`]s of two nodes. It has the class of service of plain
/// data, so that it does not overtake the packets that it speaks of.
pub fn routed_datagram(source: Ipv4Addr, destination: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    datagram(source, destination, ROUTED_PORT, payload)
}

/// A UDP datagram with the same port at both ends.
pub(super) fn datagram(
    source: Ipv4Addr,
    destination: Ipv4Addr,
    port: u16,
    payload: &[u8],
) -> Vec<u8> {
    let (port, length) = (port.to_be_bytes(), (8 + payload.len()) as u16);
    let udp = [&port, &port, &length.to_be_bytes(), &[0, 0], payload].concat();
    let mut packet = assemble(source, destination, 0, Udp, &udp);
    fill_transport_checksum(&mut packet);
    packet
}

pub(super) fn assemble(
    source: Ipv4Addr,
    destination: Ipv4Addr,
    tos: u8,
    protocol: IpNextHeaderProtocol,
    payload: &[u8],
) -> Vec<u8> {
    let mut packet = [
        &[0x45, tos][..],
        &((HEADER_LENGTH + payload.len()) as u16).to_be_bytes(),
        // No ID and no fragments; TTL 64; room for the checksum.
        &[0, 0, 0, 0, 64, protocol.0, 0, 0],
        &source.octets(),
        &destination.octets(),
    ]
    .concat();
    fill_checksum(&mut packet, 5);
    packet.extend(payload);
    packet
}

fn checksum_offset(protocol: IpNextHeaderProtocol) -> Option<usize> {
    [(Udp, 6), (Tcp, 16)].into_iter().find_map(|(known, at)| (known == protocol).then_some(at))
}

/// `None`, and no change, unless `packet` is a whole TCP or UDP packet.
pub(crate) fn fill_transport_checksum(packet: &mut [u8]) -> Option<()> {
    let header = Ipv4Packet::new(packet)?;
    let (source, destination) = (header.get_source(), header.get_destination());
    let protocol = header.get_next_level_protocol();
    let at = checksum_offset(protocol)?;
    let range = usize::from(header.get_header_length()) * 4..header.get_total_length().into();
    let segment = packet.get_mut(range)?;
    let sum = ipv4_checksum(segment, at / 2, &[], &source, &destination, protocol);
    // To UDP, zero means that there is none (RFC 768).
    let sum = if sum == 0 && protocol == Udp { u16::MAX } else { sum };
    segment.get_mut(at..at + 2)?.copy_from_slice(&sum.to_be_bytes());
    Some(())
}

pub(super) fn fill_checksum(bytes: &mut [u8], word: usize) {
    let sum = checksum(bytes, word);
    bytes[2 * word..2 * word + 2].copy_from_slice(&sum.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    fn datagram() -> Vec<u8> {
        routed_datagram([10, 0, 0, 1].into(), [10, 0, 0, 2].into(), &[7; 600])
    }

    #[test]
    fn digest_survives_forwarding_and_padding_but_no_change_of_the_payload() {
        let mut forwarded = datagram();
        // Congestion mark, TTL, and both checksums.
        [1, 8, 10, 26].into_iter().for_each(|at| forwarded[at] ^= 1);
        forwarded.extend([0; 4]);
        assert_eq!(digest(&forwarded), digest(&datagram()));
        forwarded[627] ^= 1;
        assert_ne!(digest(&forwarded), digest(&datagram()));
        assert_ne!(digest(&renumbered(&datagram(), 9)), digest(&datagram()));
    }

    #[test]
    fn error_names_the_destination_of_the_packet_that_it_quotes() {
        let error = crate::wire::icmp::host_unreachable([10, 0, 0, 9].into(), &datagram());
        let told = Packet::parse(&error.unwrap()).unwrap().icmp;
        assert_eq!(told, Some(Notification::NotForwarded([10, 0, 0, 2].into())));
    }

    #[test]
    fn packet_that_was_cut_short_parses_from_its_header_on() {
        let whole = datagram();
        for end in 0..whole.len() {
            assert_eq!(Packet::parse(&whole[..end]).is_some(), end >= HEADER_LENGTH);
            assert_ne!(digest(&whole[..end]), digest(&whole));
        }
    }
}
