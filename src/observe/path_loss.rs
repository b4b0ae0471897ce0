//! Whether a path loses enough to be worth leaving.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use super::OwnPacket;
use crate::support::Instant;

const MAX_CONNECTIONS: usize = 64;
/// One outage is over by the time that it is known. So many separate ones are a pattern.
const FEWEST_EPISODES: u32 = 3;
/// Copies make up for a leak meanwhile, and a relay that can overhear gets the time to convict.
const SHORTEST_LEAK: Duration = Duration::from_secs(3);
/// A long outage must not count against the path for ever.
const HIGHEST_EXCESS: f64 = 40.0;
/// A packet and its copy are this far apart, and a busy connection sends several meanwhile.
const SHORT_STALL: Duration = Duration::from_millis(100);
/// On a full channel a few packets in a row are often lost, but not for this long.
const LONG_STALL: Duration = Duration::from_millis(700);

/// What else may be losing packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Conditions {
    Clean,
    /// Links on the path are lossy, or links nearby have been breaking.
    Lossy,
    /// The channel is full, so that a discovery or a copy would add to the loss.
    Loaded,
}

impl Conditions {
    /// The share of the packets that a path may lose, and how many more make an alarm.
    fn limits(self, tolerated: f64) -> (f64, f64) {
        match self {
            Self::Clean => (tolerated, 4.0),
            Self::Lossy => (1.5 * tolerated, 8.0),
            Self::Loaded => (tolerated + 0.06, 16.0),
        }
    }
}

/// A connection's latest packets, all lost.
struct Run {
    packets: u32,
    first: Instant,
    last: Instant,
    has_lost_a_copy: bool,
}

/// A CUSUM test over all packets, and a run test for each connection, so that a lone SYN does not
/// vanish among the packets of another.
#[derive(Default)]
pub struct PathLoss {
    /// Packets lost beyond the tolerated share.
    excess: f64,
    episodes: u32,
    /// When the first and the last packet of those episodes left.
    leak: Range<Instant>,
    was_lost: bool,
    runs: BTreeMap<(Ipv4Addr, Ipv4Addr, (u8, u32)), Run>,
}

impl PathLoss {
    pub fn add(
        &mut self,
        own: &OwnPacket,
        has_arrived: bool,
        conditions: Conditions,
        tolerated: f64,
    ) {
        let connection = (own.packet.source, own.packet.destination, own.content.connection);
        let (tolerated, _) = conditions.limits(tolerated);
        self.excess =
            (self.excess + f64::from(!has_arrived) - tolerated).clamp(0.0, HIGHEST_EXCESS);
        if !has_arrived {
            self.leak = if self.episodes == 0 { own.at } else { self.leak.start }..own.at;
        }
        self.episodes += u32::from(!has_arrived && !self.was_lost);
        self.was_lost = !has_arrived;
        if self.excess == 0.0 {
            (self.episodes, self.was_lost) = (0, false);
        }
        if has_arrived {
            self.runs.remove(&connection);
        } else if self.runs.len() < MAX_CONNECTIONS || self.runs.contains_key(&connection) {
            let new = Run { packets: 0, first: own.at, last: own.at, has_lost_a_copy: false };
            let run = self.runs.entry(connection).or_insert(new);
            (run.packets, run.last) = (run.packets + 1, own.at);
            run.has_lost_a_copy |= own.losses > 0;
        }
    }

    /// Forgets the connections that have sent nothing since.
    pub fn expire(&mut self, since: Instant) {
        self.runs.retain(|_, run| run.last >= since);
    }

    pub fn forget_stalls(&mut self) {
        self.runs.clear();
    }

    /// Whether the packet's connection has delivered nothing since its last loss.
    pub fn is_stuck(&self, own: &OwnPacket) -> bool {
        self.runs.contains_key(&(own.packet.source, own.packet.destination, own.content.connection))
    }

    /// Whether some connection gets nothing through.
    pub fn is_stalled(&self, conditions: Conditions) -> bool {
        self.runs.values().any(|run| match conditions {
            Conditions::Loaded => run.packets >= 3 && run.last - run.first >= LONG_STALL,
            _ => run.packets >= 4 || run.has_lost_a_copy && run.last - run.first >= SHORT_STALL,
        })
    }

    pub fn is_leaking(&self, conditions: Conditions) -> bool {
        self.episodes >= FEWEST_EPISODES
            && self.excess >= conditions.limits(0.0).1
            && (self.leak.end - self.leak.start >= SHORTEST_LEAK
                || self.excess >= HIGHEST_EXCESS / 2.0)
    }
}
