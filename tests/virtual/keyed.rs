//! Keyed mode: outsiders, forgers with keys, false accusers, and changes of keys.

use aodvd::node::{Input, Settings};
use aodvd::routing::{Interface, InterfaceId};
use aodvd::trust::Quorum;
use aodvd::trust::keys::{AUTH_TRAILER, Authority, Keyring, SignedRoute, authenticated_bytes};
use aodvd::wire::codec::{Blob, Field};
use aodvd::wire::keyed::{AuthTrailer, HandshakeMessage, Proof, PseudoHeader};
use aodvd::wire::{Body, Message, Request, RouteError, SequenceNumber, Unreachable};
use netns_lab::attack::{Attack, Duty};
use rand::RngExt;

use crate::network::*;

fn keyed_line(size: usize) -> Network {
    let mut network = Network::line(size, &keyed(Settings::default()));
    network.run(secs(5));
    network
}

fn grid(side: usize, settings: &Settings) -> Network {
    let mut network = Network::new(side * side + 1, settings, 1);
    for node in 0..side * side {
        let right = Some(node + 1).filter(|right| right % side != 0);
        for other in right.into_iter().chain(Some(node + side).filter(|below| *below < side * side))
        {
            network.link(node, other, Link::default());
        }
    }
    network
}

fn delivery(network: &mut Network, from: usize, to: usize) -> f64 {
    let flow = network.flow(from, to, 20, 40);
    network.run(secs(5));
    network.result(flow).delivery()
}

fn blacklist_of(network: &mut Network, node: usize) -> Vec<usize> {
    network.describe(node).blacklist.iter().map(|entry| node_at(entry.address)).collect()
}

fn greetings(network: &Network) -> usize {
    network.sent.iter().filter(|sent| sent.message.open::<HandshakeMessage>().is_some()).count()
}

#[test]
fn nodes_that_know_each_other_search_as_fast_as_open_ones_and_are_silent_when_idle() {
    let first_arrivals = both_modes(Settings::default()).map(|mut settings| {
        settings.aodv.broadcast_jitter = ms(0);
        let mut network = Network::line(6, &settings);
        network.run(secs(10));
        network.sent.clear();
        network.run(secs(3600));
        assert!(network.sent.is_empty());
        let flow = network.flow(0, 5, 50, 500);
        network.run(secs(12));
        assert_eq!((network.result(flow).lost(), greetings(&network)), (0, 0));
        network.result(flow).packets[0].1
    });
    assert_eq!(first_arrivals[0], first_arrivals[1]);
}

#[test]
fn strangers_shake_hands_on_first_contact_and_lose_nothing() {
    let mut settings = keyed(Settings::default());
    // So that a ring fails only if its request is lost.
    settings.aodv.adaptive_ring = false;
    let mut network = Network::new(4, &settings, 1);
    network.run(secs(10));
    (0..3).for_each(|node| network.link(node, node + 1, Link::default()));
    assert_eq!(delivery(&mut network, 0, 3), 1.0);
    assert_eq!(
        network
            .requests_by(0)
            .iter()
            .filter(|(_, request)| request.destination == address(3))
            .count(),
        2
    );
}

#[test]
fn node_without_a_key_or_with_a_foreign_one_gets_no_route() {
    for keys in [None, Some(keys_from(&Authority::new(&[1; 32]), 2, 0))] {
        let mut network = keyed_line(3);
        network.configure(2, |settings| settings.keys = keys);
        network.run(secs(20));
        assert_eq!((delivery(&mut network, 2, 0), delivery(&mut network, 0, 2)), (0.0, 0.0));
    }
}

