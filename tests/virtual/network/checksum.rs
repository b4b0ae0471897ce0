//! The checksums of IP, TCP and UDP, for packets without IP options.

use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::util::{checksum, ipv4_checksum};

use super::kernel::{IP_HEADER, PROTOCOL, TCP, UDP};

/// Where the TCP or UDP checksum lies.
pub fn offset(packet: &[u8]) -> Option<usize> {
    match packet[PROTOCOL] {
        TCP => Some(IP_HEADER + 16),
        UDP => Some(IP_HEADER + 6),
        _ => None,
    }
}

pub fn fill_header(packet: &mut [u8]) {
    let sum = checksum(&packet[..IP_HEADER], 5);
    packet[10..12].copy_from_slice(&sum.to_be_bytes());
}

pub fn fill(packet: &mut [u8]) {
    fill_header(packet);
    if let Some(at) = offset(packet) {
        let sum = transport_sum(packet, at);
        packet[at..at + 2].copy_from_slice(&sum);
    }
}

/// Whether a kernel would hand the packet to a socket.
pub fn fits(packet: &[u8]) -> bool {
    offset(packet).is_none_or(|at| {
        let stated = &packet[at..at + 2];
        packet[PROTOCOL] == UDP && stated == [0, 0] || stated == transport_sum(packet, at)
    })
}

fn transport_sum(packet: &[u8], at: usize) -> [u8; 2] {
    let address = |at: usize| <[u8; 4]>::try_from(&packet[at..at + 4]).unwrap().into();
    let (protocol, word) = (IpNextHeaderProtocol(packet[PROTOCOL]), (at - IP_HEADER) / 2);
    match ipv4_checksum(&packet[IP_HEADER..], word, &[], &address(12), &address(16), protocol) {
        // To UDP, zero means that there is no checksum.
        0 if packet[PROTOCOL] == UDP => [0xff; 2],
        sum => sum.to_be_bytes(),
    }
}
