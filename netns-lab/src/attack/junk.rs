//! Frames with which to wear a neighbor down.

use std::net::Ipv4Addr;

use aodvd::wire::codec::Field;
use aodvd::wire::frame::Mac;
use aodvd::wire::{Body, Message, Request, SequenceNumber};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use super::datagram::Datagram;

/// A request between two of the `unused` addresses, from a third. Every other frame has that
/// request cut short or random bytes instead.
pub fn frame(
    random: &mut impl Rng,
    transmitter: Mac,
    target: (Mac, Ipv4Addr),
    unused: &[Ipv4Addr],
) -> Vec<u8> {
    let [source, originator, destination] =
        [(); 3].map(|()| *unused.choose(random).expect("half of every prefix is unused"));
    let message = Message::new(Body::Request(Request {
        join: false,
        repair: false,
        gratuitous: random.random(),
        destination_only: random.random(),
        unknown_sequence: random.random(),
        hop_count: random.random_range(0..8),
        id: random.random(),
        destination,
        destination_sequence: SequenceNumber(random.random()),
        originator,
        originator_sequence: SequenceNumber(random.random()),
    }));
    let mut payload = message.to_bytes();
    match random.random_range(0..4) {
        0 => payload.truncate(random.random_range(0..payload.len())),
        1 => payload = (0..random.random_range(1..400)).map(|_| random.random()).collect(),
        _ => {}
    }
    let (receiver, destination) = target;
    Datagram { transmitter, receiver, source, destination, ttl: 35, message }.frame_around(&payload)
}
