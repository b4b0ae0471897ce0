//! Frames from a monitor interface: radiotap, then 802.11 data of an IBSS or an 802.11s mesh.

use pnet_packet::ethernet::EtherType;

/// The alignment and size of radiotap's fields, by their bit, up to the last one that we read.
const ALIGNMENTS: [usize; 16] = [8, 1, 1, 2, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2];
const SIZES: [usize; 16] = [8, 1, 1, 4, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2];
const FLAGS_FIELD: usize = 1;
const TX_FLAGS_FIELD: usize = 15;
const HEADER_IS_PADDED: u8 = 0x20;
const BAD_FCS: u8 = 0x40;
const TX_FAILED: u8 = 0x01;
const TX_EXPECTS_NO_ACK: u8 = 0x08;

// The frame control field.
pub const KIND_MASK: u8 = 0x4f;
/// Version 0, type data, and a subtype that has a body.
pub const KIND_DATA: u8 = 0x08;
pub const QOS: u8 = 0x80;
pub const FOUR_ADDRESSES: u8 = 0x03;
pub const HAS_HT_CONTROL: u8 = 0x80;
/// In the first byte of the QoS control field.
pub const AGGREGATE: u8 = 0x80;

pub const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];
const SUBFRAME_HEADER: usize = 14;

struct Radiotap {
    flags: u8,
    /// Present on the frames that this radio sent.
    tx_flags: Option<u8>,
}

pub(super) struct DataFrame<'a> {
    pub transmitter: [u8; 6],
    pub receiver: [u8; 6],
    /// The transmit status, if this radio sent the frame.
    pub acknowledged: Option<bool>,
    /// Several for an A-MSDU, and none if the frame is encrypted. A retry yields them again.
    pub packets: Vec<(EtherType, &'a [u8])>,
}

/// `None` for a frame that is damaged or no data.
pub(super) fn parse(bytes: &[u8]) -> Option<DataFrame<'_>> {
    let (radiotap, frame) = Radiotap::split(bytes)?;
    let [kind, flags] = *frame.first_chunk()?;
    if kind & KIND_MASK != KIND_DATA || radiotap.flags & BAD_FCS != 0 {
        return None;
    }
    let address = |at: usize| frame.get(at..)?.first_chunk().copied();
    let (receiver, transmitter) = (address(4)?, address(10)?);
    let mut length: usize = if flags & FOUR_ADDRESSES == FOUR_ADDRESSES { 30 } else { 24 };
    let mut is_aggregate = false;
    if kind & QOS != 0 {
        is_aggregate = frame.get(length)? & AGGREGATE != 0;
        length += if flags & HAS_HT_CONTROL != 0 { 6 } else { 2 };
    }
    if radiotap.flags & HEADER_IS_PADDED != 0 {
        length = length.next_multiple_of(4);
    }
    let acknowledged = (radiotap.tx_flags)
        .filter(|flags| flags & TX_EXPECTS_NO_ACK == 0)
        .map(|flags| flags & TX_FAILED == 0);
    // A packet states its own length, so an FCS after it needs no care.
    let body = frame.get(length..)?;
    let units = if is_aggregate { subframes(body) } else { vec![body] };
    let packets = units.into_iter().filter_map(unwrap_snap).collect();
    Some(DataFrame { transmitter, receiver, acknowledged, packets })
}

impl Radiotap {
    fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let [0, _, low, high] = *bytes.first_chunk()? else { return None };
        let (header, frame) = bytes.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        let word = |at: usize| Some(u32::from_le_bytes(*header.get(at..)?.first_chunk()?));
        let present = word(4)?;
        let mut offset = 8;
        // The top bit of each bitmap announces another.
        while word(offset - 4)? >> 31 == 1 {
            offset += 4;
        }
        let mut radiotap = Self { flags: 0, tx_flags: None };
        for (bit, (alignment, size)) in ALIGNMENTS.into_iter().zip(SIZES).enumerate() {
            if present >> bit & 1 == 1 {
                offset = offset.next_multiple_of(alignment);
                match bit {
                    FLAGS_FIELD => radiotap.flags = *header.get(offset)?,
                    TX_FLAGS_FIELD => radiotap.tx_flags = Some(*header.get(offset)?),
                    _ => {}
                }
                offset += size;
            }
        }
        Some((radiotap, frame))
    }
}

