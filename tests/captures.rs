//! The wire format against another implementation's packets, with tshark as the referee.
//!
//! `AODV_CAPTURES` names a folder of ns-3's AODV regression captures (src/aodv/test in ns-3),
//! whose licence keeps them out of this repository.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use aodvd::wire::codec::Field;
use aodvd::wire::{Body, Message};

const FIELDS: [&str; 12] = [
    "type",
    "flags",
    "prefix_sz",
    "hopcount",
    "rreq_id",
    "dest_ip",
    "dest_seqno",
    "orig_ip",
    "orig_seqno",
    "lifetime",
    "destcount",
    "unreach_dest_ip",
];

/// For each AODV message, its bytes and tshark's values of [`FIELDS`].
fn dissect(capture: &Path) -> Vec<(Vec<u8>, String)> {
    let output = Command::new("tshark")
        .args(["-n", "-Y", "aodv", "-T", "fields", "-e", "udp.payload", "-r"])
        .arg(capture)
        .args(FIELDS.map(|field| format!("-eaodv.{field}")))
        .output()
        .expect("tshark is missing; tests/run installs it");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let parse_line = |line: &str| {
        let (hex, values) = line.split_once('\t').unwrap();
        let bytes =
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        (bytes.collect(), values.to_owned())
    };
    String::from_utf8(output.stdout).unwrap().lines().map(parse_line).collect()
}

/// Our values of [`FIELDS`], as tshark prints them.
fn our_values(message: &Message) -> String {
    let flags = |bits: &[bool]| {
        bits.iter().zip((0..16).rev()).map(|(bit, at)| u16::from(*bit) << at).sum::<u16>()
    };
    match &message.body {
        Body::Request(q) => format!(
            "1\t{}\t\t{}\t{}\t{}\t{}\t{}\t{}\t\t\t",
            flags(&[q.join, q.repair, q.gratuitous, q.destination_only, q.unknown_sequence]),
            q.hop_count,
            q.id,
            q.destination,
            q.destination_sequence,
            q.originator,
            q.originator_sequence,
        ),
        Body::Reply(p) => format!(
            "2\t{}\t{}\t{}\t\t{}\t{}\t{}\t\t{}\t\t",
            flags(&[p.repair, p.acknowledge]),
            p.prefix_size,
            p.hop_count,
            p.destination,
            p.destination_sequence,
            p.originator,
            p.lifetime.as_millis(),
        ),
        Body::Error(error) => {
            let (addresses, numbers): (Vec<_>, Vec<_>) = error
                .unreachable
                .iter()
                .map(|lost| (lost.destination.to_string(), lost.sequence.to_string()))
                .unzip();
            let (flags, count) = (flags(&[error.no_delete]), addresses.len());
            format!(
                "3\t{flags}\t\t\t\t\t{}\t\t\t\t{count}\t{}",
                numbers.join(","),
                addresses.join(",")
            )
        }
        Body::Acknowledgment => format!("4{}", "\t".repeat(FIELDS.len() - 1)),
        Body::Private(_) => unreachable!("ns-3 sends none"),
    }
}

#[test]
fn every_ns3_message_decodes_to_tsharks_values_and_encodes_back() {
    let Some(folder) = std::env::var_os("AODV_CAPTURES") else {
        assert!(std::env::var_os("CI").is_none(), "AODV_CAPTURES must be set in CI");
        // Not eprintln, which the test harness would swallow.
        return writeln!(std::io::stderr(), "SKIPPED: set AODV_CAPTURES to ns-3's captures")
            .unwrap();
    };
    let mut by_type = [0; 5];
    for entry in std::fs::read_dir(folder).expect("AODV_CAPTURES names a folder") {
        for (bytes, theirs) in dissect(&entry.unwrap().path()) {
            let message = Message::from_bytes(&bytes).unwrap();
            assert_eq!(our_values(&message), theirs);
            assert_eq!(message.to_bytes(), bytes);
            by_type[usize::from(bytes[0])] += 1;
        }
    }
    println!("RREQ, RREP, RERR, RREP-ACK: {:?}", &by_type[1..]);
    assert!(by_type[1..].iter().all(|count| *count > 0), "{by_type:?}");
}
