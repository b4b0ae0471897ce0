//! Honest relays whose forwards go missing, or seem to. None may be blacklisted.

use aodvd::node::Settings;
use aodvd::wire::Body;
use netns_lab::attack::Attack;
use rand::RngExt;

use crate::network::*;

const RELAY: usize = 2;
const DESTINATION: usize = 4;
const BYSTANDER: usize = 9;

type Hardship = (&'static str, fn(&mut Network));

const HARDSHIPS: [Hardship; 15] = [
    ("30% overhearing loss", |network| deafen(network, 0.3)),
    ("overhearing loss, and loss further on", |network| {
        deafen(network, 0.3);
        network.link(3, DESTINATION, Link { loss: 0.3, ..Link::default() });
    }),
    ("a lossy link to the relay", |network| {
        network.link(1, RELAY, Link { loss: 0.3, ..Link::default() })
    }),
    ("a relay that we can hardly overhear", |network| {
        network.link(1, RELAY, Link { overhearing_loss: 0.95, ..Link::default() });
    }),
    ("half a second of jitter", |network| {
        network.link(1, RELAY, Link { jitter: ms(500), ..Link::default() })
    }),
    ("a congested queue", |network| {
        let room = network.random.random_range(1..20);
        network.trouble(RELAY).queue = Queue::new(ms(10), room);
        network.flow(BYSTANDER, 3, 150, 150 * 15);
    }),
    ("queues that hold the flow, and not the echoes", |network| {
        network.run(secs(1));
        network.flow(0, DESTINATION, 100, 100 * 14);
        for node in [1, RELAY] {
            let (airtime, room) =
                (network.random.random_range(5..25), network.random.random_range(0..8));
            network.trouble(node).flow_queue = Queue::new(ms(airtime), 1 << room);
        }
    }),
    ("a smaller MTU", |network| network.trouble(RELAY).mtu = Some(30)),
    ("spent TTLs", |network| network.trouble(0).ttl = Some(network.random.random_range(1..=3))),
    ("a full capture buffer", |network| {
        for node in [1, RELAY, DESTINATION] {
            network.trouble(node).capture_loss = network.random.random_range(0.0..0.6);
        }
    }),
    ("other implementations", |network| {
        deafen(network, 0.3);
        for node in [RELAY, DESTINATION] {
            network.configure(node, |settings| settings.defense = undefended().defense);
            network.trouble(node).is_foreign = true;
        }
    }),
    ("frames forged under the relay's MAC", |network| {
        deafen(network, 0.3);
        network.trouble(BYSTANDER).frames_up = Some(RELAY);
    }),
    ("a lossy link, and forged echo replies that hide it", |network| {
        network.run(secs(1));
        network.link_one_way(1, RELAY, Link { loss: 0.4, ..Link::default() });
        network.trouble(BYSTANDER).forges_echoes = true;
    }),
    ("a source address that the relay's kernel refuses", |network| {
        network.trouble(0).source = Some([198, 51, 100, 7].into());
        network.trouble(RELAY).filters_sources = true;
    }),
    ("50 m/s", roam),
];

#[track_caller]
fn assert_looked_guilty(network: &mut Network) {
    let neighbors = network.describe(1).neighbors;
    let relay = neighbors.iter().find(|known| known.address == address(RELAY)).unwrap();
    let was_left = network.events("bypassed").iter().any(|(.., named)| *named == RELAY);
    assert!(was_left || relay.forwarded - relay.overheard >= 25, "{relay:?}");
}

fn deafen(network: &mut Network, overhearing_loss: f64) {
    network.set_every_link(Link { overhearing_loss, ..Link::default() });
}

fn roam(network: &mut Network) {
    let mut field = Field::new(network, 700.0, 49.0..51.0);
    field.link.overhearing_loss = 0.1;
    network.flow(5, 8, 25, 25 * 15);
    field.run(network, secs(15));
}

/// Seeds take turns with the hardships, the modes, and whether there is a way around the relay.
fn endure(seed: u64) -> Network {
    let (turn, (name, hardship)) =
        (seed as usize / HARDSHIPS.len(), HARDSHIPS[seed as usize % HARDSHIPS.len()]);
    let settings = &both_modes(Settings::default())[turn % 2];
    let paths: &[&[usize]] = &[&[0, 1, 2, 3, 4], &[1, 5, 6, 7, 8, 4], &[1, BYSTANDER, 2]];
    let mut network = Network::with_paths(paths, settings, seed);
    if turn / 2 % 2 == 1 {
        network.cut(6, 7);
    }
    let end = network.now + secs(15);
    network.flow(0, DESTINATION, 25, 25 * 15);
    hardship(&mut network);
    network.run(end - network.now);
    assert_eq!(network.convicted(), [0; 0], "{name}, seed {seed}");
    network
}

#[test]
fn no_hardship_gets_an_honest_relay_blacklisted() {
    for_seeds(3 * HARDSHIPS.len() as u64, |seed| drop(endure(seed)));
}

#[test]
fn sound_route_raises_no_suspicion_and_overheard_forwards_replace_most_link_probes() {
    let probes = [0.0, 1.0].map(|overhearing_loss| {
        let mut network = Network::line(6, &Settings::default());
        deafen(&mut network, overhearing_loss);
        network.flow(0, 5, 25, 250);
        network.run(secs(10));
        assert_eq!(network.suspected(), [0; 0]);
        assert_eq!(network.describe(1).status.overhearing, overhearing_loss == 0.0);
        network.probes
    });
    assert!(probes[0] * 2 < probes[1] && probes[1] < 250 * 5 / 10, "{probes:?}");
}

#[test]
fn relay_whose_daemon_has_died_is_left_and_not_blacklisted() {
    let mut network =
        Network::with_paths(&[&[0, 1, 2, 3, 4], &[1, 5, 6, 7, 4]], &Settings::default(), 1);
    let flow = network.flow(0, DESTINATION, 25, 250);
    network.run(secs(2));
    let relay = network.path(0, DESTINATION)[2];
    network.crash(relay);
    network.run(secs(9));
    assert!(network.result(flow).delivery() > 0.9);
    assert_eq!(network.convicted(), [0; 0]);
}

#[test]
fn relay_without_a_route_is_not_blacklisted_though_none_of_its_errors_arrives() {
    for settings in both_modes(Settings::default()) {
        let mut network = Network::line(5, &settings);
        network.flow(0, DESTINATION, 25, 25 * 30);
        network.run(secs(3));
        network.trouble(RELAY).loses =
            Some(|message| matches!(message.body, Body::Error(_) | Body::Request(_)));
        network.cut(RELAY, 3);
        network.run(secs(27));
        assert_looked_guilty(&mut network);
        assert_eq!(network.convicted(), [0; 0]);
    }
}

#[test]
fn relay_whose_queue_outlasts_a_round_is_not_blacklisted_on_its_own_word() {
    for_seeds(4, |seed| {
        let settings = &both_modes(Settings::default())[seed as usize % 2];
        let mut network = Network::with_paths(&[&[1, RELAY, 3], &[0, RELAY]], settings, seed);
        network.flow(1, 3, 25, 25 * 20);
        network.run(secs(1));
        network.trouble(RELAY).queue = Queue::new(ms(10), 56 + 4 * seed as u32);
        // No question gets through, so only the relay can say what it has sent so far.
        network.trouble(3).is_swamped = true;
        network.flow(0, 3, 130, 130 * 19);
        network.run(secs(19));
        assert_looked_guilty(&mut network);
        assert_eq!(network.convicted(), [0; 0], "seed {seed}");
    });
}

/// The flow overfills a queue of its own at `place`, which the watchdog's echoes do not share.
fn overfill_flow_queue(place: usize, is_foreign: bool) {
    // Too short to look slow, and too long for a packet to be remembered until it leaves.
    let queues = [Queue::new(ms(10), 3), Queue::new(ms(30), 1), Queue::new(ms(20), 150)];
    for_seeds(2 * queues.len() as u64, |seed| {
        let settings = &both_modes(Settings::default())[seed as usize % 2];
        let mut network = Network::with_paths(&[&[1, RELAY, 3], &[0, RELAY]], settings, seed);
        if is_foreign {
            network.trouble(RELAY).is_swamped = true;
            network.configure(RELAY, |settings| {
                settings.defense = defenses("enabled = ['signatures']").defense
            });
        }
        network.flow(1, 3, 150, 150 * 15);
        network.run(secs(1));
        network.trouble(place).flow_queue = queues[seed as usize / 2];
        network.run(secs(14));
        assert_looked_guilty(&mut network);
        assert_eq!(network.convicted(), [0; 0], "seed {seed}");
    });
}

#[test]
fn relay_is_not_blacklisted_for_a_flow_that_overfills_the_senders_own_radio() {
    overfill_flow_queue(1, false);
}

#[test]
fn relay_that_answers_no_question_is_not_blacklisted_for_a_queue_that_echoes_pass_by() {
    overfill_flow_queue(1, true);
    overfill_flow_queue(RELAY, true);
}

#[test]
fn relay_is_not_blacklisted_for_an_outage_that_takes_a_whole_round_of_copies() {
    for settings in both_modes(Settings::default()) {
        let mut network = Network::line(5, &settings);
        network.flow(0, DESTINATION, 25, 25 * 10);
        network.run(secs(2));
        network.trouble(RELAY).is_stuck = true;
        network.await_suspicion(secs(1));
        network.run(ms(900));
        network.trouble(RELAY).is_stuck = false;
        network.run(secs(7));
        assert_eq!(network.convicted(), [0; 0]);
    }
}

#[test]
fn relay_is_not_tried_with_packets_of_which_the_capture_has_only_a_part() {
    let mut network = Network::line(5, &Settings::default());
    for node in 0..5 {
        network.attach(node, |local| local.interfaces[0].mtu = 2304);
        network.trouble(node).snap_length = Some(2048);
    }
    network.trouble(0).padding = 2200;
    network.flow(0, DESTINATION, 25, 25 * 6);
    network.run(secs(2));
    network.trouble(RELAY).is_stuck = true;
    network.await_suspicion(secs(1));
    network.trouble(RELAY).is_stuck = false;
    network.run(secs(4));
    assert_eq!(network.convicted(), [0; 0]);
}

#[test]
fn keyed_relay_is_heard_in_its_defense_though_a_flood_crowds_out_routed_questions() {
    let paths: &[&[usize]] = &[&[0, 1, 2, 3, 4], &[1, 5, 6, 7, 8, 4]];
    let mut network = Network::with_paths(paths, &keyed(Settings::default()), 1);
    let mut dropper = Attack::dropper(1.0);
    dropper.data.victims = vec![address(0)];
    network.subvert(3, dropper);
    network.flow(1, DESTINATION, 25, 25);
    network.run(secs(1));
    network.trouble(RELAY).is_swamped = true;
    // What it forwards is neither overheard nor delivered.
    network.link_one_way(RELAY, 1, Link { overhearing_loss: 1.0, ..Link::default() });
    network.configure(RELAY, |settings| settings.defense.watchdog.trial_rounds = 0);
    network.flow(0, DESTINATION, 25, 25 * 15);
    network.run(secs(15));
    assert!(network.suspected().contains(&RELAY), "it must have looked guilty");
    assert!(!network.convicted().contains(&RELAY));
}

/// `cargo test --release --test virtual benchmark -- --ignored --nocapture`
#[test]
#[ignore = "a benchmark"]
fn benchmark_a_thousand_runs_of_hardship() {
    let mut runs = [(0, 0); HARDSHIPS.len()];
    for seed in 0..1000 {
        let (count, with_suspicion) = &mut runs[seed as usize % HARDSHIPS.len()];
        *with_suspicion += usize::from(!endure(seed).suspected().is_empty());
        *count += 1;
    }
    println!("Nobody was blacklisted.\n| Hardship | Runs | With a node avoided |\n|---|---|---|");
    for ((name, _), (count, with_suspicion)) in HARDSHIPS.iter().zip(runs) {
        println!("| {name} | {count} | {with_suspicion} |");
    }
}

#[test]
fn neither_spent_ttls_nor_power_save_delays_raise_a_suspicion() {
    let hardships: [fn(&mut Network); 3] = [
        |network| network.trouble(0).ttl = Some(2),
        |network| network.trouble(0).ttl = Some(3),
        |network| {
            network.set_every_link(Link { delay: ms(200), jitter: ms(300), ..Link::default() })
        },
    ];
    for_seeds(6, |seed| {
        let settings = &both_modes(Settings::default())[seed as usize % 2];
        let mut network =
            Network::with_paths(&[&[0, 1, 2, 3, 4], &[0, 5, 6, 7, 8, 4]], settings, seed);
        hardships[seed as usize / 2 % 3](&mut network);
        network.flow(0, DESTINATION, 20, 20 * 30);
        network.run(secs(30));
        assert!(network.next_hop(0, address(DESTINATION)).is_some(), "seed {seed}");
        assert_eq!(
            (network.suspected(), network.events("link_suspected")),
            (vec![], vec![]),
            "seed {seed}"
        );
    });
}