#[test]
fn delayed_broadcasts_are_taken_and_true_replays_are_not_whatever_has_restarted() {
    let mut network = keyed_line(3);
    network.set_every_link(Link { broadcast_delay: ms(300), ..Link::default() });
    assert_eq!(delivery(&mut network, 0, 2), 1.0);
    assert_eq!(network.dropped(1, "replayed") + network.dropped(1, "expired"), 0);

    let disturbances: [fn(&mut Network); 4] = [
        |_| {},
        |network| network.restart_with(1, |saved| *saved = None),
        |network| network.restart_with(0, |saved| *saved = None),
        |network| network.run(secs(30)),
    ];
    for disturb in disturbances {
        let mut network = keyed_line(3);
        network.input(0, Input::Discover(address(2)));
        network.run(ms(300));
        let recorded =
            network.requests_by(0).iter().find(|(sent, _)| sent.ttl == 3).unwrap().0.clone();
        disturb(&mut network);
        network.run(ms(200));
        network.sent.clear();
        network.replay(&recorded, 1);
        network.run(secs(6));
        assert!(network.requests_by(1).iter().all(|(_, request)| request.originator != address(0)));
        let refused =
            ["replayed", "expired", "unknown_session"].map(|reason| network.dropped(1, reason));
        assert!(refused.iter().sum::<u64>() >= 1, "{refused:?}");
    }
}

#[test]
fn message_that_was_never_heard_is_no_good_later_either() {
    let mut network = keyed_line(2);
    network.cut(0, 1);
    network.input(0, Input::Discover(address(1)));
    let recorded = network.sent.last().unwrap().clone();
    network.run(secs(4));
    network.replay(&recorded, 1);
    assert_eq!((network.dropped(1, "expired"), network.next_hop(1, address(0))), (1, None));
}

#[test]
fn outsider_that_alters_and_replays_all_it_hears_breaks_nothing_and_frames_nobody() {
    let mut network = keyed_line(4);
    let flow = network.flow(0, 3, 50, 500);
    for _ in 0..1100 {
        let heard = network.sent.len();
        let mut copy = network.sent[network.random.random_range(0..heard)].clone();
        let victim = [copy.from.wrapping_sub(1), copy.from + 1][network.random.random_range(0..2)];
        let mut bytes = copy.message.to_bytes();
        let index = network.random.random_range(0..bytes.len());
        bytes[index] ^= network.random.random_range(0..4);
        if let (Ok(message), true) = (Message::from_bytes(&bytes), victim < 4) {
            copy.message = message;
            network.replay(&copy, victim);
        }
        let unreachable =
            vec![Unreachable { destination: address(3), sequence: SequenceNumber(9999) }];
        network.inject(
            2,
            1,
            1,
            &Message::new(Body::Error(RouteError { no_delete: false, unreachable })),
        );
        network.run(ms(10));
    }
    assert_eq!(network.result(flow).lost(), 0);
    assert!((0..4).all(
        |node| network.errors_by(node).is_empty() && network.describe(node).records.is_empty()
    ));
}

#[test]
fn forgers_first_reply_attracts_nothing_and_the_whole_mesh_knows_within_two_seconds_and_late_joiners_too()
 {
    const FORGER: usize = 9;
    const LATE: usize = 49;
    for boost in [1, 30, 1_000_000_000] {
        let mut network = grid(7, &keyed(defenses("enabled = ['signatures']")));
        network.corrupt(FORGER, Attack::black_hole(boost));
        network.run(secs(5));
        assert_eq!(delivery(&mut network, 0, 48), 1.0);
        let first_forgery = network.replies_by(FORGER)[0].0.at;
        let in_time = network
            .events("blacklisted")
            .into_iter()
            .filter(|(at, ..)| *at - first_forgery < secs(2));
        assert_eq!((in_time.count(), network.convicted()), (48, vec![FORGER]));

        network.link(48, LATE, Link::default());
        network.restart_with(LATE, |_| {});
        network.run(secs(1));
        assert_eq!(blacklist_of(&mut network, LATE), [FORGER]);

        network.run(secs(700));
        assert!(
            (0..=LATE).all(|node| blacklist_of(&mut network, node).is_empty()),
            "a proof does not go round for ever"
        );
    }
}

#[test]
fn relay_that_passes_forgeries_on_unchecked_is_not_convicted_for_them() {
    for lenient in [defenses("enabled = []"), Settings::default()] {
        let mut network =
            Network::with_paths(&[&[0, 1, 2], &[1, 3]], &keyed(Settings::default()), 1);
        network.configure(1, |settings| {
            settings.keys.as_mut().unwrap().accept_open = lenient.defense.enabled.is_none();
            settings.defense = lenient.defense.clone();
        });
        if lenient.defense.enabled.is_none() {
            network.configure(3, |settings| settings.keys = None);
        }
        network.corrupt(3, Attack::black_hole(5));
        network.run(secs(5));
        delivery(&mut network, 0, 2);
        assert!(network.dropped(0, "unsigned") > 0);
        assert!(!network.convicted().contains(&1));
    }
}

