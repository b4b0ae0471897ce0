//! The hardships of a radio, each as a function from a set-up to its figures.

use netns_lab::attack::{Attack, Story};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::figures::{Figure, Figures};
use super::run::{Run, Setup, kilobits_per_second};
use crate::network::*;

type Pair = (usize, usize);

/// A layout, and who sends to whom on it.
#[derive(Clone)]
pub struct Site {
    pub layout: Layout,
    pub pairs: Vec<Pair>,
}

pub fn chain() -> Site {
    Site { layout: Layout::grid(5, 1, 200.0, None), pairs: vec![(0, 4), (4, 0)] }
}

/// Each node hears the next but one a third of the time.
pub fn fading_chain() -> Site {
    Site { layout: Layout::grid(5, 1, 130.0, Some(2)), ..chain() }
}

pub fn grid() -> Site {
    Site { layout: Layout::grid(4, 4, 200.0, None), pairs: vec![(0, 15), (3, 12), (13, 1)] }
}

/// A frame reaches the next node four times in five, and crosses a diagonal once in six.
pub fn fading_grid() -> Site {
    Site { layout: Layout::grid(4, 4, 200.0, Some(2)), ..grid() }
}

/// Ten datagrams a second between each pair.
pub fn udp(setup: &Setup, site: Site) -> Figures {
    let mut run = Run::new(setup, site.layout);
    run.send(&site.pairs, 10.0, 0..30);
    run.finish(30)
}

/// One transfer between the first pair.
pub fn tcp(setup: &Setup, site: Site) -> Figures {
    const SECONDS: u64 = 20;
    let (mut run, (source, destination)) = (Run::new(setup, site.layout), site.pairs[0]);
    run.pairs.insert((source, destination), run.start);
    run.advance_to(0);
    let transfer = run.network.transfer(source, destination, secs(SECONDS));
    run.advance_to(SECONDS);
    let goodput = kilobits_per_second(run.network.transferred(transfer), secs(SECONDS));
    run.finish(SECONDS).with(Figure::Goodput, goodput)
}

/// Ten seconds each at a half, one, four times and a half of the capacity.
pub fn overload(setup: &Setup, site: Site) -> Figures {
    let capacity = capacity(setup.standard, &site);
    let mut run = Run::new(setup, site.layout);
    for (from, load) in [(0, 0.5), (10, 1.0), (20, 4.0), (30, 0.5)] {
        run.send(&site.pairs, load * capacity, from..from + 10);
    }
    let figures = run.finish(40);
    let [light, full, overloaded] = [0, 10, 20].map(|from| run.goodput(from..from + 10));
    let is_poor = |second: &u64| run.delivery(run.at(*second)..run.at(second + 1)) < 90.0;
    let recovery = match (30..40).rfind(is_poor) {
        None => 0.0,
        Some(39) => f64::INFINITY,
        Some(second) => (second - 29) as f64,
    };
    figures
        .with(Figure::Goodput, overloaded)
        .with(Figure::Held, 100.0 * overloaded / light.max(full).max(overloaded))
        .with(Figure::Recovery, recovery)
}

/// The most datagrams a second for each pair, to within a fifth, of which static routes deliver 95%.
fn capacity(standard: Standard, site: &Site) -> f64 {
    let is_borne = |per_second: &f64| {
        let mut run = Run::new(&Setup::static_routes(standard, 0), site.layout.clone());
        run.send(&site.pairs, *per_second, 0..6);
        run.finish(6)[Figure::Delivery] >= 95.0
    };
    let rates = std::iter::successors(Some(8.0), |rate| Some(rate * 1.2));
    rates.take_while(is_borne).last().expect("static routes bear a light load")
}

/// Random waypoints at 1 to 20 m/s, 50 nodes to the square kilometre, and 20 flows of 1.25
/// datagrams a second, which start within ten seconds.
pub fn moving(setup: &Setup, size: usize) -> Figures {
    let mut run = Run::new(setup, Layout::grid(size, 1, 1000.0, None));
    let side_m = 1000.0 * (size as f64 / 50.0).sqrt();
    run.field = Some(Field::new(&mut run.network, side_m, 1.0..20.0).seeded(setup.seed));
    for (index, pair) in (0..20).zip(random_pairs(size, setup.seed)) {
        run.send(&[pair], 1.25, index / 2..60);
    }
    run.finish(60)
}

