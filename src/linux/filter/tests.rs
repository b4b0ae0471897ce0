//! The filters as the kernel runs them.

use std::os::unix::net::UnixDatagram;

use super::*;
use crate::wire::frame::Packet;
use crate::wire::sampling::SampledFlow;

const UDP: u8 = 17;
const TCP: u8 = 6;

fn frame(destination: u8, id: u16, ttl: u8, protocol: u8, transport: &[u8]) -> Vec<u8> {
    let addresses = [10, 77, 0, 1, 10, 77, 0, destination];
    [
        &[2; 12][..],
        &[8, 0, 0x45, 0, 0, 0],
        &id.to_be_bytes(),
        &[0x40, 0, ttl, protocol, ttl, 0],
        &addresses,
        transport,
    ]
    .concat()
}

/// One in 16 to .3, one in 4 to .4, and everything else.
fn rule(key: u64) -> Sampling {
    let flow = |last, shift| SampledFlow {
        source: [10, 77, 0, 1].into(),
        destination: [10, 77, 0, last].into(),
        shift,
        key: key + u64::from(last),
    };
    Sampling { key, flows: vec![flow(3, 4), flow(4, 2)], default_shift: 0 }
}

fn program(key: u64) -> Program {
    Program::compile(LinkType::Ethernet, &rule(key))
}

/// The numbers, up to 4096, whose frames the kernel lets through. It filters Unix sockets too.
fn kept(program: &Program, frame: impl Fn(u16) -> Vec<u8>) -> Vec<u16> {
    let (sender, receiver) = UnixDatagram::pair().unwrap();
    socket2::SockRef::from(&receiver).attach_filter(program.instructions()).unwrap();
    receiver.set_nonblocking(true).unwrap();
    (0..4096)
        .filter(|&number| {
            sender.send(&frame(number)).is_ok() && receiver.recv(&mut [0; 256]).is_ok()
        })
        .collect()
}

#[test]
fn each_heavy_flow_is_sampled_at_its_rate_and_a_light_one_passes_whole() {
    let count =
        |destination| kept(&program(1), |id| frame(destination, id, 64, UDP, &[9; 20])).len();
    assert!((200..320).contains(&count(3)), "{}", count(3));
    assert!((900..1150).contains(&count(4)), "{}", count(4));
    assert_eq!(count(5), 4096);
}

#[test]
fn the_default_rate_applies_to_unlisted_flows() {
    let rule = Sampling { default_shift: 1, ..rule(1) };
    let count =
        kept(&Program::compile(LinkType::Ethernet, &rule), |id| frame(5, id, 64, UDP, &[9; 20]))
            .len();
    assert!((1900..2200).contains(&count), "{count}");
}

#[test]
fn the_sample_survives_forwarding_and_changes_with_the_key() {
    let sample = |key, ttl| kept(&program(key), |id| frame(3, id, ttl, UDP, &[9; 20]));
    assert_eq!(sample(1, 64), sample(1, 63));
    assert_ne!(sample(1, 64), sample(2, 64));
    assert_ne!(sample(1, 64), sample(1 | 1 << 40, 64));
}

#[test]
fn flows_without_ip_ids_short_packets_and_fragments_are_sampled_too() {
    let numbered =
        |offset, number: u16| [&vec![9; offset][..], &u32::from(number).to_be_bytes()].concat();
    let later_fragment = |id| {
        let mut bytes = frame(3, id, 64, UDP, &[0x02, 0x8e, 0x02, 0x8e]);
        bytes[21] = 1;
        bytes
    };
    let samples = [
        kept(&program(1), |number| frame(3, 0, 64, UDP, &numbered(8, number))),
        kept(&program(1), |number| frame(3, 0, 64, TCP, &numbered(4, number))),
        kept(&program(1), |id| frame(3, id, 64, UDP, &[9; 8])),
        kept(&program(1), later_fragment),
    ];
    let counts = samples.map(|sample| sample.len());
    assert!(counts.iter().all(|count| (200..320).contains(count)), "{counts:?}");
}

#[test]
fn aodv_and_arp_always_pass_and_ipv6_never_does() {
    let of_type = |ether_type: [u8; 2]| [&[2; 12][..], &ether_type, &[0; 40]].concat();
    assert_eq!(
        kept(&program(1), |id| frame(3, id, 1, UDP, &[0x02, 0x8e, 0x02, 0x8e, 0, 10, 0, 0, 4, 0]))
            .len(),
        4096
    );
    assert_eq!(kept(&program(1), |_| of_type([8, 6])).len(), 4096);
    assert_eq!(kept(&program(1), |_| of_type([0x86, 0xdd])).len(), 0);
}

#[test]
fn ethernet_ibss_802_11s_and_the_daemon_agree_on_the_sample() {
    let packet = |id: u16| frame(3, id, 64, UDP, &[id as u8; 20]).split_off(14);
    let is_kept = |id: &u16| rule(7).keeps(&Packet::parse(&packet(*id)).unwrap());
    let expected: Vec<_> = (0..4096).filter(is_kept).collect();
    assert_eq!(kept(&program(7), |id| frame(3, id, 64, UDP, &[id as u8; 20])), expected);

    let radio = Program::compile(LinkType::Radiotap, &rule(7));
    let on_air = |control: [u8; 2], header_length: usize, id| {
        let radiotap = [0, 0, 9, 0, 2, 0, 0, 0, 0];
        let header = [&control[..], &vec![2; header_length - 2]].concat();
        [&radiotap[..], &header, &radio::SNAP, &[8, 0], &packet(id)].concat()
    };
    for (control, header_length) in [([0x08, 0], 24), ([0x88, 0], 26), ([0x88, 3], 38)] {
        assert_eq!(kept(&radio, |id| on_air(control, header_length, id)), expected);
    }
    assert_eq!(kept(&radio, |id| on_air([0x80, 0], 24, id)), [0; 0], "a beacon");
    let aggregate = |id| {
        let mut bytes = on_air([0x88, 0], 40, id);
        bytes[9 + 24] = radio::AGGREGATE;
        bytes
    };
    assert_eq!(kept(&radio, aggregate).len(), 4096);
}
