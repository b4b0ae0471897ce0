//! The socket priority, by which qdiscs and Wi-Fi drivers choose a packet's queue.

use crate::wire::frame::{Frame, Payload};

/// Routing messages and link probes must not wait behind the data whose route they keep alive.
///
/// cfg80211 reads 256 + n as the 802.1d priority n, and has no other way to tell for ARP. 7 is
/// voice. Qdiscs with bands look at the low four bits, and 7 there is `TC_PRIO_CONTROL`.
pub(super) const CONTROL: u32 = 256 + 7;

/// What the kernel gives IPv4 data, by the throughput and delay bits of its TOS (`ip_tos2prio`).
const DATA: [u32; 4] = [0, 2, 6, 4];

/// Test packets get the priority of the data that they imitate, so that they meet the same queue.
pub(super) fn of_frame(frame: &[u8]) -> u32 {
    match Frame::parse_ethernet(frame).map(|frame| frame.payload) {
        Some(Payload::Ip(packet)) if packet.is_routed || !packet.is_control => {
            DATA[usize::from(packet.tos >> 3 & 3)]
        }
        _ => CONTROL,
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::wire::frame::{Arp, Mac, Packet, ethernet};
    use crate::wire::packet::{echo_like, routed_datagram};
    use crate::wire::unaddressed;

    const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
    const A: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const B: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    #[test]
    fn probes_and_messages_are_voice() {
        let probe = Arp { is_reply: false, sender: A, target: B }.to_frame(MAC, MAC);
        assert_eq!(of_frame(&probe), 263);
        assert_eq!(of_frame(&unaddressed::frame(MAC, &[1; 24]).unwrap()), 263);
    }

    #[test]
    fn an_echo_has_the_priority_of_the_data_that_it_stands_for() {
        let routed = routed_datagram(A, B, &[0; 100]);
        assert_eq!(of_frame(&ethernet(MAC, MAC, &routed)), 0);
        // Plain, throughput, low delay, EF and CS6.
        for (tos, priority) in [(0, 0), (0x08, 2), (0x10, 6), (0xb8, 4), (0xc0, 0)] {
            let model = Packet { tos, ..Packet::parse(&routed).unwrap() };
            assert_eq!(of_frame(&ethernet(MAC, MAC, &echo_like(&model, A, B, 1))), priority);
        }
    }
}
