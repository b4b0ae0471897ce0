//! Keyed neighbors: their tag keys and budgets, and what their messages cost.

use aodvd::node::{Input, Settings};
use aodvd::trust::keys::Keyring;
use aodvd::wire::codec::Field;
use aodvd::wire::keyed::{
    AuthTrailer, CertificateRequest, HandshakeMessage, Proof, RouteSignature, ShortTrailer,
    SyncSolicit,
};
use aodvd::wire::{Body, Message, Reply, SequenceNumber};
use netns_lab::attack::Attack;

use crate::network::*;

/// A member that is no station.
const PEER: usize = 20;
const NOBODY: usize = 250;

fn keyed_line(size: usize) -> Network {
    let mut network = Network::line(size, &keyed(Settings::default()));
    network.run(secs(5));
    network
}

fn solicit() -> Message {
    Message::private(&SyncSolicit { reserved: 0 })
}

fn revocation_of(node: usize) -> Input {
    Input::Revoke(authority().revoke(&keys_for(node).identity.certificate().body))
}

/// Does `harm` every 2 ms, and after a second starts a flow. Returns how many of its packets were lost.
fn lost_during(
    network: &mut Network,
    (from, to): (usize, usize),
    mut harm: impl FnMut(&mut Network, u32),
) -> usize {
    let mut flow = None;
    for step in 0..1400 {
        if step == 700 {
            flow = Some(network.flow(from, to, 20, 10));
        }
        harm(network, step);
        network.run(ms(2));
    }
    network.result(flow.unwrap()).lost()
}

#[test]
fn tag_key_that_a_revoked_or_convicted_node_knew_is_replaced_and_kept_from_it() {
    let conviction = Input::Blacklist { node: address(PEER), duration: None, reason: None };
    for shut_out in [revocation_of(PEER), conviction] {
        let mut network = keyed_line(3);
        let flow = network.flow(0, 2, 20, 100);
        let mut peer = LegacyPeer::new(PEER);
        let known = peer.meet(&mut network, 1).unwrap();
        network.run(secs(1));
        network.input(1, shut_out);
        network.run(secs(5));
        let present = LegacyPeer::new(PEER + 1).meet(&mut network, 1).unwrap();
        assert_ne!(present.tag_key, known.tag_key);
        assert_eq!((peer.meet(&mut network, 1), network.result(flow).lost()), (None, 0));
    }
}

#[test]
fn insider_with_a_neighbors_tag_key_spends_none_of_its_budget() {
    for to in [None, Some(0)] {
        let mut network = keyed_line(3);
        let mut peer = LegacyPeer::new(PEER);
        let stolen = (1, peer.meet(&mut network, 1).unwrap());
        let lost = lost_during(&mut network, (0, 2), |network, _| {
            for _ in 0..2 {
                let junk = peer.seal_as(stolen, network.now, to, 1, solicit());
                network.replay(&junk, 0);
            }
        });
        assert_eq!((lost, network.suspected()), (0, vec![]));
        assert!(network.dropped(0, "bad_signature") <= 1);
    }
}

#[test]
fn false_requests_under_a_neighbors_tag_key_neither_frame_it_nor_shut_it_out() {
    let mut network = keyed_line(3);
    let stolen = LegacyPeer::new(PEER).meet(&mut network, 1).unwrap();
    let signed = signed_request(30, NOBODY, 0);
    let lost = lost_during(&mut network, (0, 2), |network, id| {
        let mut junk = signed_request(30, NOBODY, id + 1);
        let mut signature: RouteSignature = junk.extensions.get().unwrap();
        signature.credential = signed.extensions.get::<RouteSignature>().unwrap().credential;
        junk.extensions.set(&signature);
        network.replay(&stolen.forge_short(1, network.now, 9, junk), 0);
    });
    assert_eq!((lost, network.suspected()), (0, vec![]));
    assert!((1..10).contains(&network.dropped(0, "bad_signature")));
}