/// Fifty datagrams a second over three hops, whose middle one goes silent after ten seconds.
pub fn silent_cut(setup: &Setup) -> Figures {
    const PAIR: Pair = (0, 5);
    let mut run = Run::new(setup, Layout::grid(3, 2, 200.0, None));
    run.send(&[PAIR], 50.0, 0..20);
    run.advance_to(10);
    let has_path = |network: &mut Network| network.path(PAIR.0, PAIR.1).last() == Some(&PAIR.1);
    run.network.run_until(secs(5), ms(10), "a path to cut", has_path);
    let (path, cut_at) = (run.network.path(PAIR.0, PAIR.1), run.network.now);
    run.network.cut(path[1], path[2]);
    run.renew_static_routes();
    let figures = run.finish(20);
    let arrivals = run.packets().filter_map(|(_, arrival)| arrival).filter(|at| *at > cut_at);
    let mut times: Vec<_> = arrivals.chain([cut_at, run.at(20)]).collect();
    times.sort();
    let outage = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
    figures.with(Figure::Outage, outage.as_secs_f64()).with(Figure::Lost, run.lost_since(run.at(9)))
}

pub fn black_hole(setup: &Setup) -> Figures {
    attacked(setup, Attack::black_hole(30))
}

pub fn dropper(setup: &Setup) -> Figures {
    attacked(setup, Attack::dropper(0.5))
}

/// Twenty datagrams a second along a row of the grid. The second relay of that one shortest path
/// attacks, and claims to forward. With static routes nobody attacks.
pub fn attacked(setup: &Setup, attack: Attack) -> Figures {
    const ATTACKER: usize = 6;
    let mut run = Run::new(setup, grid().layout);
    if setup.settings.is_some() {
        run.network.subvert(ATTACKER, Attack { story: Story::Forwarded, ..attack });
    }
    run.send(&[(4, 7)], 20.0, 0..30);
    let figures = run.finish(30);
    let mut verdicts = run.network.events("blacklisted").into_iter();
    let caught = verdicts.find(|(_, judge, named)| *named == ATTACKER && *judge != ATTACKER);
    figures
        .with(
            Figure::Caught,
            caught.map_or(f64::INFINITY, |(at, ..)| (at - run.start).as_secs_f64()),
        )
        .with(Figure::Restored, run.delivery(run.at(10)..run.at(30)))
        .with(Figure::Lost, run.lost_since(run.start))
        .with(Figure::Harmed, run.network.harmed as f64)
}

/// Light flows between up to eight pairs, with distinct sources, that have a sound path of two hops or
/// more.
pub fn community(setup: &Setup, layout: Layout) -> Figures {
    let survey = Run::new(&setup.reference(), layout.clone()).network;
    let mut pairs: Vec<Pair> = Vec::new();
    for (from, to) in random_pairs(layout.size(), setup.seed).take(2000) {
        let path = survey.path(from, to);
        let is_sound = path.len() > 2 && path.windows(2).all(|link| survey.cost(link) < 3.0);
        if is_sound && pairs.len() < 8 && pairs.iter().all(|(source, _)| *source != from) {
            pairs.push((from, to));
        }
    }
    let mut run = Run::new(setup, layout);
    // At 2 Mbit/s, ten a second would fill the channel.
    run.send(&pairs, if setup.standard == Standard::B { 2.0 } else { 10.0 }, 0..30);
    run.finish(30)
}

/// From a generator of their own, so that the daemon and static routes get the same.
pub fn random_pairs(size: usize, seed: u64) -> impl Iterator<Item = Pair> {
    let mut random = StdRng::seed_from_u64(seed);
    std::iter::repeat_with(move || {
        let one = random.random_range(0..size);
        (one, (one + random.random_range(1..size)) % size)
    })
}
