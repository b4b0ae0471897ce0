//! What a run on the channel came to.

use std::collections::BTreeMap;

use crate::network::Usage;

/// Shares are in percent, and times in seconds. What never came took forever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Figure {
    /// Of the datagrams sent after the first three seconds, those that arrived within one.
    Delivery,
    /// In kbit/s.
    Goodput,
    /// The goodput under overload, as a share of the best under any load.
    Held,
    /// From the end of an overload until each second delivers 90% again.
    Recovery,
    /// The longest time without an arrival after a cut.
    Outage,
    /// Datagrams that never arrived, since the cut or the attack.
    Lost,
    /// Packets that the attacker dropped or changed.
    Harmed,
    /// From the start of an attack until an honest node blacklists the attacker.
    Caught,
    /// The delivery from ten seconds into an attack.
    Restored,
    /// The share of the airtime that is not a first copy of data.
    Overhead,
    /// The mean ETX of the paths in use over that of the cheapest, sampled each second.
    Stretch,
    /// Honest nodes that an honest node ever suspected and so avoided, alone or as a link's end.
    Suspected,
    /// Honest nodes that an honest node ever blacklisted.
    Blacklisted,
    /// How often a node or a link was left for its poor delivery, without blame.
    Bypassed,
    /// Route changes that closed a loop.
    Loops,
    QueueDrops,
}

impl Figure {
    pub fn is_better_high(self) -> bool {
        matches!(self, Self::Delivery | Self::Goodput | Self::Held | Self::Restored)
    }

    pub fn decimals(self) -> usize {
        match self {
            Self::Outage | Self::Caught | Self::Stretch => 2,
            Self::Delivery | Self::Restored | Self::Overhead => 1,
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Figures {
    pub values: BTreeMap<Figure, f64>,
    pub usage: Usage,
}

impl Figures {
    #[must_use]
    pub fn with(mut self, figure: Figure, value: f64) -> Self {
        self.values.insert(figure, value);
        self
    }
}

impl std::ops::Index<Figure> for Figures {
    type Output = f64;

    fn index(&self, figure: Figure) -> &f64 {
        self.values.get(&figure).unwrap_or_else(|| panic!("this case has no {figure:?}"))
    }
}

/// Of an even number, the higher of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
