//! Naming a packet by all of it that an application would notice.

use pnet_packet::ip::IpNextHeaderProtocols::{Tcp, Udp};
use pnet_packet::ipv4::{Ipv4Flags, checksum};
use sha2::{Digest, Sha256};

use super::packet::split_ip;

/// Every link carries a packet of this length whole (RFC 791).
const NEVER_FRAGMENTED: usize = 576;
const SYN: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    /// SHA-256 of all but the class of service, the TTL and the header's checksum. A relay cannot
    /// make up another packet that has the same.
    pub digest: u64,
    /// The protocol and the ports.
    pub connection: (u8, u32),
    pub opens_connection: bool,
    pub may_be_fragmented: bool,
}

impl Content {
    /// `None` if the packet is cut short, or if a kernel would drop it for its header.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let (header, payload) = split_ip(bytes)?;
        let length = usize::from(header.get_total_length());
        let whole = bytes.get(..length).filter(|whole| whole.len() >= 20)?;
        // In one's complement, 0xffff is a second way to write zero.
        if checksum(&header) % 0xffff != header.get_checksum() % 0xffff {
            return None;
        }
        let kept = [&whole[..1], &whole[2..8], &whole[9..10], &whole[12..]];
        let hash = kept.into_iter().fold(Sha256::new(), Digest::chain_update).finalize();
        let protocol = header.get_next_level_protocol();
        let has_ports = [Tcp, Udp].contains(&protocol) && header.get_fragment_offset() == 0;
        let ports = payload.first_chunk().filter(|_| has_ports);
        Some(Self {
            digest: u64::from_be_bytes(*hash.first_chunk()?),
            connection: (protocol.0, ports.copied().map_or(0, u32::from_be_bytes)),
            opens_connection: protocol == Tcp
                && payload.get(13).is_some_and(|flags| flags & SYN != 0),
            may_be_fragmented: header.get_flags() & Ipv4Flags::DontFragment == 0
                && length > NEVER_FRAGMENTED,
        })
    }

    pub fn is_tcp(&self) -> bool {
        self.connection.0 == Tcp.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::packet::{fill_checksum, routed_datagram};

    #[test]
    fn only_what_forwarding_changes_leaves_the_digest_alone() {
        let packet = routed_datagram([10, 0, 0, 1].into(), [10, 0, 0, 2].into(), &[7; 1472]);
        let digest = |bytes: &[u8]| Content::of(bytes).map(|content| content.digest);
        let is_unnoticed = |at: &usize| {
            let mut changed = packet.clone();
            changed[*at] ^= 1;
            assert_ne!(digest(&changed), digest(&packet), "byte {at}, with the old checksum");
            fill_checksum(&mut changed[..20], 5);
            digest(&changed) == digest(&packet)
        };
        assert_eq!((0..packet.len()).filter(is_unnoticed).collect::<Vec<_>>(), [1, 8, 10, 11]);
        assert_eq!(digest(&[&packet[..], &[0; 4]].concat()), digest(&packet));
        assert!((0..packet.len()).all(|end| digest(&packet[..end]).is_none()));
    }
}
