//! The paper's Table I in virtual time: fifty nodes at up to 20 m/s. It is a benchmark:
//!
//! `AODV_SEEDS=0..10 cargo test --release --test virtual backbone::mobile -- --ignored --nocapture`

use std::collections::BTreeSet;

use netns_lab::attack::Attack;

use super::*;

const SIZE: usize = 52;
const HOLES: [usize; 2] = [50, 51];

fn table_one(settings: &Settings, seed: u64) -> (Network, Field) {
    let mut network = Network::new(SIZE, settings, seed);
    network.make_seed(0);
    let field = Field::new(&mut network, 1000.0, 0.1..20.0);
    (network, field)
}

fn run_one_second(network: &mut Network, field: &mut Field) {
    field.report_positions(network);
    field.run(network, secs(1));
}

/// The share of the nodes that are members, and the share that are members or beside one.
fn coverage(network: &mut Network, field: &Field) -> [f64; 2] {
    let is_member = |role| !matches!(role, Role::Regular | Role::Seed);
    let members: Vec<usize> =
        (0..SIZE).filter(|&node| is_member(network.backbone(node).role)).collect();
    let covered =
        (0..SIZE).filter(|&node| members.iter().any(|&member| field.are_in_range(node, member)));
    [members.len(), covered.count()].map(|count| count as f64 / SIZE as f64)
}

#[test]
#[ignore = "a benchmark"]
fn moving_mesh_is_covered_and_convicts_its_gray_holes_and_nobody_else() {
    for_seeds(3, |seed| {
        let (mut network, mut field) = table_one(&backbone_only("ledger.quorum = 'convict'"), seed);
        for pair in 0..20 {
            network.flow(1 + 2 * pair, 2 + 2 * pair, 1, 200);
        }
        let samples: Vec<[f64; 2]> = (0..150)
            .map(|_| {
                run_one_second(&mut network, &mut field);
                coverage(&mut network, &field)
            })
            .collect();
        let [share, coverage] =
            [0, 1].map(|part| samples[75..].iter().map(|sample| sample[part]).sum::<f64>() / 75.0);
        let wronged = network.suspected();
        let heads =
            network.activity.iter().filter(|(.., activity)| activity.detail == "backbone").count();

        let mut attack = Attack::black_hole(30);
        attack.data.chance = 0.9;
        HOLES.iter().for_each(|hole| network.subvert(*hole, attack.clone()));
        network.sent.clear();
        (0..20).for_each(|_| run_one_second(&mut network, &mut field));
        let times = HOLES.map(|hole| {
            let replies = network.replies_by(hole);
            let forged = replies.iter().find(|(_, reply)| reply.destination != address(hole))?.0.at;
            let verdicts: Vec<_> = network
                .events("blacklisted")
                .into_iter()
                .filter(|(.., node)| *node == hole)
                .collect();
            Some((verdicts.first()?.0 - forged, verdicts.last()?.0 - forged, verdicts.len()))
        });
        println!(
            "seed {seed}: {share:.3} members cover {coverage:.3}; {heads} heads; wrongly suspected {wronged:?}; (first verdict, last, judges) {times:.2?}"
        );
        assert_eq!(network.convicted(), HOLES, "seed {seed}");
    });
}

#[test]
#[ignore = "a benchmark"]
fn half_of_a_moving_mesh_attacks_from_the_start_and_gets_no_seat() {
    for_seeds(3, |seed| {
        let (mut network, mut field) = table_one(&backbone_only(""), seed);
        for node in SIZE / 2..SIZE {
            let mut attack = Attack::black_hole(30);
            attack.data.chance = if node % 3 == 2 { 1.0 } else { 0.5 };
            attack.forgery.take_if(|_| node % 3 == 1);
            network.subvert(node, attack);
        }
        for pair in 0..12 {
            network.flow(1 + 2 * pair, 2 + 2 * pair, 4, 300);
        }
        (0..75).for_each(|_| run_one_second(&mut network, &mut field));
        let seated: BTreeSet<usize> =
            network.events("role").iter().map(|(_, node, _)| *node).collect();
        let convicted = network.convicted();
        println!("seed {seed}: seated {seated:?}; convicted {convicted:?}");
        assert!(seated.len() > 1 && seated.iter().all(|node| *node < SIZE / 2), "seed {seed}");
        assert!(convicted.iter().all(|node| *node >= SIZE / 2), "seed {seed}");
    });
}
