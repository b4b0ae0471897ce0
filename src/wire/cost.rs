//! What links and paths cost, and the messages that measure and carry it.

use std::net::Ipv4Addr;
use std::ops::Add;
use std::time::Duration;

use super::codec::{bit, encode_as, record};
use super::extension::extension_types;
use super::private::private_types;
use super::{Body, Message};

extension_types! {
    110 => PathCost,
}

private_types! {
    126 => LinkReport,
}

/// In 32nds of one transmission over a link that loses nothing. Arithmetic on it saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost(u16);

impl Cost {
    pub const ZERO: Self = Self(0);
    /// The least that a hop costs, and what is assumed of one that nobody has measured.
    pub const HOP: Self = Self(32);

    pub const fn new(transmissions: f32) -> Self {
        Self((transmissions * Self::HOP.0 as f32 + 0.5) as u16)
    }

    pub fn of_hops(hops: u8) -> Self {
        Self(Self::HOP.0 * u16::from(hops))
    }

    pub fn transmissions(self) -> f32 {
        f32::from(self.0) / f32::from(Self::HOP.0)
    }

    #[must_use]
    pub fn times(self, factor: f32) -> Self {
        Self::new(self.transmissions() * factor)
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

encode_as!(Cost => u16, Self, |cost| cost.0);

record! {
    /// On a RREQ or RREP: the cost of the path so far. On a RERR with the N flag: the cost that
    /// the sender's route has turned out to have.
    pub struct PathCost {
        pub cost: Cost,
        /// The message's hop count when the cost was written. Relays that know no cost leave it.
        pub hop_count: u8,
        pub flags: u8,
    }
}

impl PathCost {
    /// On a RREQ: relays are to make sure that their neighbors get the cheapest copy.
    pub const THOROUGH: u8 = 0x01;
    /// On a RREQ: a relay on the way has stripped the cost, so it may be far too low.
    pub const PARTIAL: u8 = 0x02;

    pub fn new(cost: Cost, hop_count: u8) -> Self {
        Self { cost, hop_count, flags: 0 }
    }
}

impl Message {
    /// The cost of the path up to the sender. It is never less than the hop count, so a lie about
    /// it gains no more than a lie about that.
    pub fn claimed_cost(&self) -> Cost {
        let hop_count = self.hop_count().unwrap_or(0);
        let stated = self.extensions.get::<PathCost>().map_or(Cost::ZERO, |stated| {
            stated.cost + Cost::of_hops(hop_count.saturating_sub(stated.hop_count))
        });
        stated.max(Cost::of_hops(hop_count))
    }

    /// Whether the sender of a RREQ or RREP wrote its cost. `None` for other messages.
    pub fn states_cost(&self) -> Option<bool> {
        let stated = self.extensions.get::<PathCost>().map(|stated| stated.hop_count);
        self.hop_count().map(|hop_count| stated == Some(hop_count))
    }

    pub fn is_thorough(&self) -> bool {
        self.cost_flags() & PathCost::THOROUGH != 0
    }

    pub fn is_cost_partial(&self) -> bool {
        self.cost_flags() & PathCost::PARTIAL != 0
    }

    /// The flags with which a request is sent on.
    pub fn cost_flags(&self) -> u8 {
        match self.extensions.get::<PathCost>() {
            Some(stated) => stated.flags & (PathCost::THOROUGH | PathCost::PARTIAL),
            None => bit(self.hop_count() > Some(0), PathCost::PARTIAL),
        }
    }

    fn hop_count(&self) -> Option<u8> {
        match &self.body {
            Body::Request(request) => Some(request.hop_count),
            Body::Reply(reply) => Some(reply.hop_count),
            _ => None,
        }
    }
}

record! {
    /// A numbered broadcast, from whose gaps the neighbors learn how well they hear the sender.
    pub struct LinkReport {
        pub number: u16,
        /// How many reports of the same burst came before this one, and how many will follow.
        pub before: u8,
        pub after: u8,
        /// While the sender is on an active route: the longest that it will be silent. Else zero.
        pub next_within: Duration,
        /// In a survey: for how many more hops nodes are to answer with a burst.
        pub reach: u8,
        /// A neighbor that is to answer with a burst, or 0.0.0.0.
        pub asked: Ipv4Addr,
        pub heard: Vec<Heard>,
    }
}

impl LinkReport {
    /// The mean time between the reports of a burst.
    pub const SPACING: Duration = Duration::from_millis(50);
    /// So many reports at the end of a burst list the neighbors that the sender hears best.
    pub const LISTING: u8 = 4;
    pub const MOST_LISTED: usize = 16;

    /// Whether a neighbor that is not listed was not heard.
    pub fn lists_everybody(&self) -> bool {
        self.before > 0 && self.after < Self::LISTING && self.heard.len() < Self::MOST_LISTED
    }
}

record! {
    pub struct Heard {
        pub neighbor: Ipv4Addr,
        /// Of the neighbor's reports, in 255ths.
        pub share: u8,
        /// How many reports that rests on.
        pub reports: u8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::codec::Field;
    use crate::wire::{Reply, SequenceNumber};

    const A: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

    fn reply(hop_count: u8) -> Message {
        let reply = Reply::from_destination(A, SequenceNumber(1), A, Duration::ZERO);
        Message::new(Body::Reply(Reply { hop_count, ..reply }))
    }

    #[test]
    fn literal_vectors_hold_both_ways() {
        let cost = PathCost { cost: Cost::new(2.5), hop_count: 2, flags: PathCost::THOROUGH };
        assert_eq!(reply(2).with(&cost).to_bytes()[20..], [110, 4, 0, 80, 2, 1]);
        assert_eq!(PathCost::from_bytes(&[0, 80, 2, 1]), Ok(cost));

        let report = LinkReport {
            number: 258,
            before: 6,
            after: 1,
            next_within: Duration::from_secs(1),
            reach: 3,
            asked: Ipv4Addr::UNSPECIFIED,
            heard: vec![Heard { neighbor: A, share: 128, reports: 8 }],
        };
        let bytes =
            [126, 0, 0, 20, 1, 2, 6, 1, 0, 0, 3, 232, 3, 0, 0, 0, 0, 1, 10, 0, 0, 1, 128, 8];
        assert_eq!(Message::private(&report).to_bytes(), bytes);
        assert_eq!(Message::from_bytes(&bytes).unwrap().open(), Some(Ok(report)));
    }

    #[test]
    fn hops_that_stated_no_cost_count_as_perfect_and_no_claim_goes_below_that() {
        let claim = |hops, cost, at| reply(hops).with(&PathCost::new(Cost::new(cost), at));
        assert_eq!(reply(3).claimed_cost(), Cost::new(3.0));
        assert_eq!(claim(5, 4.5, 3).claimed_cost(), Cost::new(6.5));
        assert_eq!(claim(5, 0.0, 5).claimed_cost(), Cost::new(5.0));
        assert_eq!(claim(5, 0.0, 200).claimed_cost(), Cost::new(5.0));
        assert_eq!(claim(5, 4.5, 3).states_cost(), Some(false));
    }
}
