//! Arithmetic on counts that may be estimates.

use crate::routing::{InterfaceId, Router};
use crate::support::Proportion;
use crate::wire::audit::Count;
use crate::wire::packet::{Packet, Part};

/// A packet may be on its way while the two counts are read.
const SLACK: f64 = 1.0;
const DEVIATIONS: f64 = 3.0;
/// IP and TCP with timestamps, which each segment of a super-packet repeats.
const HEADERS: u32 = 52;

/// Counts a packet as it was on the air: a super-packet as its segments, and a fragmented one once.
pub fn of(router: &Router, interface: InterfaceId, packet: &Packet, weight: u32) -> Count {
    let mtu = router.local().interface(interface).map_or(u32::MAX, |radio| radio.mtu);
    let segments = match packet.part {
        Part::LaterFragment => 0,
        _ => u32::from(packet.length)
            .saturating_sub(HEADERS)
            .div_ceil(mtu.saturating_sub(HEADERS).max(1))
            .max(1),
    };
    let (segments, weight) = (u64::from(segments), u64::from(weight));
    Count { packets: segments * weight, variance: segments * segments * weight * (weight - 1) }
}

pub fn add(count: &mut Count, more: Count) {
    count.packets = count.packets.saturating_add(more.packets);
    count.variance = count.variance.saturating_add(more.variance);
}

/// The capture lost this many frames, any of which may have belonged in the count.
pub fn add_uncertainty(count: &mut Count, frames: u64) {
    add(count, Count { packets: 0, variance: frames.saturating_mul(frames) });
}

pub fn since(count: Count, earlier: Count) -> Count {
    Count {
        packets: count.packets.saturating_sub(earlier.packets),
        variance: count.variance.saturating_sub(earlier.variance),
    }
}

/// The packets that were certainly lost between two places.
pub fn loss(before: Count, after: Count) -> Proportion {
    let deviation = (before.variance as f64 + after.variance as f64).sqrt();
    let lost = before.packets as f64 - after.packets as f64 - SLACK - DEVIATIONS * deviation;
    Proportion { hits: lost as u64, trials: before.packets }
}