#[test]
fn no_honest_message_makes_a_proof() {
    let mut network = keyed_line(4);
    delivery(&mut network, 0, 3);
    delivery(&mut network, 1, 3);
    let epochs = [0, 1, 2, 3].map(|node| LegacyPeer::new(8).meet(&mut network, node).unwrap());
    network.sent.iter_mut().for_each(|it| it.message = long_form(&it.message, epochs[it.from]));
    let judge = Keyring::new(keys_for(9), &[]);
    let proof_of = |sent: &Sent, message: &Message| Proof {
        certificate: keys_for(sent.from).identity.certificate().clone(),
        pseudo_header: PseudoHeader {
            sender: address(sent.from),
            recipient: sent.to.map_or([255; 4].into(), address),
            ttl: sent.ttl,
        },
        message: Blob(message.to_bytes()),
    };
    assert!(
        network.sent.iter().all(|sent| judge.check_proof(&proof_of(sent, &sent.message)).is_err())
    );

    // The same check passes once the relay's own key seals a raised number, and only then.
    let (relayed, reply) =
        *network.replies_by(1).iter().find(|(_, reply)| reply.hop_count > 0).unwrap();
    let raised =
        aodvd::wire::Reply { destination_sequence: reply.destination_sequence.next(), ..reply };
    let mut forged = Message { body: Body::Reply(raised), ..relayed.message.clone() };
    let mut proof = proof_of(relayed, &forged);
    assert!(judge.check_proof(&proof).is_err());
    let seal = forged.extensions.take::<AuthTrailer>().unwrap();
    let bytes = authenticated_bytes(&proof.pseudo_header, seal.epoch, seal.timestamp, &forged);
    let signature = Keyring::new(keys_for(1), &[]).sign_bytes(AUTH_TRAILER, &bytes);
    proof.message = Blob(forged.with(&AuthTrailer { signature, ..seal }).to_bytes());
    let claimed = SignedRoute { network: raised.network(), sequence: raised.destination_sequence };
    assert_eq!(judge.check_proof(&proof).map(|(_, route)| route), Ok(claimed));
}

#[test]
fn insider_cannot_wind_a_number_by_request_or_by_error() {
    let mut network = keyed_line(3);
    network.flow(0, 2, 10, 30);
    network.run(secs(1));
    let before = network.describe(2).status.sequence;
    // Without `signatures` it takes any number from anybody, and passes that on under its seal.
    network.configure(1, |settings| {
        settings.defense = undefended().defense;
        settings.keys.as_mut().unwrap().accept_open = true;
    });
    network.run(secs(1));
    // A stranger becomes its next hop, and then reports the route broken.
    network.inject(9, 1, 1, &Message::new(Body::Reply(reply(1, 2, before + 5))));
    let unreachable =
        vec![Unreachable { destination: address(2), sequence: SequenceNumber(1 << 30) }];
    network.inject(
        9,
        1,
        1,
        &Message::new(Body::Error(RouteError { no_delete: false, unreachable })),
    );
    network.run(secs(1));
    let asks_far_ahead = |(sent, request): &(&Sent, Request)| {
        request.originator == address(sent.from) && request.destination_sequence.0 >= 1 << 30
    };
    assert!(network.requests_by(1).iter().any(asks_far_ahead));
    assert!(!network.requests_by(0).iter().any(asks_far_ahead));
    assert!(network.describe(2).status.sequence < before + 10);
}

#[test]
fn node_that_lost_its_state_is_reached_again_by_its_own_old_signature() {
    let mut network = keyed_line(4);
    network.restart_with(3, |saved| saved.as_mut().unwrap().routing.sequence.0 = 50_000);
    let flow = network.flow(0, 3, 10, 100);
    network.run(secs(3));
    network.restart_with(3, |saved| *saved = None);
    let restarted = network.now;
    network.run(secs(8));
    assert_eq!(network.result(flow).delivery_during(restarted + secs(1)..network.now), 1.0);
    assert!(network.describe(3).status.sequence > 50_000);
}

