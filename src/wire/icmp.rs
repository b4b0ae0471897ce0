//! The ICMP error that tells an application that route discovery failed.

use std::net::Ipv4Addr;

use pnet_packet::ip::IpNextHeaderProtocols;

use super::packet::{assemble, fill_checksum, split_ip};

/// RFC 1812 section 4.3.2.3: quote what fits into 576 bytes.
const MAX_QUOTED: usize = 576 - 20 - 8;
const ERROR_TYPES: [u8; 5] = [3, 4, 5, 11, 12];

/// A whole IP packet from `reporter` to the source of `packet`. `None` where RFC 1122 section
/// 3.2.2 forbids an error: about another error, or about a fragment other than the first.
pub fn host_unreachable(reporter: Ipv4Addr, packet: &[u8]) -> Option<Vec<u8>> {
    let (header, payload) = split_ip(packet)?;
    let is_error = header.get_next_level_protocol() == IpNextHeaderProtocols::Icmp
        && payload.first().is_none_or(|kind| ERROR_TYPES.contains(kind));
    if is_error || header.get_fragment_offset() != 0 {
        return None;
    }

    let quoted = &packet[..packet.len().min(MAX_QUOTED)];
    let mut icmp = [&[3, 1, 0, 0, 0, 0, 0, 0], quoted].concat();
    fill_checksum(&mut icmp, 1);
    Some(assemble(reporter, header.get_source(), 0xc0, IpNextHeaderProtocols::Icmp, &icmp))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ECHO: [u8; 28] =
        [0x45, 0, 0, 28, 0, 1, 0, 0, 64, 1, 0, 0, 10, 0, 0, 1, 10, 0, 0, 9, 8, 0, 0, 0, 0, 0, 0, 0];

    #[test]
    fn error_goes_to_the_source_and_quotes_the_packet() {
        let error = host_unreachable([10, 0, 0, 2].into(), &ECHO).unwrap();
        assert_eq!(error[10..22], [0x66, 0x03, 10, 0, 0, 2, 10, 0, 0, 1, 3, 1]);
        assert_eq!(error[28..], ECHO);
    }

    #[test]
    fn error_about_an_error_is_not_made() {
        let error = host_unreachable([10, 0, 0, 2].into(), &ECHO).unwrap();
        assert_eq!(host_unreachable([10, 0, 0, 1].into(), &error), None);
    }
}
