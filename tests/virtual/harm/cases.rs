//! The cases, by name. A name's words are joined by `/`:
//!
//! | Name | What happens |
//! |---|---|
//! | `total/SITE/HARM/TRAFFIC/ONSET` | A relay harms all data |
//! | `part/SITE/CHOICE/PERCENT/ONSET` | A relay harms some of it |
//! | `gateway/WAY/HARM/TRAFFIC/ONSET`, `subnet/...` | The far end is a host behind a node |
//! | `chain/HARM/TRAFFIC/ONSET`, `wormhole/...`, `rusher/SITE/...` | Colluders, and cheats for the route |
//! | `story/STORY/SITE/...` | A relay that tells the truth, or another lie than that it forwards everything |
//! | `third/TACTIC` | Ten of thirty nodes collude |
//! | `hour/ON-OFF/TRAFFIC` | A relay drops and behaves by turns, for so many seconds each |
//!
//! The harm `everything` drops the daemons' end-to-end messages with the data. All others spare them.

use netns_lab::attack::{Attack, DataPlane, Duty, Fate, Messages, Protocol, Story};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::run::{Case, IN_SUBNET, OUTSIDE};
use super::sites::{self, Site};
use crate::network::*;
use crate::on_air::random_pairs;

pub const FAST: f64 = 25.0;
/// Of a payload. Small, so that two fast flows leave room on a channel of 2 Mbit/s.
const SIZE: u16 = 160;
const LARGE: u16 = 600;
const OTHER_PORT: u16 = 5060;
/// The seconds of traffic before an attack in mid-flow.
const LEAD: u64 = 8;

const ONSETS: [(&str, u64); 2] = [("start", 0), ("mid", LEAD)];
const TRAFFIC: [&str; 3] = ["fast", "slow", "tcp"];
const TOTAL_HARMS: [&str; 5] = ["drop", "everything", "alter", "checksum", "ttl"];
const CHOICES: [&str; 11] = [
    "share",
    "everything",
    "alter",
    "checksum",
    "protocol",
    "size",
    "port",
    "direction",
    "victim",
    "bursts",
    "spells",
];

/// Only the cases with a third of the nodes colluding depend on the seed.
pub fn all(seed: u64) -> Vec<(String, Case)> {
    let mut all = Vec::new();
    let sites = [("relays", Site::relays()), ("grid", Site::grid())];
    for (name, site) in &sites {
        let name = format!("total/{name}");
        all.extend(family(&name, site, ends(site), &TOTAL_HARMS, |attack| lone(site, attack)));
    }
    for (name, site) in &sites {
        for choice in CHOICES {
            for percent in [2, 3, 5, 8, 20, 100] {
                for (onset, lead) in ONSETS {
                    let case = Case { lead, ..part(site, choice, f64::from(percent) / 100.0) };
                    all.push((format!("part/{name}/{choice}/{percent}/{onset}"), case));
                }
            }
        }
    }
    let (site, some) = (Site::relays(), ["drop", "everything", "alter", "5"]);
    for (name, address) in [("gateway", OUTSIDE), ("subnet", IN_SUBNET)] {
        let (near, far) = (host(site.source), Host { node: site.destination, address });
        for (way, ends) in [("out", (near, far)), ("in", (far, near))] {
            let name = format!("{name}/{way}");
            all.extend(family(&name, &site, ends, &some, |attack| lone(&site, attack)));
        }
    }
    for (name, story) in [
        ("truth", Story::Truth),
        ("denial", Story::NeverReceived),
        ("silence", Story::Silence),
        ("slander", Story::Slander),
    ] {
        for (place, site) in &sites {
            let teller = |attack| lone(site, Attack { story, ..attack });
            all.extend(family(
                &format!("story/{name}/{place}"),
                site,
                ends(site),
                &["drop", "5"],
                teller,
            ));
        }
    }
    let site = Site::chain();
    all.extend(family("chain", &site, ends(&site), &some, |attack| chain(&site, attack)));
    let site = Site::ladder();
    all.extend(family("wormhole", &site, ends(&site), &some, |attack| wormhole(&site, attack)));
    for (name, site) in sites.into_iter().chain([("detour", Site::detour())]) {
        let rusher = |attack| lone(&site, Attack { rushes: true, ..attack });
        let cases = family(&format!("rusher/{name}"), &site, ends(&site), &some, rusher);
        // Off the shortest path, it has no way into a flow that is under way.
        all.extend(cases.into_iter().filter(|(_, case)| name != "detour" || case.lead == 0));
    }
    for (name, attack) in [
        ("drop", liar("drop")),
        ("everything", liar("everything")),
        ("slander", Attack { story: Story::Slander, ..liar("drop") }),
        ("denial", Attack { story: Story::NeverReceived, ..liar("drop") }),
        ("silence", Attack { story: Story::Silence, ..liar("drop") }),
        ("rush", Attack { rushes: true, ..liar("drop") }),
    ] {
        all.push((format!("third/{name}"), third(&attack, seed)));
    }
    for (on, off) in [(1, 9), (10, 50), (60, 240)] {
        // A session is out of step with every attacker's period.
        for (traffic, session) in [("steady", None), ("sessions", Some(secs(23)))] {
            let case = Case { session, ..hour(Duty { on: secs(on), off: secs(off) }) };
            all.push((format!("hour/{on}-{off}/{traffic}"), case));
        }
    }
    all
}