#[test]
fn insider_cannot_repeat_a_neighbors_own_request_with_a_greater_ttl() {
    let mut network = keyed_line(3);
    let stolen = LegacyPeer::new(PEER).meet(&mut network, 1).unwrap();
    network.flow(1, 0, 10, 1);
    network.run(ms(100));
    let (sent, request) = network.requests_by(1)[0];
    let mut copy = sent.message.clone();
    assert_eq!((sent.ttl, request.originator), (1, address(1)));
    copy.extensions.remove_hop_by_hop();
    network.replay(&stolen.forge_short(1, network.now, 9, copy), 2);
    assert_eq!(network.dropped(2, "unauthenticated"), 1);
}

#[test]
fn missed_broadcast_with_a_damaged_signature_spends_nobodys_budget() {
    let mut network = keyed_line(2);
    let mut peer = LegacyPeer::new(PEER);
    peer.meet(&mut network, 0).unwrap();
    network.cut(0, 1);
    network.flow(1, 0, 10, 1);
    network.run(ms(100));
    let short = network.requests_by(1)[0].0.clone();
    let missed = [short, peer.seal(network.now, None, 1, solicit())];
    for sent in missed {
        for step in 0..1000 {
            let mut bytes = sent.message.to_bytes();
            let end = bytes.len() - 24;
            bytes[end - step / 255] ^= 1 + (step % 255) as u8;
            network.replay(&Sent { message: Message::from_bytes(&bytes).unwrap(), ..sent }, 0);
        }
    }
    assert_eq!(network.dropped(0, "rate_limited"), 0);
    // The first release's tag leaves its signature out, so that one is checked, once.
    assert_eq!(network.dropped(0, "bad_signature"), 1);
}

#[test]
fn flood_of_one_originator_goes_no_further_than_its_neighbor() {
    let mut network = keyed_line(4);
    let mut peer = LegacyPeer::new(PEER);
    peer.meet(&mut network, 0).unwrap();
    let lost = lost_during(&mut network, (0, 3), |network, id| {
        let request = peer.seal(network.now, None, 30, signed_request(PEER, NOBODY, id));
        network.replay(&request, 0);
    });
    let mut passed: Vec<_> = network.requests_by(0).iter().map(|(_, sent)| *sent).collect();
    passed.retain(|request| request.originator == address(PEER));
    passed.dedup_by_key(|request| request.id);
    assert!((20..120).contains(&passed.len()), "{} of 1400", passed.len());
    assert_eq!(lost, 0);
}

#[test]
fn neighbor_that_relays_too_many_requests_is_still_heard_on_other_matters() {
    let mut network = keyed_line(1);
    let mut peer = LegacyPeer::new(PEER);
    peer.meet(&mut network, 0).unwrap();
    for id in 0..500 {
        let request = signed_request(100 + id as usize % 50, NOBODY, id);
        network.replay(&peer.seal(network.now, None, 1, request), 0);
    }
    assert!(network.dropped(0, "rate_limited") > 0);
    let dropped = |network: &mut Network| network.describe(0).stats.dropped.values().sum::<u64>();
    let before = dropped(&mut network);
    network.replay(&peer.seal(network.now, None, 1, solicit()), 0);
    assert_eq!(dropped(&mut network), before);
}

#[test]
fn replays_of_old_requests_spend_none_of_their_originators_budget() {
    let mut network = keyed_line(1);
    let mut peer = LegacyPeer::new(PEER);
    peer.meet(&mut network, 0).unwrap();
    for id in [200].into_iter().chain(0..150).chain([201]) {
        network.replay(&peer.seal(network.now, None, 9, signed_request(30, NOBODY, id)), 0);
    }
    network.run(ms(100));
    assert!(network.requests_by(0).iter().any(|(_, request)| request.id == 201));
}

