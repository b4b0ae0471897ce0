//! The paper's Table I in virtual time: fifty nodes at up to 20 m/s. It is a benchmark:
//!
//! `AODV_SEEDS=0..10 cargo test --release --test virtual backbone::mobile -- --ignored --nocapture`

use std::collections::BTreeSet;

use aodvd::daemon::node::Input;
use aodvd::defense::Readings;
use aodvd::wire::Position;
use netns_lab::attack::Attack;
use rand::RngExt;

use super::*;

const SIZE: usize = 52;
const HOLES: [usize; 2] = [50, 51];
const RANGE_M: f64 = 250.0;
const METRES_PER_DEGREE: f64 = 111_195.0;
const STEPS_A_SECOND: u64 = 5;

struct Walker {
    at: [f64; 2],
    goal: [f64; 2],
    speed: f64,
}

struct Field {
    network: Network,
    walkers: Vec<Walker>,
    links: BTreeSet<(usize, usize)>,
}

fn distance(one: [f64; 2], other: [f64; 2]) -> f64 {
    (one[0] - other[0]).hypot(one[1] - other[1])
}

impl Field {
    fn new(mut network: Network) -> Self {
        let mut place = |_| [(); 2].map(|()| network.random.random_range(0.0..1000.0));
        let walkers =
            (0..SIZE).map(&mut place).map(|at| Walker { at, goal: at, speed: 1.0 }).collect();
        Self { network, walkers, links: BTreeSet::new() }
    }

    fn run_one_second(&mut self) {
        for (node, Walker { at, speed, .. }) in self.walkers.iter().enumerate() {
            let position =
                Position::from_degrees(at[1] / METRES_PER_DEGREE, at[0] / METRES_PER_DEGREE);
            self.network
                .input(node, Input::Sense(Readings { position, speed: Some(*speed), power: 100 }));
        }
        for _ in 0..STEPS_A_SECOND {
            self.walk();
            self.network.run(ms(1000 / STEPS_A_SECOND));
        }
    }

    fn walk(&mut self) {
        let random = &mut self.network.random;
        for walker in &mut self.walkers {
            let share = walker.speed / STEPS_A_SECOND as f64 / distance(walker.at, walker.goal);
            if share >= 1.0 {
                walker.goal = [(); 2].map(|()| random.random_range(0.0..1000.0));
                walker.speed = random.random_range(0.1..20.0);
            } else {
                walker.at = [0, 1]
                    .map(|axis| walker.at[axis] + share * (walker.goal[axis] - walker.at[axis]));
            }
        }
        let pairs = (0..SIZE).flat_map(|one| (0..one).map(move |other| (one, other)));
        let links = pairs
            .filter(|&(one, other)| {
                distance(self.walkers[one].at, self.walkers[other].at) <= RANGE_M
            })
            .collect();
        self.links.difference(&links).for_each(|&(one, other)| self.network.cut(one, other));
        links
            .difference(&self.links)
            .for_each(|&(one, other)| self.network.link(one, other, Link::default()));
        self.links = links;
    }

    /// The share of the nodes that are members, and the share that are members or beside one.
    fn coverage(&mut self) -> [f64; 2] {
        let is_member = |role| !matches!(role, Role::Regular | Role::Seed);
        let members: Vec<usize> =
            (0..SIZE).filter(|&node| is_member(self.network.backbone(node).role)).collect();
        let is_beside = |one: usize, other: usize| {
            one == other || self.links.contains(&(one.max(other), one.min(other)))
        };
        let covered =
            (0..SIZE).filter(|&node| members.iter().any(|&member| is_beside(node, member)));
        [members.len(), covered.count()].map(|count| count as f64 / SIZE as f64)
    }
}

#[test]
#[ignore = "a benchmark"]
fn moving_mesh_is_covered_and_convicts_its_gray_holes_and_nobody_else() {
    for_seeds(3, |seed| {
        let mut field =
            Field::new(Network::new(SIZE, &backbone_only("ledger.quorum = 'convict'"), seed));
        field.network.make_seed(0);
        for pair in 0..20 {
            field.network.flow(1 + 2 * pair, 2 + 2 * pair, 1, 200);
        }
        let samples: Vec<[f64; 2]> = (0..150)
            .map(|_| {
                field.run_one_second();
                field.coverage()
            })
            .collect();
        let [share, coverage] =
            [0, 1].map(|part| samples[75..].iter().map(|sample| sample[part]).sum::<f64>() / 75.0);
        let wronged = field.network.suspected();
        let heads = field
            .network
            .activity
            .iter()
            .filter(|(.., activity)| activity.detail == "backbone")
            .count();

        let mut attack = Attack::black_hole(30);
        attack.data.chance = 0.9;
        HOLES.iter().for_each(|hole| field.network.subvert(*hole, attack.clone()));
        field.network.sent.clear();
        (0..20).for_each(|_| field.run_one_second());
        let network = &field.network;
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
        let mut field = Field::new(Network::new(SIZE, &backbone_only(""), seed));
        field.network.make_seed(0);
        for node in SIZE / 2..SIZE {
            let mut attack = Attack::black_hole(30);
            attack.data.chance = if node % 3 == 2 { 1.0 } else { 0.5 };
            attack.forgery.take_if(|_| node % 3 == 1);
            field.network.subvert(node, attack);
        }
        for pair in 0..12 {
            field.network.flow(1 + 2 * pair, 2 + 2 * pair, 4, 300);
        }
        (0..75).for_each(|_| field.run_one_second());
        let seated: BTreeSet<usize> =
            field.network.events("role").iter().map(|(_, node, _)| *node).collect();
        let convicted = field.network.convicted();
        println!("seed {seed}: seated {seated:?}; convicted {convicted:?}");
        assert!(seated.len() > 1 && seated.iter().all(|node| *node < SIZE / 2), "seed {seed}");
        assert!(convicted.iter().all(|node| *node >= SIZE / 2), "seed {seed}");
    });
}
