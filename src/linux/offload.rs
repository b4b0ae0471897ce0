//! Finishes the checksum that the kernel leaves to the hardware, in a frame captured before that.

use pnet_packet::ethernet::{EtherTypes, EthernetPacket};
use pnet_packet::ip::IpNextHeaderProtocols::{Tcp, Udp};
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::util::ipv4_checksum;

const ETHERNET_HEADER: usize = 14;

/// `None`, and no change, unless the frame holds a whole TCP or UDP packet. The kernel finishes a
/// checksum itself before it fragments.
pub(super) fn finish_checksum(frame: &mut [u8]) -> Option<()> {
    EthernetPacket::new(frame).filter(|frame| frame.get_ethertype() == EtherTypes::Ipv4)?;
    let packet = frame.get_mut(ETHERNET_HEADER..)?;
    let header = Ipv4Packet::new(packet)?;
    let (source, destination) = (header.get_source(), header.get_destination());
    let protocol = header.get_next_level_protocol();
    let word = [(Udp, 3), (Tcp, 8)].into_iter().find(|(known, _)| *known == protocol)?.1;
    let start = usize::from(header.get_header_length()) * 4;
    let end = usize::from(header.get_total_length());

    let segment = packet.get_mut(start..end)?;
    let sum = ipv4_checksum(segment, word, &[], &source, &destination, protocol);
    // To UDP, zero means that there is none (RFC 768).
    let sum = if sum == 0 && protocol == Udp { u16::MAX } else { sum };
    segment.get_mut(2 * word..2 * word + 2)?.copy_from_slice(&sum.to_be_bytes());
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From 10.0.0.1 to 10.0.0.2, with two bytes of padding after the packet.
    fn frame(protocol: u8, segment: &[u8]) -> Vec<u8> {
        let ethernet = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0];
        let ip = [0x45, 0, 0, 20 + segment.len() as u8, 0, 0, 0x40, 0, 64, protocol, 0, 0];
        [&ethernet[..], &ip, &[10, 0, 0, 1, 10, 0, 0, 2], segment, &[0xee; 2]].concat()
    }

    fn udp([high, low]: [u8; 2]) -> Vec<u8> {
        frame(17, &[0, 1, 0, 2, 0, 11, high, low, 1, 2, 3])
    }

    fn tcp([high, low]: [u8; 2]) -> Vec<u8> {
        frame(6, &[0, 1, 0, 2, 0, 0, 0, 3, 0, 0, 0, 4, 0x50, 0x10, 1, 0, high, low, 0, 0])
    }

    fn finished(mut frame: Vec<u8>) -> Vec<u8> {
        finish_checksum(&mut frame);
        frame
    }

    #[test]
    fn the_sum_of_the_pseudo_header_becomes_the_checksum() {
        assert_eq!(finished(udp([0x14, 0x1f])), udp([0xe7, 0xd0]));
        assert_eq!(finished(tcp([0x14, 0x1d])), tcp([0x9a, 0xc8]));
    }

    #[test]
    fn a_packet_that_is_cut_short_or_too_short_is_left_alone() {
        let whole = tcp([0x14, 0x1d]);
        for end in 0..whole.len() - 2 {
            assert_eq!(finished(whole[..end].to_vec()), whole[..end]);
        }
        for length in 0..8 {
            assert_eq!(finished(frame(17, &[1; 8][..length])), frame(17, &[1; 8][..length]));
        }
    }
}
