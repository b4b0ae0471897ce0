//! Turns what a capture holds into inputs for the node.

use crate::control::KernelStats;
use crate::linux::capture::{CaptureSocket, Frame};
use crate::node::Input;
use crate::routing::InterfaceId;
use crate::wire::frame::LinkType;

/// Leaves the other sockets their turn under a flood.
const MOST_AT_ONCE: usize = 64;

/// Returns whether no frame is left.
pub(super) fn read_frames(
    capture: &CaptureSocket,
    interface: InterfaceId,
    link_type: LinkType,
    buffer: &mut [u8],
    stats: &mut KernelStats,
    inputs: &mut Vec<Input>,
) -> bool {
    let mut count = 0;
    while count < MOST_AT_ONCE
        && let Some(Frame { outgoing, bytes }) = capture.receive(buffer)
    {
        // A monitor's packet type says nothing about who sent a frame.
        let outgoing = outgoing && link_type == LinkType::Ethernet;
        inputs.push(Input::Frame { interface, link_type, outgoing, bytes: bytes.to_vec() });
        count += 1;
    }
    stats.frames_captured += count as u64;
    if let frames @ 1.. = capture.drops_after(count) {
        stats.frames_missed += u64::from(frames);
        inputs.push(Input::FramesMissed(frames));
    }
    count < MOST_AT_ONCE
}