#[test]
fn five_false_accusers_get_nobody_blacklisted_or_cut_off_unless_a_quorum_may_convict() {
    for (accusers, quorum, convicted) in
        [(5, Quorum::Avoid, vec![]), (2, Quorum::Convict, vec![]), (3, Quorum::Convict, vec![1])]
    {
        let mut settings = keyed(Settings::default());
        settings.defense.ledger.quorum = quorum;
        let mut network =
            Network::with_paths(&[&[0, 1, 2], &[3, 0, 4], &[5, 0, 6], &[7, 2]], &settings, 1);
        let members = (0..8).map(address).collect::<Vec<_>>();
        for accuser in 3..3 + accusers {
            network.corrupt(
                accuser,
                Attack { accused: vec![address(1)], members: members.clone(), ..Attack::default() },
            );
        }
        network.run(secs(10));
        assert_eq!(network.convicted(), convicted);
        if convicted.is_empty() {
            assert_eq!((delivery(&mut network, 0, 2), delivery(&mut network, 0, 1)), (1.0, 1.0));
        }
    }
}

#[test]
fn revocation_spreads_survives_restarts_and_spares_a_new_key_at_the_same_address() {
    let mut network = keyed_line(5);
    network.stop(4);
    let stolen = keys_for(2).identity.certificate().body.clone();
    network.input(0, Input::Revoke(Authority::new(&[1; 32]).revoke(&stolen)));
    assert!(network.describe(0).status.revoked_keys.is_empty());
    network.link(1, 3, Link::default());
    network.input(0, Input::Revoke(authority().revoke(&stolen)));
    network.run(secs(5));
    network.start(4);
    network.run(secs(1000));
    for node in [0, 1, 3, 4] {
        network.crash(node);
    }
    for node in [0, 1, 3, 4] {
        network.start(node);
        assert_eq!(network.describe(node).status.revoked_keys.len(), 1);
    }
    network.run(secs(20));
    assert_eq!((delivery(&mut network, 2, 0), delivery(&mut network, 0, 4)), (0.0, 1.0));

    network.configure(2, |settings| settings.keys = Some(keys_from(&authority(), 2, 1)));
    network.run(secs(12));
    assert_eq!(delivery(&mut network, 2, 0), 1.0);
}

#[test]
fn conviction_stays_with_the_key_and_not_with_the_address() {
    let mut network = Network::with_paths(&[&[0, 1], &[0, 2]], &keyed(Settings::default()), 1);
    let duty = Some(Duty { on: secs(3), off: secs(100) });
    network.corrupt(2, Attack { duty, ..Attack::black_hole(3) });
    delivery(&mut network, 0, 1);
    network.restart_with(0, |_| {});
    network.run(secs(5));
    assert_eq!(blacklist_of(&mut network, 0), [2]);
    network.configure(2, |settings| settings.keys = Some(keys_from(&authority(), 2, 1)));
    network.run(secs(5));
    assert_eq!(blacklist_of(&mut network, 0), [0; 0]);
}

#[test]
fn running_mesh_moves_to_keys_and_then_to_a_new_authority_without_losing_a_packet() {
    let new_authority = Authority::new(&[0xbb; 32]);
    let (old_key, new_key) = (authority().public_key(), new_authority.public_key());
    let mut network = Network::line(4, &Settings::default());
    let flow = network.flow(0, 3, 10, 1700);
    let steps = [
        (None, true, None),
        (None, false, None),
        (None, false, Some(new_key)),
        (Some(1), false, Some(old_key)),
        (Some(1), false, None),
    ];
    for (generation, accept_open, also_trust) in steps {
        for node in [1, 3, 0, 2] {
            let mut keys = generation
                .map_or(keys_for(node), |generation| keys_from(&new_authority, node, generation));
            (keys.accept_open, keys.also_trust) = (accept_open, also_trust.into_iter().collect());
            network.configure(node, |settings| settings.keys = Some(keys));
            // A new search at each step, from the far end.
            network.run(secs(3));
            assert_eq!(
                delivery(&mut network, 3, 1),
                1.0,
                "node {node}, {generation:?}, {accept_open}"
            );
        }
    }
    network.run(secs(12));
    assert_eq!((network.result(flow).lost(), network.suspected()), (0, vec![]));
}

