//! Arithmetic on counts that may be estimates.

use crate::wire::audit::Count;
use crate::wire::frame::Packet;
use crate::wire::packet::Part;

/// A packet may be on its way while the two counts are read.
const SLACK: f64 = 1.0;
const DEVIATIONS: f64 = 3.0;
/// IP and TCP with timestamps, which each segment of a super-packet repeats.
const HEADERS: u32 = 52;

/// Counts a packet as it was on the air: a super-packet as its segments, and a fragmented one once.
pub fn add(count: &mut Count, packet: &Packet, weight: u32, mtu: u32) {
    let segments = match packet.part {
        Part::LaterFragment => 0,
        _ => u32::from(packet.length)
            .saturating_sub(HEADERS)
            .div_ceil(mtu.saturating_sub(HEADERS).max(1))
            .max(1),
    };
    let (segments, weight) = (u64::from(segments), u64::from(weight));
    count.packets = count.packets.saturating_add(segments * weight);
    count.variance = count.variance.saturating_add(segments * segments * weight * (weight - 1));
}

/// The capture lost this many frames, any of which may have belonged in the count.
pub fn blur(count: &mut Count, frames: u64) {
    count.variance = count.variance.saturating_add(frames.saturating_mul(frames));
}

pub fn since(count: Count, earlier: Count) -> Count {
    Count {
        packets: count.packets.saturating_sub(earlier.packets),
        variance: count.variance.saturating_sub(earlier.variance),
    }
}

/// How many packets were certainly lost between two places.
pub fn shortfall(before: Count, after: Count) -> u64 {
    let deviation = (before.variance as f64 + after.variance as f64).sqrt();
    (before.packets as f64 - after.packets as f64 - SLACK - DEVIATIONS * deviation) as u64
}
