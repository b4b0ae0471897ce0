//! Finishes the checksum that the kernel leaves to the hardware, in a frame captured before that.

use crate::wire::packet::fill_transport_checksum;

/// The kernel finishes a checksum itself before it fragments, so only whole packets need this.
pub(super) fn finish_checksum(frame: &mut [u8]) {
    // The EtherType of IPv4 follows the two addresses.
    if let Some([0x08, 0x00, packet @ ..]) = frame.get_mut(12..) {
        fill_transport_checksum(packet);
    }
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
