//! Data frames under an honest node's MAC, made so that its watchers take it for an attacker.

use aodvd::wire::frame::{self, Frame, Mac, Payload};

use super::NOBODY;

const TTL: usize = 8;
const HEADER_CHECKSUM: usize = 10;

/// What to send on hearing `heard`, if that hands `victim` a data packet: an altered forward, a
/// forward to nobody, and two more packets for the victim, which its kernel will throw away.
pub fn frame_up(heard: &[u8], victim: Mac) -> Vec<Vec<u8>> {
    let Some(Frame { transmitter, receiver, payload: Payload::Ip(packet), bytes, .. }) =
        Frame::parse_ethernet(heard)
    else {
        return Vec::new();
    };
    if receiver != victim || packet.is_control {
        return Vec::new();
    }
    let changed = |at: usize, by: u8| {
        let mut copy = bytes.to_vec();
        copy[at] = copy[at].wrapping_add(by);
        copy[HEADER_CHECKSUM] ^= 0xff;
        copy
    };
    let last = bytes.len() - 1;
    vec![
        frame::ethernet(victim, NOBODY, &changed(last, 1)),
        frame::ethernet(victim, NOBODY, &changed(TTL, 0_u8.wrapping_sub(packet.ttl / 2))),
        frame::ethernet(transmitter, victim, &changed(last, 2)),
        frame::ethernet(transmitter, victim, &changed(last, 3)),
    ]
}