#[test]
fn strangers_meet_while_an_outsider_greets_both_from_many_addresses() {
    let mut network = Network::new(2, &keyed(Settings::default()), 1);
    network.run(secs(5));
    network.link(0, 1, Link::default());
    let seal = AuthTrailer { epoch: 1, timestamp: 1, tag: [0; 12], signature: [0; 64] };
    let junk = [0, 1].map(|node| {
        let mut greeting = LegacyPeer::new(PEER).greeting(node);
        greeting.certificate.signature[0] ^= 1;
        [Message::private(&greeting), solicit().with(&seal)]
    });
    let mut flow = None;
    for step in 0..40_000 {
        for (node, messages) in junk.iter().enumerate() {
            messages.iter().for_each(|junk| network.inject(10 + step % 200, node, 1, junk));
        }
        flow = flow.or_else(|| (step == 30_000).then(|| network.flow(0, 1, 20, 10)));
        network.run(ms(1) / 10);
    }
    let lost = network.result(flow.unwrap()).lost();
    assert_eq!(lost, 0);
}

#[test]
fn replayed_greetings_leave_no_state_and_do_not_disturb_a_handshake() {
    let mut network = keyed_line(1);
    let mut peer = LegacyPeer::new(PEER);
    let answer = peer.exchange(&mut network, 0, true, &peer.greeting(0)).unwrap();
    for index in 0..100 {
        let replayed = HandshakeMessage { challenge: [index; 16], ..peer.greeting(0) };
        peer.exchange(&mut network, 0, true, &replayed);
    }
    assert!(peer.finish(&mut network, 0, &answer).is_some());

    let other = LegacyPeer::new(PEER + 1);
    other.exchange(&mut network, 0, true, &other.greeting(0));
    network.sent.clear();
    network.run(secs(10));
    assert!(network.sent.is_empty(), "nothing is kept that could be repeated");
}

#[test]
fn old_route_signatures_are_refused_after_their_entry_has_gone() {
    let mut network = keyed_line(2);
    let mut peer = LegacyPeer::new(PEER);
    peer.meet(&mut network, 0).unwrap();
    let mut offer = |network: &mut Network, to, message: &Message| {
        network.run(secs(600));
        assert!(network.describe(0).routes.is_empty());
        network.replay(&peer.seal(network.now, to, 9, message.clone()), 0);
        network.run(ms(100));
        network.next_hop(0, address(30)).is_some()
    };
    let [old, last, new] = [1, 5, 6].map(|id| signed_request(30, NOBODY, id));
    let reply = Reply { destination_sequence: SequenceNumber(101), ..reply(0, 30, 0) };
    let old_reply = Message { body: Body::Reply(reply), ..old.clone() };
    assert!(offer(&mut network, None, &last));
    assert!(!offer(&mut network, None, &old));
    assert!(!offer(&mut network, None, &last));
    assert!(!offer(&mut network, Some(0), &old_reply));
    assert!(offer(&mut network, None, &new));
}

#[test]
fn node_that_lost_its_state_long_ago_is_not_taken_for_a_replay() {
    for (from, to) in [(0, 3), (3, 0)] {
        let mut network = keyed_line(4);
        network.restart_with(3, |saved| saved.as_mut().unwrap().routing.sequence.0 = 50_000);
        network.flow(0, 3, 10, 10);
        network.run(secs(600));
        network.restart_with(3, |saved| *saved = None);
        network.run(secs(5));
        let flow = network.flow(from, to, 10, 30);
        network.run(secs(8));
        assert_eq!(network.result(flow).lost(), 0, "from {from}");
    }
}

#[test]
fn old_revocation_does_not_hit_the_successor_at_nodes_that_join_later() {
    let mut network = Network::with_paths(&[&[0, 1, 2], &[3, 4]], &keyed(Settings::default()), 1);
    network.run(secs(5));
    network.input(2, revocation_of(0));
    network.configure(0, |settings| settings.keys = Some(keys_from(&authority(), 0, 1)));
    network.run(secs(1000));
    network.activity.clear();
    network.link(2, 3, Link::default());
    network.restart_with(3, |_| {});
    network.run(secs(5));
    assert_eq!([3, 4].map(|node| network.describe(node).status.revoked_keys.len()), [1, 1]);
    assert_eq!(network.convicted(), [0; 0]);
}

