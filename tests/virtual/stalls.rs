//! Daemons that are starved of processor time, while their kernels go on.

use aodvd::node::Settings;
use netns_lab::attack::{Attack, Duty};
use rand::RngExt;

use crate::network::*;

const SIZE: usize = 10;
const HOLE: usize = 9;

/// Moving nodes that stall and lose power, with a part-time gray hole among them.
fn starve(seed: u64, seconds: usize) -> Network {
    let is_keyed = !seed.is_multiple_of(3);
    let mut network =
        Network::new(SIZE, &both_modes(Settings::default())[usize::from(is_keyed)], seed);
    if is_keyed {
        network.make_seed(3);
    }
    let mut attack = Attack::black_hole(30);
    (attack.data.chance, attack.duty) = (0.5, Some(Duty { on: secs(10), off: secs(20) }));
    network.subvert(HOLE, attack);
    let mut field = Field::new(&mut network, 600.0, 5.0..20.0);
    for source in 0..4 {
        let rate = [4, 25][source % 2];
        network.flow(source, 4 + source, rate, rate as usize * seconds);
    }
    let longest_ms = [300, 2000, 8000, 20_000][seed as usize % 4];
    for _ in 0..seconds * 10 {
        for node in 0..SIZE {
            if network.random.random_ratio(100, longest_ms) {
                let span = ms(network.random.random_range(0..longest_ms).into());
                network.stall(node, span);
            }
        }
        if network.random.random_ratio(1, 200) {
            let node = network.random.random_range(0..HOLE);
            network.crash(node);
            network.start(node);
        }
        field.run(&mut network, ms(100));
    }
    network
}

#[test]
fn stalls_and_power_losses_cause_no_loop_and_get_no_honest_node_blacklisted() {
    for_seeds(4, |seed| {
        let network = starve(seed, 60);
        let wrong = network.activity.iter().find(|(_, judge, activity)| {
            activity.event == "blacklisted" && *judge != HOLE && activity.address != address(HOLE)
        });
        assert_eq!(wrong, None, "seed {seed}");
    });
}

#[test]
fn keyed_neighbor_that_is_slow_to_acknowledge_keeps_its_link_and_is_not_hounded() {
    let mut network = Network::line(2, &keyed(undefended()));
    let flow = network.flow(0, 1, 25, 25 * 25);
    network.run(secs(10));
    network.sent.clear();
    let has_reported = |network: &mut Network| network.sent.iter().any(|sent| sent.from == 1);
    network.run_until(secs(6), ms(10), "a link report", has_reported);
    network.sent.clear();
    network.stall(1, secs(9));
    network.run(secs(16));
    assert_eq!((network.events("link_lost"), network.result(flow).lost()), (vec![], 0));
    let challenges = network.replies_by(0).len();
    assert!((2..=6).contains(&challenges), "{challenges}");
}
