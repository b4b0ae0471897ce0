//! `watchdog` and `audit` against nodes that drop the data.

use std::time::Duration;

use aodvd::node::Settings;
use aodvd::support::Instant;
use netns_lab::attack::{Attack, DataPlane, Fate, Forgery, Story};

use crate::network::*;

const SOURCE: usize = 0;
const BEFORE: usize = 1;
const DROPPER: usize = 2;
const DESTINATION: usize = 4;

/// The short way leads through the dropper. The long way branches off at the node before it.
const TWO_PATHS: &[&[usize]] = &[&[0, 1, 2, 3, 4], &[1, 5, 6, 7, 8, 4]];
/// The dropper has two neighbors on each side, so avoiding one of its links is not enough.
const FOUR_NEIGHBORS: &[&[usize]] = &[&[0, 1, 2, 3, 4], &[0, 5, 2, 6, 4], &[0, 7, 8, 9, 10, 11, 4]];

const BLIND: f64 = 1.0;

struct Run {
    network: Network,
    flow: FlowId,
}

impl Run {
    /// 25 packets a second for `seconds`, with attackers from the first packet on.
    fn new(
        paths: &[&[usize]],
        settings: &Settings,
        overhearing_loss: f64,
        attacks: &[(usize, Attack)],
        seconds: u64,
        seed: u64,
    ) -> Self {
        let mut network = Network::with_paths(paths, settings, seed);
        network.set_every_link(Link { overhearing_loss, ..Link::default() });
        attacks.iter().for_each(|(node, attack)| network.subvert(*node, attack.clone()));
        let flow = network.flow(SOURCE, DESTINATION, 25, 25 * seconds as usize);
        network.run(secs(seconds + 1));
        Self { network, flow }
    }

    fn against(attack: Attack, settings: &Settings, seconds: u64, seed: u64) -> Self {
        Self::new(TWO_PATHS, settings, 0.0, &[(DROPPER, attack)], seconds, seed)
    }

    fn delivery_after(&self, elapsed: Duration) -> f64 {
        self.network.result(self.flow).delivery_during(Instant::ORIGIN + elapsed..Instant::NEVER)
    }

    fn time_of(&self, event: &str) -> Option<Duration> {
        let mut events = self.network.events(event).into_iter();
        let first = events.find(|(_, judge, named)| (*judge, *named) == (BEFORE, DROPPER));
        first.map(|(at, ..)| at - Instant::ORIGIN)
    }

    #[track_caller]
    fn assert_restored(&self, within: u64, attackers: &[usize], case: &str) {
        let delivery = self.delivery_after(secs(within));
        let was_attacked = self.network.harmed > 0 || !self.story().is_empty();
        assert!(was_attacked && delivery >= 0.95, "{case}: {delivery}\n{}", self.story());
        let convicted = self.network.convicted();
        assert!(convicted.iter().all(|node| attackers.contains(node)), "{case}\n{}", self.story());
    }

    fn story(&self) -> String {
        let findings =
            self.network.activity.iter().filter(|(.., activity)| activity.detector.is_some());
        findings
            .map(|(at, node, found)| {
                format!(
                    "{at:?} {}: {} {}: {}\n",
                    address(*node),
                    found.event,
                    found.address,
                    found.detail
                )
            })
            .collect()
    }
}

fn in_both_modes(seeds: u64, test: impl Fn(&Settings, u64, &str)) {
    for (settings, mode) in both_modes(Settings::default()).iter().zip(["open", "keyed"]) {
        for_seeds(seeds, |seed| test(settings, seed, &format!("{mode}, seed {seed}")));
    }
}

#[test]
fn dropper_is_blacklisted_by_the_node_before_it_whether_or_not_it_answers_questions() {
    in_both_modes(1, |settings, seed, case| {
        for (chance, limit) in [(1.0, 3), (0.5, 15), (0.25, 15)] {
            for corrupt in [Network::subvert, Network::corrupt] {
                let mut network = Network::with_paths(TWO_PATHS, settings, seed);
                corrupt(&mut network, DROPPER, Attack::dropper(chance));
                let flow = network.flow(SOURCE, DESTINATION, 25, 25 * (limit + 2));
                network.run(secs(limit as u64 + 3));
                let run = Run { network, flow };
                let case = format!("{chance}, {case}\n{}", run.story());
                let caught = run.time_of("blacklisted").filter(|at| *at <= secs(limit as u64));
                assert!(run.delivery_after(caught.expect(&case)) >= 0.98, "{case}");
                assert_eq!(run.network.convicted(), [DROPPER], "{case}");
            }
        }
    });
}

