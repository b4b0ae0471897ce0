//! A neighbor that sends far too much.

use std::net::Ipv4Addr;

use aodvd::daemon::node::Settings;
use aodvd::wire::{Body, Message, Request};

use crate::network::*;

#[test]
fn bogus_requests_push_out_no_live_route() {
    let mut network = Network::line(3, &Settings::default());
    network.attach(1, |attachment| attachment.prefix = "10.0.0.0/8".parse().unwrap());
    let flow = network.flow(0, 2, 50, 400);
    network.run(secs(1));
    for id in 0..12_000 {
        let bogus = Request { originator: Ipv4Addr::from(0x0a01_0000 + id), ..request(9, 99, id) };
        network.inject(100 + id as usize % 50, 1, 1, &Message::new(Body::Request(bogus)));
        network.run(ms(1) / 4);
    }
    assert_eq!(network.describe(1).routes.len(), 4096);
    network.run(secs(5));
    assert_eq!(network.result(flow).lost(), 0);
}
