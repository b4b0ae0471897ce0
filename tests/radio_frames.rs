//! Monitor-mode captures of mac80211_hwsim radios. A sends five datagrams to C through B, and the
//! captures are what A's monitor interface saw.

use std::fs::File;

use aodvd::wire::frame::{Frame, LinkType, Mac, Payload};
use aodvd::wire::packet::digest;
use pcap_file::pcap::PcapReader;

const A: Mac = Mac([2, 0, 0, 0, 0, 0]);
const B: Mac = Mac([2, 0, 0, 0, 1, 0]);

/// The digest and transmit status of each datagram for C that `transmitter` sent.
fn sent_by(transmitter: Mac, capture: &str) -> Vec<(u64, Option<bool>)> {
    let path = format!("{}/tests/captures/{capture}-at-A.pcap", env!("CARGO_MANIFEST_DIR"));
    let mut reader = PcapReader::new(File::open(path).unwrap()).unwrap();
    let mut found = Vec::new();
    while let Some(record) = reader.next_packet() {
        for frame in Frame::parse(LinkType::Radiotap, record.unwrap().data()) {
            if let Payload::Ip(packet) = frame.payload
                && (frame.transmitter, packet.destination) == (transmitter, [10, 0, 0, 3].into())
            {
                found.push((digest(frame.bytes), frame.acknowledged));
            }
        }
    }
    found
}

#[test]
fn each_forward_matches_the_packet_that_was_handed_over() {
    for capture in ["ibss-forward", "mesh-forward"] {
        let handed = sent_by(A, capture).into_iter().map(|(digest, _)| (digest, None));
        assert_eq!(handed.len(), 5, "{capture}");
        assert_eq!(sent_by(B, capture), handed.collect::<Vec<_>>(), "{capture}");
    }
}

#[test]
fn transmit_status_tells_a_dropper_from_a_lost_link() {
    for (capture, acknowledged) in
        [("ibss-Bdrops", true), ("mesh-Bdrops", true), ("ibss-linkbroken", false)]
    {
        let status: Vec<_> = sent_by(A, capture).into_iter().map(|(_, status)| status).collect();
        assert_eq!(status, [Some(acknowledged); 5], "{capture}");
        assert_eq!(sent_by(B, capture), [], "{capture}");
    }
}