#[test]
fn traffic_leaves_a_total_dropper_within_ten_packets_and_the_swallowed_ones_are_counted() {
    for_seeds(3, |seed| {
        let settings = defenses("watchdog.trial_rounds = 0");
        let mut run = Run::against(Attack::dropper(1.0), &settings, 3, seed);
        let neighbors = run.network.describe(BEFORE).neighbors;
        let dropper = neighbors.iter().find(|known| known.address == address(DROPPER)).unwrap();
        let (lost, counted) = (run.network.result(run.flow).lost(), dropper.dropcount);
        // Those that waited for the first route all leave at once.
        let waited = run
            .network
            .result(run.flow)
            .packets
            .iter()
            .filter(|(sent, _)| *sent < run.network.events("search_succeeded")[0].0)
            .count();
        assert!(lost <= 10 + waited && counted >= 5, "lost {lost}, counted {counted}");
        assert_eq!((dropper.overheard, dropper.mtv), (0, Some(0.0)));
        assert_eq!(run.network.convicted(), [0; 0]);
    });
}

#[test]
fn watchdog_alone_and_audit_alone_each_restore_delivery_and_no_defense_does_not() {
    for chance in [1.0, 0.5, 0.25] {
        for defense in ["watchdog", "audit"] {
            for_seeds(1, |seed| {
                let settings = defenses(&format!("enabled = ['{defense}']"));
                let run = Run::against(Attack::dropper(chance), &settings, 18, seed);
                run.assert_restored(12, &[DROPPER], &format!("{defense}, {chance}, seed {seed}"));
            });
        }
        let run = Run::against(Attack::dropper(chance), &undefended(), 10, 1);
        assert!(run.delivery_after(secs(2)) < 1.1 - chance);
    }
}

#[test]
fn delivery_returns_against_every_disguise() {
    let with =
        |fate| Attack { data: DataPlane { fate, ..DataPlane::default() }, ..Attack::default() };
    let wary = Some(Forgery { wary: true, ..Forgery::default() });
    let members: Vec<_> = (0..9).map(address).collect();
    let disguises = [
        ("wary", Attack { forgery: wary, members, ..Attack::dropper(1.0) }, 8),
        ("replayed replies", Attack { replays_replies: true, ..Attack::dropper(1.0) }, 8),
        ("slow ramp", Attack { ramp: Some(secs(30)), ..Attack::dropper(0.5) }, 22),
        ("RERRs", Attack { excuses: true, ..Attack::dropper(1.0) }, 10),
        ("RERRs for half", Attack { excuses: true, ..Attack::dropper(0.5) }, 10),
        ("false receipts", Attack { story: Story::Forwarded, ..Attack::dropper(1.0) }, 3),
        ("to nobody", with(Fate::SendToNobody), 8),
        ("altered", with(Fate::Alter), 3),
    ];
    in_both_modes(1, |settings, seed, case| {
        for (name, attack, within) in &disguises {
            let run = Run::against(attack.clone(), settings, within + 5, seed);
            run.assert_restored(*within, &[DROPPER], &format!("{name}, {case}"));
        }
    });
}

#[test]
fn watchdog_alone_notices_forwards_that_are_altered_or_sent_to_nobody() {
    for (fate, finding) in [(Fate::Alter, "blacklisted"), (Fate::SendToNobody, "suspected")] {
        let attack =
            Attack { data: DataPlane { fate, ..DataPlane::default() }, ..Attack::default() };
        let run = Run::against(attack, &defenses("enabled = ['watchdog', 'integrity']"), 8, 1);
        run.assert_restored(5, &[DROPPER], &format!("{fate:?}"));
        assert!(run.time_of(finding).is_some(), "{}", run.story());
        let by_integrity = run
            .network
            .activity
            .iter()
            .any(|(.., found)| found.detector.as_deref() == Some("integrity"));
        assert_eq!(by_integrity, fate == Fate::Alter, "{}", run.story());
    }
}

