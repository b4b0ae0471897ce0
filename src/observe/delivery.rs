//! The source's record of which of its packets have arrived at one destination.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use super::TagKey;
use crate::routing::unicast_time;
use crate::support::Instant;
use crate::wire::content::Content;
use crate::wire::packet::Packet;
use crate::wire::receipts::{Question, Receipt};
use crate::wire::sampling::SampledFlow;

/// Two seconds of the fastest flow that a slow channel carries.
const MAX_PACKETS: usize = 512;
/// Well within the time for which the other nodes keep their logs.
const KEPT_FOR: Duration = Duration::from_secs(6);
const MAX_QUESTIONS: usize = 4;

/// A packet that entered the mesh at this node.
#[derive(Clone)]
pub struct OwnPacket {
    pub at: Instant,
    pub packet: Packet,
    pub content: Content,
    /// `None` if it is not to be sent again.
    pub bytes: Option<Rc<[u8]>>,
    /// How often it has been lost before.
    pub losses: u8,
}

struct Asked {
    nonce: u64,
    key: TagKey,
    at: Instant,
    /// The serial numbers of the packets, in the order of their tags.
    listed: Vec<u64>,
}

/// What a receipt has settled.
pub struct Settled {
    pub round_trip: Duration,
    /// Oldest first, each with whether it arrived.
    pub packets: Vec<(OwnPacket, bool)>,
    /// The destination could not answer for some of the others.
    pub is_incomplete: bool,
    pub sampled: Vec<SampledFlow>,
}

#[derive(Default)]
pub struct Delivery {
    /// Packets whose fate is open, by rising serial number.
    pending: VecDeque<(u64, OwnPacket)>,
    serial: u64,
    questions: VecDeque<Asked>,
}

impl Delivery {
    pub fn push(&mut self, packet: OwnPacket) {
        // The router repeats what a broken link has swallowed. Without an ID it may be a new packet.
        self.pending
            .retain(|(_, earlier)| earlier.content != packet.content || packet.packet.id == 0);
        // The oldest stay, or a relay could delay each receipt until its packets are forgotten.
        if self.pending.len() < MAX_PACKETS {
            self.serial += 1;
            self.pending.push_back((self.serial, packet));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.pending.retain(|(_, packet)| now - packet.at < KEPT_FOR);
    }

    pub fn pending(&self) -> impl DoubleEndedIterator<Item = &OwnPacket> + ExactSizeIterator {
        self.pending.iter().map(|(_, packet)| packet)
    }

    /// Takes the oldest packet that can be sent again off the record.
    pub fn give_up_one(&mut self) -> Option<OwnPacket> {
        let index = self.pending.iter().position(|(_, own)| own.bytes.is_some())?;
        self.pending.remove(index).map(|(_, own)| own)
    }

    /// How long the pending packets held the channel on one hop.
    pub fn airtime(&self) -> Duration {
        self.pending().map(|own| unicast_time(own.packet.length.into())).sum()
    }

    /// Lists the oldest packets.
    pub fn ask(&mut self, now: Instant, nonce: u64, key: TagKey) -> Option<Question> {
        let age = now - self.pending.front()?.1.at;
        let listed = self.pending.iter().take(Question::MOST_TAGS);
        let (listed, tags) =
            listed.map(|(serial, own)| (*serial, key.tag(own.content.digest))).unzip();
        self.questions.truncate(MAX_QUESTIONS - 1);
        self.questions.push_front(Asked { nonce, key, at: now, listed });
        Some(Question { age, key_check: key.check(), tags })
    }

    pub fn expects(&self, nonce: u64) -> bool {
        self.questions.iter().any(|asked| asked.nonce == nonce)
    }

    /// A question can overtake packets in a fair queue. So a missing packet is lost only if a later
    /// one of its connection has arrived, or if it was asked for `grace` after it left.
    pub fn settle(
        &mut self,
        now: Instant,
        nonce: u64,
        receipt: &Receipt,
        grace: Duration,
    ) -> Option<Settled> {
        let index = self.questions.iter().position(|asked| asked.nonce == nonce)?;
        let asked = self.questions.drain(index..).next()?;
        let sampled: Vec<_> = receipt.sampled.iter().map(|flow| asked.key.mask(*flow)).collect();
        let (mut packets, mut is_incomplete, mut overtaken) = (Vec::new(), false, BTreeSet::new());
        for (index, serial) in asked.listed.iter().enumerate().rev() {
            let Ok(place) = self.pending.binary_search_by_key(serial, |(serial, _)| *serial) else {
                continue;
            };
            let (own, has_arrived) = (&self.pending[place].1, receipt.has_arrived(index));
            let connection = (own.packet.source, own.packet.destination, own.content.connection);
            let is_unseen = !has_arrived && may_have_come_unseen(own, receipt.flags);
            is_incomplete |= is_unseen;
            if has_arrived {
                overtaken.insert(connection);
            } else if is_unseen || sampled.iter().any(|flow| flow.passes_over(&own.packet)) {
                self.pending.remove(place);
                continue;
            } else if asked.at - own.at < grace && !overtaken.contains(&connection) {
                continue;
            }
            packets.extend(self.pending.remove(place).map(|(_, own)| (own, has_arrived)));
        }
        packets.reverse();
        Some(Settled { round_trip: now - asked.at, packets, is_incomplete, sampled })
    }
}

fn may_have_come_unseen(own: &OwnPacket, flags: u8) -> bool {
    flags & Receipt::UNSURE != 0
        || flags & Receipt::MERGED != 0 && own.content.is_tcp() && !own.content.opens_connection
        || flags & Receipt::FRAGMENTED != 0 && own.content.may_be_fragmented
}