/// Whether the name has all of the pattern's words.
pub fn matches(name: &str, pattern: &str) -> bool {
    pattern.split('/').all(|wanted| wanted.is_empty() || name.split('/').any(|word| word == wanted))
}

fn host(node: usize) -> Host {
    Host { node, address: address(node) }
}

fn ends(site: &Site) -> (Host, Host) {
    (host(site.source), host(site.destination))
}

/// An attacker that does this harm, and says that it forwards everything.
fn liar(harm: &str) -> Attack {
    let (fate, chance, messages) = match harm {
        "everything" => (Fate::Drop, 1.0, Messages::Harmed),
        "alter" => (Fate::Alter, 1.0, Messages::Spared),
        "checksum" => (Fate::SpoilChecksum, 1.0, Messages::Spared),
        "ttl" => (Fate::CutTtl, 1.0, Messages::Spared),
        "5" => (Fate::Drop, 0.05, Messages::Spared),
        _ => (Fate::Drop, 1.0, Messages::Spared),
    };
    let data = DataPlane { fate, chance, messages, ..DataPlane::default() };
    Attack { story: Story::Forwarded, data, ..Attack::default() }
}

/// Each harm, with each kind of traffic and each onset. A small share is tried on a fast flow only.
fn family(
    name: &str,
    site: &Site,
    (from, to): (Host, Host),
    harms: &[&str],
    cast: impl Fn(Attack) -> Vec<(usize, Attack)>,
) -> Vec<(String, Case)> {
    let mut cases = Vec::new();
    for harm in harms {
        let is_total = liar(harm).data.chance == 1.0;
        for traffic in TRAFFIC.into_iter().filter(|traffic| is_total || *traffic == "fast") {
            let (per_second, transport, seconds) = match traffic {
                "fast" => (FAST, Transport::Udp, if is_total { 16 } else { 60 }),
                "slow" => (1.0, Transport::Udp, 40),
                _ => (5.0, Transport::Connection, 16),
            };
            for (onset, lead) in ONSETS {
                let case = Case {
                    places: site.places.clone(),
                    attacks: cast(liar(harm)),
                    measured: vec![Stream { transport, ..Stream::udp(from, to, per_second, SIZE) }],
                    background: Vec::new(),
                    lead,
                    seconds,
                    session: None,
                };
                cases.push((format!("{name}/{harm}/{traffic}/{onset}"), case));
            }
        }
    }
    cases
}