#[test]
fn one_victim_among_many_flows_is_noticed_also_by_a_bystander() {
    const BYSTANDER: usize = 9;
    let paths = [TWO_PATHS, &[&[1, BYSTANDER, 2], &[10, 1], &[11, 1]]].concat();
    let mut network = Network::with_paths(&paths, &defenses("enabled = ['watchdog']"), 1);
    let mut attack = Attack::dropper(1.0);
    attack.data.victims = vec![address(SOURCE)];
    network.subvert(DROPPER, attack);
    for source in [10, 11] {
        network.flow(source, DESTINATION, 100, 800);
    }
    network.run(secs(2));
    let flow = network.flow(SOURCE, DESTINATION, 5, 30);
    network.run(secs(1));
    let neighbors = network.describe(BYSTANDER).neighbors;
    let seen = neighbors.iter().find(|known| known.address == address(DROPPER)).unwrap();
    assert!(seen.overheard > 200 && seen.forwarded > seen.overheard, "{seen:?}");
    network.run(secs(6));
    assert_eq!(network.convicted(), [DROPPER]);
    assert!(network.result(flow).lost() <= 10);
}

/// Each member hands the data to the next, so that only the last one's accomplice sees it drop.
fn chain(length: usize, story: Story) -> Vec<(usize, Attack)> {
    let members = &[2, 3, 9][..length];
    let attack = |place: usize| {
        let fate = members.get(place + 1).map_or(Fate::Drop, |next| Fate::PassTo(address(*next)));
        Attack {
            story,
            accomplices: members.iter().copied().map(address).collect(),
            data: DataPlane { fate, ..DataPlane::default() },
            ..Attack::default()
        }
    };
    members.iter().enumerate().map(|(place, node)| (*node, attack(place))).collect()
}

#[test]
fn delivery_returns_against_chains_of_two_and_three_whatever_they_say() {
    let paths: &[&[usize]] = &[&[0, 1, 2, 3, 9, 4], &[1, 5, 6, 7, 8, 10, 4]];
    in_both_modes(1, |settings, seed, case| {
        for (length, story) in [(2, Story::Forwarded), (3, Story::Truth), (3, Story::Silence)] {
            let mut attacks = chain(length, story);
            let run = Run::new(paths, settings, 0.0, &attacks, 20, seed);
            let members: Vec<_> = attacks.drain(..).map(|(node, _)| node).collect();
            run.assert_restored(15, &members, &format!("{length}, {story:?}, {case}"));
        }
    });
}

#[test]
fn blind_radios_route_around_a_dropper_whatever_it_says_and_blacklist_nobody() {
    use Story::*;
    in_both_modes(1, |settings, seed, case| {
        let stories = [
            (Truth, 1.0),
            (Truth, 0.25),
            (Forwarded, 1.0),
            (Forwarded, 0.5),
            (NeverReceived, 0.5),
            (Silence, 1.0),
            (Delay, 0.5),
        ];
        for (story, chance) in stories {
            let attacks = [(DROPPER, Attack { story, ..Attack::dropper(chance) })];
            let mut run = Run::new(FOUR_NEIGHBORS, settings, BLIND, &attacks, 19, seed);
            run.assert_restored(15, &[], &format!("{story:?}, {chance}, {case}"));
            assert!(!run.network.describe(BEFORE).status.overhearing);
        }
    });
}

#[test]
fn dropper_that_feigns_a_queue_or_sits_behind_a_lossy_link_is_left_all_the_same() {
    let links = [Link { delay: ms(60), ..Link::default() }, Link { loss: 0.2, ..Link::default() }];
    in_both_modes(1, |settings, seed, case| {
        for (link, overhearing_loss) in
            links.into_iter().flat_map(|link| [(link, 0.0), (link, BLIND)])
        {
            let mut network = Network::with_paths(TWO_PATHS, settings, seed);
            network.set_every_link(Link { overhearing_loss, ..Link::default() });
            network.subvert(DROPPER, Attack { story: Story::Forwarded, ..Attack::dropper(0.5) });
            let flow = network.flow(SOURCE, DESTINATION, 25, 25 * 28);
            network.run(ms(200));
            network.link_one_way(DROPPER, BEFORE, Link { overhearing_loss, ..link });
            network.run(secs(29));
            Run { network, flow }.assert_restored(20, &[DROPPER], &format!("{link:?}, {case}"));
        }
    });
}

