//! Statements expire by their seed's clock, whatever a neighbor says is left of them.

use aodvd::trust::keys::Keyring;
use aodvd::wire::Message;
use aodvd::wire::backbone::BackboneRecord;
use aodvd::wire::statement::{Gossip, Topic};

use super::*;

const SEED: usize = 0;
const HEAD: usize = 1;
const OBSERVER: usize = 4;
const INSIDER: usize = 5;

/// A mesh whose head is long gone, and the appointment that it once had.
fn mesh_after_its_head() -> (Network, Sent) {
    let settings = backbone_only("backbone.appointment_time = '20s'");
    let mut network =
        Network::with_paths(&[&[SEED, HEAD, 2, 3], &[SEED, OBSERVER, INSIDER]], &settings, 1);
    network.make_seed(SEED);
    network.make_insider(INSIDER);
    network.flow(SEED, 3, 10, 100);
    until(&mut network, secs(20), "a head", |network| is_seated(network, OBSERVER, HEAD));
    let appoints = |sent: &&Sent| {
        matches!(sent.message.open::<Gossip<_>>(), Some(Ok(gossip))
            if matches!(gossip.statement.text.says, BackboneRecord::Appointment(_)))
    };
    let appointment = network.sent.iter().find(appoints).unwrap().clone();
    (HEAD..OBSERVER).for_each(|node| network.crash(node));
    network.run(secs(1000));
    assert!(!is_seated(&mut network, OBSERVER, HEAD));
    (network, appointment)
}

#[test]
fn expired_appointment_is_refused_by_a_node_that_has_forgotten_it() {
    let (mut network, appointment) = mesh_after_its_head();
    network.repeat(INSIDER, &appointment);
    network.run(secs(1));
    assert!(!is_seated(&mut network, OBSERVER, HEAD));
}

#[test]
fn node_that_was_alone_with_an_insider_drops_the_expired_appointment_when_it_meets_the_mesh() {
    let (mut network, appointment) = mesh_after_its_head();
    network.cut(SEED, OBSERVER);
    [OBSERVER, INSIDER].into_iter().for_each(|node| network.restart_with(node, |_| {}));
    network.run(secs(5));
    network.repeat(INSIDER, &appointment);
    network.run(secs(1));
    assert!(is_seated(&mut network, OBSERVER, HEAD));
    network.link(SEED, OBSERVER, Link::default());
    network.run(secs(15));
    assert!([SEED, OBSERVER].iter().all(|node| !is_seated(&mut network, *node, HEAD)));
}

#[test]
fn expired_appointment_is_refused_after_the_whole_mesh_has_lost_power() {
    let (mut network, appointment) = mesh_after_its_head();
    network.run(secs(3600));
    [SEED, OBSERVER, INSIDER].into_iter().for_each(|node| network.crash(node));
    [SEED, OBSERVER, INSIDER].into_iter().for_each(|node| network.start(node));
    network.run(secs(30));
    network.repeat(INSIDER, &appointment);
    network.run(secs(1));
    assert!(!is_seated(&mut network, OBSERVER, HEAD));
}

#[test]
fn seed_that_returns_without_its_state_is_heard_again() {
    let (mut network, _) = mesh_after_its_head();
    network.restart_with(SEED, |saved| *saved = None);
    network.crash(SEED);
    network.run(secs(5000));
    network.start(SEED);
    until(&mut network, secs(30), "the seed", |network| is_seated(network, INSIDER, SEED));
    network.run(secs(200));
    assert!(is_seated(&mut network, INSIDER, SEED));
}

#[test]
fn undated_appointment_of_the_first_release_holds_unless_legacy_forms_are_refused() {
    for is_refused in [false, true] {
        let (mut network, mut appointment) = mesh_after_its_head();
        let mut gossip: Gossip<BackboneRecord> = appointment.message.open().unwrap().unwrap();
        let statement = &mut gossip.statement;
        statement.text.lifetime = secs(120);
        let seed = Keyring::new(network.keys(SEED), &[]);
        statement.credential = seed.sign(BackboneRecord::PURPOSE, &statement.text);
        appointment.message = Message::private(&gossip);
        if is_refused {
            refuse_legacy(&mut network, OBSERVER);
        }
        network.run(secs(10));
        network.repeat(INSIDER, &appointment);
        network.run(secs(1));
        assert_eq!(is_seated(&mut network, OBSERVER, HEAD), !is_refused);
    }
}
