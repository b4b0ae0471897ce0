//! The `[[attacker]]` tables. A `kind` is a set of defaults, which the other keys override.

use std::net::Ipv4Addr;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use super::units::{Share, Time};
use super::{Number, Reader, address};
use crate::attack::{Attack, DataPlane, Duty, Fate, Forgery, Story};

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    BlackHole,
    GrayHole,
    Chain,
    Tamperer,
    Accuser,
    Wary,
    Patient,
    Outsider,
    Spoofer,
    Replayer,
    ArpPoisoner,
    Feeder,
    Dropper,
    Misdirector,
    ReplyReplayer,
    FrameForger,
}

impl Kind {
    /// Whether it aims at the good name or the address of its `victims`, not at their data.
    fn needs_victims(self) -> bool {
        self.is_intruder() || matches!(self, Self::Accuser | Self::Feeder)
    }

    fn is_intruder(self) -> bool {
        matches!(self, Self::Spoofer | Self::Replayer | Self::ArpPoisoner | Self::FrameForger)
    }
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
enum Forge {
    Route,
    Destination,
    Nothing,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    kind: Spanned<Kind>,
    node: Option<Number>,
    #[serde(default)]
    nodes: Vec<Number>,
    insider: Option<bool>,
    forge: Option<Forge>,
    boost: Option<u32>,
    sequence: Option<u32>,
    forge_chance: Option<Share>,
    #[serde(default)]
    heeds_destination_only: bool,
    wary: Option<bool>,
    hellos: Option<bool>,
    chance: Option<Share>,
    #[serde(default)]
    victims: Vec<Number>,
    story: Option<Story>,
    #[serde(default)]
    excuses: bool,
    ramp: Option<Time>,
    on: Option<Time>,
    off: Option<Time>,
}

/// A node and its attack.
#[derive(Clone, Debug)]
pub struct Attacker {
    pub node: usize,
    pub attack: Attack,
    /// Whether it has a valid key in a keyed mesh.
    pub is_insider: bool,
}

pub fn read(reader: &Reader, tables: &[Table]) -> Result<Vec<Attacker>> {
    let mut attackers: Vec<Attacker> = Vec::new();
    for table in tables {
        let numbers: Vec<_> = table.node.iter().chain(&table.nodes).collect();
        let is_chain = *table.kind.get_ref() == Kind::Chain;
        let (fewest, remedy) = match is_chain {
            true => (2, "a chain needs two nodes or more, in order: add `nodes = [4, 5]`"),
            false => (1, "say which node attacks: add `node = 4`"),
        };
        reader.source.require(numbers.len() >= fewest, &table.kind, remedy)?;

        let attack = attack(reader, table)?;
        let kind = *table.kind.get_ref();
        let is_insider = table.insider.unwrap_or(kind != Kind::Outsider && !kind.is_intruder());
        let first = attackers.len();
        for number in numbers {
            let node = reader.node(number)?;
            let is_new = attackers.iter().all(|attacker| attacker.node != node);
            reader.source.require(is_new, number, "this node attacks already; name it once")?;
            attackers.push(Attacker { node, attack: attack.clone(), is_insider });
        }
        if is_chain {
            link_up(&mut attackers[first..], reader.nodes);
        }
    }
    Ok(attackers)
}

fn attack(reader: &Reader, table: &Table) -> Result<Attack> {
    let kind = *table.kind.get_ref();
    let require = |holds, remedy: &str| reader.source.require(holds, &table.kind, remedy);
    let victims = table.victims.iter().map(|node| Ok(address(reader.nodes, reader.node(node)?)));
    let victims: Vec<Ipv4Addr> = victims.collect::<Result<_>>()?;
    require(
        !kind.needs_victims() || !victims.is_empty(),
        "say whom it aims at: add `victims = [2]`",
    )?;

    let duty = table.on.zip(table.off).map(|(on, off)| Duty { on: on.0, off: off.0 });
    let is_timed = table.on.is_some() || table.off.is_some();
    require(
        !is_timed || duty.is_some_and(|duty| duty.on.min(duty.off).as_millis() >= 100),
        "give both `on` and `off`, each of 100ms or more",
    )?;

    let boost = table.boost.unwrap_or(Forgery::default().boost);
    let forge = table.forge.unwrap_or(match kind {
        Kind::Tamperer | Kind::Dropper | Kind::Misdirector | Kind::ReplyReplayer => Forge::Nothing,
        _ if kind.needs_victims() => Forge::Nothing,
        _ => Forge::Route,
    });
    let forgery = (forge != Forge::Nothing).then_some(Forgery {
        boost,
        fixed: table.sequence,
        chance: table.forge_chance.map_or(1.0, |chance| chance.0),
        heeds_destination_only: table.heeds_destination_only,
        pose_as_destination: forge == Forge::Destination,
        wary: table.wary.unwrap_or(kind == Kind::Wary),
    });
    let fate = match kind {
        Kind::Accuser | Kind::Feeder => Fate::Forward,
        Kind::Tamperer => Fate::Alter,
        Kind::Misdirector => Fate::SendToNobody,
        _ => Fate::Drop,
    };
    // A gray hole that is told no other way to choose its packets tosses a coin.
    let tosses = kind == Kind::GrayHole && duty.is_none() && victims.is_empty();
    let chance = table.chance.map_or(if tosses { 0.5 } else { 1.0 }, |chance| chance.0);
    let victims_of = |wanted| if kind == wanted { victims.clone() } else { Vec::new() };
    Ok(Attack {
        forgery,
        hellos: table.hellos,
        tamper: (kind == Kind::Tamperer).then_some(boost),
        accused: [victims_of(Kind::Accuser), victims_of(Kind::Patient)].concat(),
        is_patient: kind == Kind::Patient,
        framed: victims_of(Kind::Feeder),
        spoofed: victims_of(Kind::Spoofer),
        replayed: victims_of(Kind::Replayer),
        poisoned: victims_of(Kind::ArpPoisoner),
        impersonated: victims_of(Kind::FrameForger),
        replays_replies: kind == Kind::ReplyReplayer,
        story: table.story.unwrap_or(Story::Forwarded),
        excuses: table.excuses,
        ramp: table.ramp.map(|ramp| ramp.0),
        data: DataPlane {
            fate,
            chance,
            victims: if kind.needs_victims() || kind == Kind::Patient {
                Vec::new()
            } else {
                victims.clone()
            },
            ..DataPlane::default()
        },
        duty,
        ..Attack::default()
    })
}

/// The first of a chain attracts, each hands the data to the next, and only the last drops.
fn link_up(chain: &mut [Attacker], nodes: usize) {
    let addresses: Vec<_> = chain.iter().map(|member| address(nodes, member.node)).collect();
    for (place, Attacker { attack, .. }) in chain.iter_mut().enumerate() {
        if place > 0 {
            attack.forgery = None;
        }
        if let Some(&next) = addresses.get(place + 1) {
            attack.data.fate = Fate::PassTo(next);
            attack.data.chance = 1.0;
        }
    }
}