fn is_long(sent: &Sent) -> bool {
    !sent.message.extensions.has::<ShortTrailer>() && sent.message.extensions.has::<AuthTrailer>()
}

#[test]
fn long_forms_are_sent_only_beside_a_node_that_has_proved_to_need_them() {
    let mut network = keyed_line(3);
    let mut peer = LegacyPeer::new(PEER);
    network.sent.clear();
    // All that an outsider could replay of such a node.
    peer.exchange(&mut network, 1, true, &peer.greeting(1));
    network.replay(&peer.seal(network.now, None, 1, solicit()), 1);
    network.flow(0, 2, 10, 10);
    network.run(secs(60));
    assert!(!network.sent.iter().any(is_long));

    peer.meet(&mut network, 1).unwrap();
    network.sent.clear();
    let flow = network.flow(0, 2, 10, 10);
    network.run(secs(5));
    assert_eq!(network.result(flow).lost(), 0);
    for sent in &network.sent {
        let is_heard_by_it = sent.from == 1 && sent.to.is_none_or(|to| to == PEER);
        assert_eq!(is_long(sent), is_heard_by_it, "{sent:?}");
    }
    let requests = network.requests_by(1);
    assert!(requests.iter().all(|(sent, _)| sent.message.extensions.has::<RouteSignature>()));
}

#[test]
fn failing_discovery_is_repeated_in_the_long_form_unless_earlier_releases_are_refused() {
    for is_refused in [false, true] {
        let mut network = keyed_line(2);
        for node in 0..2 {
            network.configure(node, |it| it.keys.as_mut().unwrap().refuse_legacy = is_refused);
        }
        network.run(secs(5));
        network.sent.clear();
        network.input(0, Input::Discover(address(PEER)));
        network.run(secs(30));
        assert_eq!(network.requests_by(1).iter().any(|(sent, _)| is_long(sent)), !is_refused);
        assert_eq!(LegacyPeer::new(PEER).meet(&mut network, 1).is_none(), is_refused);
        assert_eq!(network.dropped(1, "legacy"), u64::from(is_refused));
    }
}

#[test]
fn forgery_that_came_in_the_short_form_is_passed_on_as_a_proof_in_the_long() {
    let mut network = keyed_line(3);
    network.corrupt(2, Attack::black_hole(5));
    network.run(secs(5));
    network.input(0, Input::Discover(address(PEER)));
    network.run(secs(2));
    assert!(!is_long(network.replies_by(2)[0].0));
    let proof: Proof = network.sent.iter().find_map(|sent| sent.message.open()).unwrap().unwrap();
    let forged = Message::from_bytes(&proof.message.0).unwrap();
    assert!(!forged.extensions.has::<ShortTrailer>());
    assert!(Keyring::new(keys_for(9), &[]).check_proof(&proof).is_ok());
}

#[test]
fn certificate_is_sent_once_and_a_neighbor_that_missed_it_asks() {
    let mut network = Network::with_paths(&[&[0, 1, 2], &[3]], &keyed(Settings::default()), 1);
    for destination in [2, 2, 3] {
        if destination == 3 {
            network.link(1, 3, Link::default());
        }
        let flow = network.flow(0, destination, 10, 5);
        network.run(secs(60));
        assert_eq!(network.result(flow).lost(), 0);
    }
    let in_full = |(sent, _): &&(&Sent, _)| sent.message.extensions.has::<RouteSignature>();
    assert_eq!(network.requests_by(1).iter().filter(in_full).count(), 1);
    let asks = network.sent.iter().filter(|it| it.message.open::<CertificateRequest>().is_some());
    assert_eq!(asks.map(|sent| sent.from).collect::<Vec<_>>(), [3]);
}

