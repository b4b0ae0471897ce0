//! A member that alters what others have signed.

use aodvd::node::{Input, Settings};
use aodvd::wire::{Body, Request};

use crate::network::*;

#[test]
fn insider_that_forges_requests_in_anothers_name_gets_no_reply_and_is_blacklisted() {
    const INSIDER: usize = 1;
    let mut network = Network::line(3, &keyed(Settings::default()));
    network.make_insider(INSIDER);
    network.run(secs(5));
    network.input(0, Input::Discover(address(2)));
    network.run(secs(1));
    let relayed = network.requests_by(INSIDER).into_iter();
    let mut of_victim = relayed.filter(|(_, request)| request.originator == address(0));
    let (mut forged, request) = of_victim.next().map(|(sent, it)| (sent.clone(), it)).unwrap();
    network.sent.clear();
    for step in 1..=20 {
        let (id, originator_sequence) = (request.id + step, request.originator_sequence.plus(step));
        forged.message.body = Body::Request(Request { id, originator_sequence, ..request });
        network.repeat(INSIDER, &forged);
        network.run(ms(100));
    }
    assert!(network.replies_by(2).iter().all(|(_, reply)| reply.originator != address(0)));
    assert_eq!(network.convicted(), [INSIDER]);
}