#[test]
fn light_dropper_with_an_excuse_is_left_in_the_end() {
    in_both_modes(1, |settings, seed, case| {
        let attack = Attack { story: Story::Forwarded, ..Attack::dropper(0.2) };
        let mut network = Network::with_paths(TWO_PATHS, settings, seed);
        network.set_every_link(Link { overhearing_loss: BLIND, ..Link::default() });
        network.subvert(DROPPER, attack);
        let flow = network.flow(SOURCE, DESTINATION, 25, 25 * 35);
        network.run(ms(200));
        let slow = Link { overhearing_loss: BLIND, delay: ms(80), ..Link::default() };
        network.link_one_way(DROPPER, BEFORE, slow);
        network.run(secs(36));
        assert_eq!(network.suspected(), [0; 0], "{case}");
        assert!(!network.events("bypassed").is_empty(), "{case}");
        Run { network, flow }.assert_restored(25, &[], case);
    });
}

#[test]
fn walk_takes_a_number_of_messages_that_is_linear_in_the_length_of_the_route() {
    let messages = |length: usize| {
        let mut network = Network::line(length, &defenses("enabled = ['audit']"));
        network.subvert(length - 2, Attack::dropper(0.5));
        network.flow(0, length - 1, 25, 1000);
        while network.suspected().is_empty() {
            assert!(network.now < Instant::ORIGIN + secs(30), "not found on a line of {length}");
            network.run(ms(100));
        }
        assert_eq!(network.suspected(), [length - 2]);
        let rounds = network
            .sent
            .iter()
            .filter(|sent| sent.from == 0 && sent.to.is_some() && is_walk(sent))
            .count();
        network.sent.iter().filter(|sent| is_walk(sent)).count() as f64 / rounds as f64
    };
    fn is_walk(sent: &Sent) -> bool {
        use aodvd::wire::audit::{Monitor, Query};
        sent.message.open::<Monitor>().is_some() || sent.message.open::<Query>().is_some()
    }
    for length in [4, 8, 12] {
        assert!(messages(length) <= 2.0 * (length - 1) as f64, "{length} nodes");
    }
}

/// `cargo test --release --test virtual benchmark -- --ignored --nocapture`
#[test]
#[ignore = "a benchmark"]
fn benchmark_detection_time_by_drop_rate_and_overhearing_loss() {
    const SEEDS: u64 = 10;
    const SECONDS: u64 = 30;
    let median = |mut times: Vec<Duration>| {
        times.sort();
        match times.len() {
            0 => "never".to_owned(),
            count => format!("{:.1} s ({count})", times[count / 2].as_secs_f64()),
        }
    };
    println!(
        "Median time until traffic has left / until blacklisted (runs of {SEEDS}, within {SECONDS} s)"
    );
    println!(
        "| Dropped | No overhearing loss | 10% | 30% | 50% | Blind |\n|---|---|---|---|---|---|"
    );
    for percent in [100, 50, 25, 15, 10, 5, 2] {
        print!("| {percent}% |");
        for loss in [0.0, 0.1, 0.3, 0.5, BLIND] {
            let (mut left, mut blacklisted) = (Vec::new(), Vec::new());
            for seed in 0..SEEDS {
                let attacks = [(DROPPER, Attack::dropper(f64::from(percent) / 100.0))];
                let run = Run::new(TWO_PATHS, &Settings::default(), loss, &attacks, SECONDS, seed);
                assert!(run.network.convicted().iter().all(|node| *node == DROPPER));
                let packets = &run.network.result(run.flow).packets;
                let last_loss = packets.iter().rfind(|(_, arrival)| arrival.is_none());
                if !run.network.path(SOURCE, DESTINATION).contains(&DROPPER) {
                    left.push(
                        last_loss.map_or(Duration::ZERO, |(sent, _)| *sent - Instant::ORIGIN),
                    );
                }
                blacklisted.extend(run.time_of("blacklisted"));
            }
            print!(" {} / {} |", median(left), median(blacklisted));
        }
        println!();
    }
}