#[test]
fn discovery_costs_a_relay_one_check_for_each_request_and_one_for_the_reply() {
    let mut network = Network::with_paths(&[&[0, 1, 3, 4], &[0, 2, 3]], &keyed(undefended()), 1);
    // After these, the relay knows both certificates.
    for (from, to) in [(0, 4), (4, 0)] {
        network.input(from, Input::Discover(address(to)));
        network.run(secs(60));
    }
    network.sent.clear();
    let before = [1, 3].map(|relay| network.signature_checks(relay));
    network.input(0, Input::Discover(address(4)));
    network.run(secs(2));
    let mut ids: Vec<_> = network.requests_by(0).iter().map(|(_, request)| request.id).collect();
    ids.dedup();
    assert!(network.next_hop(0, address(4)).is_some() && network.dropped(1, "duplicate") > 0);
    // The originator's neighbor also checks who has sent each request.
    assert!(network.signature_checks(1) - before[0] <= 2 * ids.len() as u64 + 1);
    assert!(network.signature_checks(3) - before[1] <= ids.len() as u64 + 1);
}

/// Each node can check 50 signatures a second, and the middle one is brought 150 requests.
#[test]
fn overloaded_relays_keep_their_flows_and_links_and_soon_recover() {
    let mut network =
        Network::with_paths(&[&[0, 1, 2, 3, 4], &[2, 5]], &keyed(Settings::default()), 1);
    network.run(secs(5));
    // The test speaks for node 5, as if thirty busy nodes lay behind it.
    let source = LegacyPeer::new(PEER).meet(&mut network, 5).unwrap();
    network.crash(5);
    (0..5).for_each(|node| network.slow_down(node, ms(20)));
    let flows = [(0, 4), (3, 0)].map(|(from, to)| network.flow(from, to, 20, 20 * 45));
    network.run(secs(5));
    for id in 0..150 * 30 {
        let request = signed_request(100 + id as usize % 30, NOBODY, id);
        network.replay(&source.forge_short(5, network.now, 9, request), 2);
        network.run(secs(1) / 150);
    }
    assert!(network.dropped(2, "overloaded") > 150 * 30 / 2);
    network.run(secs(1));
    let after = network.flow(4, 1, 20, 20);
    network.run(secs(12));
    assert_eq!(network.result(after).lost(), 0);
    let (sent, arrived) = network.result(after).packets[0];
    assert!(arrived.unwrap() - sent < secs(4));
    assert!(flows.iter().all(|flow| network.result(*flow).delivery() >= 0.99));
    assert_eq!((network.events("link_lost"), network.suspected()), (vec![], vec![]));
}

/// With IP and UDP headers.
fn bytes_sent(network: &Network) -> usize {
    network.sent.iter().map(|sent| 28 + sent.message.wire_length()).sum()
}

#[test]
fn keyed_discoveries_cost_at_most_three_times_the_bytes_of_open_ones() {
    let [open, keyed] = both_modes(Settings::default()).map(|settings| {
        let mut network = Network::new(25, &settings, 1);
        for node in 0..25 {
            for other in [node + 1, node + 5] {
                if other < 25 && (other % 5 != 0 || other == node + 5) {
                    network.link(node, other, Link::default());
                }
            }
        }
        [(); 2].map(|()| {
            network.run(secs(60));
            network.sent.clear();
            for (from, to) in [(0, 24), (4, 20), (2, 22), (10, 13), (6, 8), (21, 3)] {
                network.input(from, Input::Discover(address(to)));
                network.run(secs(2));
                assert!(network.next_hop(from, address(to)).is_some());
                network.run(secs(30));
            }
            bytes_sent(&network)
        })
    });
    println!("first and second round: open {open:?}, keyed {keyed:?}");
    assert!(keyed[1] <= 3 * open[1]);
}