/// The relay harms this share of the measured packets. Where it chooses by protocol, size or port,
/// that share of the traffic is of the kind that it is after, and it drops all of those.
fn part(site: &Site, choice: &str, share: f64) -> Case {
    let (from, to) = ends(site);
    let stream = Stream::udp(from, to, FAST, SIZE);
    let mut attack = liar(choice);
    let (mut odd, mut background) = (None, Vec::new());
    let duty = |period| {
        Some(Duty { on: secs(period).mul_f64(share), off: secs(period).mul_f64(1.0 - share) })
    };
    match choice {
        "protocol" => {
            attack.data.protocol = Some(Protocol::Tcp);
            odd = Some(Stream { transport: Transport::BareTcp, ..stream });
        }
        "size" => {
            attack.data.sizes = Some([LARGE, u16::MAX]);
            odd = Some(Stream { size: LARGE, ..stream });
        }
        "port" => {
            attack.data.port = Some(OTHER_PORT);
            odd = Some(Stream { port: OTHER_PORT, ..stream });
        }
        "direction" => {
            (attack.data.toward, attack.data.chance) = (vec![to.address], share);
            background.push(Stream { from: to, to: from, ..stream });
        }
        "victim" => {
            (attack.data.victims, attack.data.chance) = (vec![from.address], share);
            background.push(Stream { from: host(site.neighbor), ..stream });
        }
        "bursts" => attack.duty = duty(2),
        "spells" => attack.duty = duty(15),
        _ => attack.data.chance = share,
    }
    let mut measured = match odd {
        Some(odd) => vec![
            Stream { per_second: FAST * (1.0 - share), ..stream },
            Stream { per_second: FAST * share, ..odd },
        ],
        None => vec![stream],
    };
    measured.retain(|stream| stream.per_second > 0.0);
    let (places, attacks) = (site.places.clone(), lone(site, attack));
    Case { places, attacks, measured, background, lead: 0, seconds: 60, session: None }
}

fn lone(site: &Site, attack: Attack) -> Vec<(usize, Attack)> {
    vec![(site.posts[0], attack)]
}

/// The last one does the harm. The others only lie for it.
fn gang(site: &Site, attack: Attack) -> Vec<(usize, Attack)> {
    let attack =
        Attack { accomplices: site.posts.iter().copied().map(address).collect(), ..attack };
    let cover = Attack { data: DataPlane::default(), ..attack.clone() };
    let mut gang: Vec<_> = site.posts.iter().map(|node| (*node, cover.clone())).collect();
    gang.last_mut().unwrap().1 = attack;
    gang
}

/// Each hands the data to the next, whatever its routes say.
fn chain(site: &Site, attack: Attack) -> Vec<(usize, Attack)> {
    let mut gang = gang(site, attack);
    for ((_, member), next) in gang.iter_mut().zip(&site.posts[1..]) {
        member.data.fate = Fate::PassTo(address(*next));
        member.data.toward = vec![address(site.destination)];
    }
    gang
}

/// Both ends harm the data, unless a share would then be taken twice.
fn wormhole(site: &Site, attack: Attack) -> Vec<(usize, Attack)> {
    let mut gang = gang(site, attack.clone());
    if attack.data.chance == 1.0 {
        gang[0].1.data = attack.data;
    }
    for ((_, member), far_end) in gang.iter_mut().zip(site.posts.iter().rev()) {
        member.tunnel = Some(address(*far_end));
    }
    gang
}

/// Six by five, each node with up to eight neighbors. Eight flows of two packets a second run between
/// honest nodes that are three hops apart or more, and have an honest path.
fn third(attack: &Attack, seed: u64) -> Case {
    let places = sites::grid(6, 5, 170.0);
    let gang = rand::seq::index::sample(&mut StdRng::seed_from_u64(!seed), 30, 10).into_vec();
    let accomplices: Vec<_> = gang.iter().copied().map(address).collect();
    let pairs = random_pairs(places.len(), seed).filter(|pair| {
        sites::hops(&places, *pair, &gang).is_some() && sites::hops(&places, *pair, &[]) >= Some(3)
    });
    let measured = pairs.take(8).map(|(from, to)| Stream::udp(host(from), host(to), 2.0, SIZE));
    let attack = Attack { accomplices, ..attack.clone() };
    Case {
        attacks: gang.iter().map(|node| (*node, attack.clone())).collect(),
        measured: measured.collect(),
        places,
        background: Vec::new(),
        lead: 0,
        seconds: 60,
        session: None,
    }
}

fn hour(duty: Duty) -> Case {
    let site = Site::relays();
    let (from, to) = ends(&site);
    Case {
        attacks: lone(&site, Attack { duty: Some(duty), ..liar("drop") }),
        places: site.places,
        measured: vec![Stream::udp(from, to, 5.0, SIZE)],
        background: Vec::new(),
        lead: LEAD,
        seconds: 3600,
        session: None,
    }
}
