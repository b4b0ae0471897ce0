//! The `[[attacker]]` tables. A `kind` is a set of defaults, which the other keys override.

use std::net::Ipv4Addr;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use super::units::{Share, Time};
use super::{Number, Reader, address};
use crate::attack::{Attack, DataPlane, Duty, Fate, Forgery, Messages, Protocol, Story};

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
    Wormhole,
    Rusher,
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

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Harm {
    Drop,
    Alter,
    Checksum,
    Ttl,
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
    #[serde(default)]
    toward: Vec<Number>,
    harm: Option<Harm>,
    protocol: Option<Protocol>,
    sizes: Option<Spanned<Vec<u16>>>,
    port: Option<u16>,
    #[serde(default)]
    messages: Messages,
    rushes: Option<bool>,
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
        let kind = *table.kind.get_ref();
        let (fits, remedy) = match (kind, numbers.len()) {
            (Kind::Chain, count) => {
                (count >= 2, "a chain needs two nodes or more, in order: add `nodes = [4, 5]`")
            }
            (Kind::Wormhole, count) => {
                (count == 2, "a wormhole has two ends: give `nodes = [4, 9]`")
            }
            (_, count) => (count >= 1, "say which node attacks: add `node = 4`"),
        };
        reader.source.require(fits, &table.kind, remedy)?;

        let attack = attack(reader, table)?;
        let is_insider = table.insider.unwrap_or(kind != Kind::Outsider && !kind.is_intruder());
        let first = attackers.len();
        for number in numbers {
            let node = reader.node(number)?;
            let is_new = attackers.iter().all(|attacker| attacker.node != node);
            reader.source.require(is_new, number, "this node attacks already; name it once")?;
            attackers.push(Attacker { node, attack: attack.clone(), is_insider });
        }
        match (kind, &mut attackers[first..]) {
            (Kind::Chain, chain) => link_up(chain, reader.nodes),
            (Kind::Wormhole, [one, other]) => {
                one.attack.tunnel = Some(address(reader.nodes, other.node));
                other.attack.tunnel = Some(address(reader.nodes, one.node));
                // Or a share would be taken twice.
                other.attack.data = DataPlane::default();
            }
            _ => {}
        }
    }
    Ok(attackers)
}

fn attack(reader: &Reader, table: &Table) -> Result<Attack> {
    let kind = *table.kind.get_ref();
    let require = |holds, remedy: &str| reader.source.require(holds, &table.kind, remedy);
    let addresses = |nodes: &[Number]| -> Result<Vec<Ipv4Addr>> {
        nodes.iter().map(|node| Ok(address(reader.nodes, reader.node(node)?))).collect()
    };
    let victims = addresses(&table.victims)?;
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
        Kind::Wormhole | Kind::Rusher => Forge::Nothing,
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
    let fate = match (table.harm, kind) {
        (Some(Harm::Alter), _) | (None, Kind::Tamperer) => Fate::Alter,
        (Some(Harm::Checksum), _) => Fate::SpoilChecksum,
        (Some(Harm::Ttl), _) => Fate::CutTtl,
        (None, Kind::Accuser | Kind::Feeder) => Fate::Forward,
        (None, Kind::Misdirector) => Fate::SendToNobody,
        (Some(Harm::Drop) | None, _) => Fate::Drop,
    };
    let sizes = table.sizes.as_ref().map(|sizes| match sizes.get_ref()[..] {
        [least, most] if least <= most => Ok([least, most]),
        _ => Err(reader.source.error(sizes, "write `sizes` as [least, most], in bytes")),
    });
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
        rushes: table.rushes.unwrap_or(kind == Kind::Rusher),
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
            toward: addresses(&table.toward)?,
            protocol: table.protocol,
            sizes: sizes.transpose()?,
            port: table.port,
            messages: table.messages,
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