fn subframes(mut body: &[u8]) -> Vec<&[u8]> {
    let mut units = Vec::new();
    while let Some(([.., high, low], rest)) = body.split_first_chunk::<SUBFRAME_HEADER>() {
        let length = usize::from(u16::from_be_bytes([*high, *low]));
        units.push(rest.get(..length).unwrap_or(rest));
        body = body.get((SUBFRAME_HEADER + length).next_multiple_of(4)..).unwrap_or_default();
    }
    units
}

/// Skips 802.11s's Mesh Control, whose first byte counts the addresses in it, and LLC/SNAP.
fn unwrap_snap(unit: &[u8]) -> Option<(EtherType, &[u8])> {
    let mesh_control = match *unit.first()? {
        addresses @ 0..=2 => 6 + 6 * usize::from(addresses),
        _ => 0,
    };
    let (ether_type, payload) =
        unit.get(mesh_control..)?.strip_prefix(&SNAP)?.split_first_chunk()?;
    Some((EtherType(u16::from_be_bytes(*ether_type)), payload))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::frame::{Frame, LinkType, Payload};
    use crate::wire::packet::{digest, routed_datagram};

    fn packet(length: usize) -> Vec<u8> {
        routed_datagram([10, 0, 0, 1].into(), [10, 0, 0, 3].into(), &vec![7; length])
    }

    fn unit(length: usize) -> Vec<u8> {
        [&SNAP[..], &[8, 0], &packet(length)].concat()
    }

    /// QoS data with two bitmaps, a TSFT and an FCS.
    fn frame(radiotap_flags: u8, control_flags: u8, qos: u8, body: &[u8]) -> Vec<u8> {
        let radiotap = [&[0, 0, 25, 0, 3, 0, 0, 0x80][..], &[0; 16], &[0x10 | radiotap_flags]];
        let header = [&[0x88, control_flags, 0, 0][..], &[2; 6], &[4; 6], &[0; 8], &[qos, 0]];
        [&radiotap.concat(), &header.concat(), body, &[0xfc; 4]].concat()
    }

    fn digests(bytes: &[u8]) -> Vec<u64> {
        let frames = Frame::parse(LinkType::Radiotap, bytes).into_iter();
        frames
            .inspect(|frame| assert!(matches!(frame.payload, Payload::Ip(_))))
            .map(|frame| digest(frame.bytes))
            .collect()
    }

    #[test]
    fn fcs_retry_padding_ht_control_and_mesh_control_leave_the_packet_as_it_was() {
        let after = |length: usize, first: u8| [vec![first; length], unit(5)].concat();
        for bytes in [
            frame(0, 0, 0, &unit(5)),
            frame(0, 0x08, 0, &unit(5)),
            frame(HEADER_IS_PADDED, 0, 0, &after(2, 0xee)),
            frame(0, HAS_HT_CONTROL, 0, &after(4, 0xee)),
            frame(0, 0, 0, &after(18, 2)),
        ] {
            assert_eq!(digests(&bytes), [digest(&packet(5))]);
        }
    }

    #[test]
    fn aggregate_yields_each_of_its_packets() {
        let subframe = |length| {
            let unit = unit(length);
            [&[2; 12][..], &(unit.len() as u16).to_be_bytes(), &unit].concat()
        };
        let bytes = frame(0, 0, AGGREGATE, &[subframe(5), vec![0], subframe(9)].concat());
        assert_eq!(digests(&bytes), [digest(&packet(5)), digest(&packet(9))]);
        assert!((0..bytes.len()).all(|end| digests(&bytes[..end]).len() <= 2));
    }

    #[test]
    fn frame_with_a_bad_fcs_is_not_believed() {
        assert_eq!(digests(&frame(BAD_FCS, 0, 0, &unit(5))), [0; 0]);
    }
}
