//! The `[[event]]` tables.

use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use super::units::Time;
use super::{Attacker, Number, Pair, Reader};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    at: Spanned<Time>,
    cut: Option<Pair>,
    cut_flow: Option<Number>,
    link: Option<Pair>,
    kill: Option<Number>,
    #[serde(default)]
    kill_head: bool,
    restart: Option<Number>,
    turn_malicious: Option<Number>,
}

/// Something that happens during a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event {
    pub at: Duration,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Cut(usize, usize),
    /// Cuts the middle link of the path that this flow takes at the time.
    CutFlow(usize),
    Link(usize, usize),
    /// The node loses power.
    Kill(usize),
    /// Whichever node heads a cluster of the backbone at the time loses power.
    KillHead,
    /// The node loses power, if it has any, and starts again.
    Restart(usize),
    TurnMalicious(usize),
}

/// Returns the events in order of time.
pub fn read(
    reader: &Reader,
    tables: &[Table],
    attackers: &[Attacker],
    flows: usize,
    duration: Duration,
) -> Result<Vec<Event>> {
    let source = reader.source;
    let mut events = Vec::new();
    for table in tables {
        let at = table.at.get_ref().0;
        let remedy = "the run is over by then; lower `at` or raise `duration`";
        source.require(at < duration, &table.at, remedy)?;

        let mut changes = Vec::new();
        if let Some(pair) = &table.cut {
            changes.push(reader.pair(pair).map(|(a, b)| Change::Cut(a, b))?);
        }
        if let Some(flow) = &table.cut_flow {
            let remedy = format!("no such flow; they count from 1, and there are {flows}");
            source.require((1..=flows).contains(flow.get_ref()), flow, remedy)?;
            changes.push(Change::CutFlow(flow.get_ref() - 1));
        }
        if let Some(pair) = &table.link {
            changes.push(reader.pair(pair).map(|(a, b)| Change::Link(a, b))?);
        }
        if let Some(node) = &table.kill {
            changes.push(Change::Kill(reader.node(node)?));
        }
        changes.extend(table.kill_head.then_some(Change::KillHead));
        if let Some(node) = &table.restart {
            changes.push(Change::Restart(reader.node(node)?));
        }
        if let Some(number) = &table.turn_malicious {
            let node = reader.node(number)?;
            let attacks = attackers.iter().any(|attacker| attacker.node == node);
            source.require(attacks, number, "say what this node does in an [[attacker]] table")?;
            changes.push(Change::TurnMalicious(node));
        }
        source.require(
            !changes.is_empty(),
            &table.at,
            "say what happens: `cut`, `cut_flow`, `link`, `kill`, `kill_head`, `restart` or `turn_malicious`",
        )?;
        events.extend(changes.into_iter().map(|change| Event { at, change }));
    }
    events.sort_by_key(|event| event.at);
    Ok(events)
}