#[test]
fn new_key_at_a_revoked_address_is_served_at_once_also_by_distant_relays() {
    let mut network = keyed_line(5);
    network.input(4, Input::Revoke(authority().revoke(&keys_for(0).identity.certificate().body)));
    network.run(secs(2));
    assert_eq!(blacklist_of(&mut network, 3), [0]);
    network.configure(0, |settings| settings.keys = Some(keys_from(&authority(), 0, 1)));
    network.run(secs(2));
    assert_eq!(delivery(&mut network, 0, 4), 1.0);
    assert!((1..5).all(|node| blacklist_of(&mut network, node).is_empty()));
}

#[test]
fn revoking_a_key_that_has_been_replaced_leaves_its_successor_alone() {
    let mut network = keyed_line(5);
    network.configure(0, |settings| settings.keys = Some(keys_from(&authority(), 0, 1)));
    network.run(secs(2));
    let flow = network.flow(0, 4, 20, 80);
    network.run(secs(2));
    network.input(4, Input::Revoke(authority().revoke(&keys_for(0).identity.certificate().body)));
    network.run(secs(4));
    assert_eq!((network.convicted(), network.result(flow).lost()), (vec![], 0));
}

/// Else one answer to a test would count as the two that mark a black hole.
#[test]
fn sealed_unicast_cannot_be_replayed_on_another_link_to_the_same_neighbor() {
    const SECOND: InterfaceId = InterfaceId(3);
    let mut network = keyed_line(2);
    network.attach(0, |local| {
        local.interfaces.push(Interface { id: SECOND, ..local.interfaces[0].clone() });
    });
    network.trouble(0).also_hears_on = Some(SECOND);
    network.flow(1, 0, 10, 400);
    network.run(secs(10));
    network.trouble(0).also_hears_on = None;
    network.sent.clear();
    let is_unicast = |sent: &Sent| (sent.from, sent.to) == (1, Some(0));
    network.run_until(secs(25), ms(10), "a unicast", |network| network.sent.iter().any(is_unicast));
    network.run(ms(10));

    let Sent { ttl, message, .. } = network.sent.iter().find(|sent| is_unicast(sent)).unwrap();
    let (sender, ttl, bytes) = (address(1), *ttl, message.to_bytes());
    let before = network.dropped(0, "replayed");
    network.input(0, Input::Datagram { interface: SECOND, sender, ttl, broadcast: false, bytes });
    assert_eq!(network.dropped(0, "replayed"), before + 1);
}

/// Else an outsider could draw from it the answers by which a strict neighbor convicts.
#[test]
fn node_that_accepts_open_messages_takes_none_in_the_name_of_a_neighbor_that_is_sealing() {
    let mut network = keyed_line(2);
    network.configure(1, |settings| settings.keys.as_mut().unwrap().accept_open = true);
    network.run(secs(3));
    network.flow(0, 1, 10, 1);
    network.run(secs(1));
    for (id, is_answered) in [(900, false), (901, true)] {
        network.sent.clear();
        network.inject(0, 1, 2, &Message::new(Body::Request(request(0, 1, id))));
        network.run(ms(100));
        assert_eq!(!network.replies_by(1).is_empty(), is_answered);
        // It may have gone back to open mode.
        network.crash(0);
        network.run(secs(10));
    }
}

#[test]
fn strangers_data_packet_draws_no_route_error() {
    let mut network = keyed_line(2);
    let header = [0x45, 0, 0, 20, 0, 0, 0, 0, 9, 253, 0, 0];
    network.input(
        1,
        Input::NoRoute([&header[..], &address(8).octets(), &address(9).octets()].concat()),
    );
    network.run(secs(1));
    assert_eq!((network.dropped(1, "no_route"), network.errors_by(1).len()), (1, 0));
}
