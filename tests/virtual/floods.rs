//! A neighbor that sends far too much.

use std::net::Ipv4Addr;

use aodvd::node::{Input, Settings};
use aodvd::wire::codec::Field;
use aodvd::wire::private::Alert;
use aodvd::wire::{Body, Message, Request};

use crate::network::*;

const RELAY: usize = 1;
const FLOODER: usize = 4;

/// A line of four, and a flooder beside its relay, which has room for many made-up addresses.
fn wide_line(settings: &Settings) -> Network {
    let mut network = Network::with_paths(&[&[0, 1, 2, 3], &[RELAY, FLOODER]], settings, 1);
    network.attach(RELAY, |local| local.prefix = "10.0.0.0/8".parse().unwrap());
    network
}

fn made_up(index: u32) -> Ipv4Addr {
    Ipv4Addr::from(0x0a01_0000 + index)
}

fn bogus_request(destination: usize, id: u32) -> Message {
    Message::new(Body::Request(Request { originator: made_up(id), ..request(9, destination, id) }))
}

fn packet(source: Ipv4Addr, destination: Ipv4Addr) -> Input {
    let header = [0x45, 0, 0, 28, 0, 0, 0, 0, 9, 1, 0, 0];
    let echo_request = [8, 0, 0, 0, 0, 0, 0, 0];
    Input::NoRoute([&header[..], &source.octets(), &destination.octets(), &echo_request].concat())
}

fn datagram(sender: Ipv4Addr, ttl: u8, bytes: Vec<u8>) -> Input {
    Input::Datagram { interface: RADIO, sender, ttl, broadcast: true, bytes }
}

#[track_caller]
fn assert_new_flow_gets_through(network: &mut Network, mut flood: impl FnMut(&mut Network, u32)) {
    let flow = network.flow(0, 3, 10, 5);
    for step in 0..1000 {
        flood(network, step);
        network.run(ms(1));
    }
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn bogus_requests_that_are_answered_from_the_table_leave_room_for_new_routes() {
    let mut network = wide_line(&undefended());
    network.flow(RELAY, 2, 10, 100);
    for id in 0..5000 {
        network.inject(FLOODER, RELAY, 5, &bogus_request(2, id));
        network.run(ms(1));
    }
    assert_new_flow_gets_through(&mut network, |_, _| {});
}

#[test]
fn acknowledgments_from_made_up_senders_lock_no_neighbor_out() {
    let mut network = wide_line(&undefended());
    for index in 0..600 {
        network.input(RELAY, datagram(made_up(index << 8 | 200), 1, vec![4, 0]));
    }
    assert_new_flow_gets_through(&mut network, |_, _| {});
}

#[test]
fn avoided_neighbor_cannot_fill_the_queue_in_which_forwards_wait() {
    let mut network = wide_line(&Settings::default());
    let alert = Alert { accuser: address(50), accused: address(FLOODER) };
    network.inject(2, RELAY, 1, &Message::private(&alert));
    assert_new_flow_gets_through(&mut network, |network, _| {
        (0..100).for_each(|_| network.inject(FLOODER, RELAY, 1, &bogus_request(99, 1)));
    });
}

#[test]
fn padded_copy_of_a_request_does_not_silence_the_true_one() {
    let mut network = Network::line(3, &undefended());
    let request = Message::new(Body::Request(request(0, 2, 7)));
    let padding = [&[50, 250][..], &[0; 250]].concat().repeat(4);
    network.input(RELAY, datagram(address(0), 5, [request.to_bytes(), padding].concat()));
    network.inject(0, RELAY, 5, &request);
    network.run(ms(50));
    assert_eq!((network.requests_by(RELAY).len(), network.dropped(RELAY, "too_long")), (1, 1));
}

#[test]
fn strangers_packets_from_outside_addresses_hold_up_no_search() {
    let mut network = Network::line(4, &keyed(Settings::default()));
    for absent in 10..250 {
        network.input(0, packet([198, 51, 100, 7].into(), address(absent)));
    }
    let flow = network.flow(0, 3, 10, 5);
    network.run(secs(3));
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn packets_for_absent_hosts_do_not_crowd_out_the_error_for_a_real_break() {
    let mut settings = undefended();
    settings.aodv.local_repair = false;
    let mut network = wide_line(&settings);
    network.flow(0, 3, 10, 100);
    network.run(secs(3));
    for step in 0..80 {
        if step == 30 {
            network.cut(RELAY, 2);
        }
        (0..800).for_each(|index| network.input(RELAY, packet(address(0), made_up(index))));
        network.run(ms(50));
    }
    assert_eq!(network.next_hop(0, address(3)), None);
}

#[test]
fn bogus_requests_push_out_no_live_route() {
    let mut network = wide_line(&Settings::default());
    let flow = network.flow(0, 2, 50, 400);
    network.run(secs(1));
    for id in 0..12_000 {
        network.inject(100 + id as usize % 50, RELAY, 1, &bogus_request(99, id));
        network.run(ms(1) / 4);
    }
    assert_eq!(network.describe(1).routes.len(), 4096);
    network.run(secs(5));
    assert_eq!(network.result(flow).lost(), 0);
}
