//! One round of a test: its packets, its echoes, and what others say of them.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;

use super::evidence::Evidence;
use super::record::Flow;
use crate::defense::Context;
use crate::observe::SentPacket;
use crate::support::{Instant, Proportion};
use crate::wire::audit::Receipts;

/// Forwards that take this long have stood in a queue.
const CONGESTED: Duration = Duration::from_millis(50);
/// CoDel drops nothing from a queue that is shorter than 5 ms.
const OVERTAKEN_BY: Duration = Duration::from_millis(3);
pub const MOST_ASKED_ABOUT: usize = 64;

#[derive(PartialEq)]
pub enum Answer {
    Seen(BTreeSet<u64>),
    Unsure,
}

/// The digests that an answer lists, if one has come and its sender is sure.
pub fn listed(answer: &Option<Answer>) -> Option<&BTreeSet<u64>> {
    if let Some(Answer::Seen(digests)) = answer { Some(digests) } else { None }
}

pub struct Echo {
    pub tag: u32,
    pub digest: u64,
    pub sent_at: Instant,
    pub round_trip: Option<Duration>,
}

#[derive(Default)]
pub struct ProbeRound {
    pub nonce: u64,
    pub began: Instant,
    pub to_send: u64,
    pub echoes: Vec<Echo>,
    /// Fixed at the first question.
    pub packets: Vec<SentPacket>,
    pub questions: u32,
    pub asked_at: Instant,
    pub from_destination: Option<Answer>,
    pub from_neighbor: Option<Answer>,
}

impl ProbeRound {
    pub fn new(context: &mut Context, to_send: u64) -> Self {
        Self { nonce: context.random.random(), began: context.now, to_send, ..Self::default() }
    }

    pub fn next_echo_tag(&self) -> u32 {
        (self.nonce as u32).wrapping_add(self.echoes.len() as u32)
    }

    /// A reply has no more time than the forward that it is compared with. Else a queue that is
    /// longer than the round would hide every forward, and none of the replies.
    /// Returns how long the echo took, if it is one of this round's.
    pub fn handle_echo_reply(&mut self, now: Instant, tag: u32) -> Option<Duration> {
        let echo = self.echoes.iter_mut().find(|echo| echo.tag == tag)?;
        if self.questions == 0 {
            echo.round_trip.get_or_insert(now - echo.sent_at);
        }
        Some(now - echo.sent_at)
    }

    /// Whether the question has room for them, as it always has in a round that can convict.
    pub fn asks_about_echoes(&self) -> bool {
        self.packets.len() + self.echoes.len() <= MOST_ASKED_ABOUT
    }

    /// The destination's word, or else the neighbor's own on what it has sent.
    pub fn delivered(&self) -> Option<&BTreeSet<u64>> {
        listed(&self.from_destination)
            .or_else(|| listed(&self.from_neighbor).filter(|_| !self.claims_forwarded()))
    }

    /// Whether the neighbor says that it sent packets of which nothing has been seen since. Those
    /// that never reached it count neither way.
    pub fn claims_forwarded(&self) -> bool {
        let Some(Answer::Seen(claimed)) = &self.from_neighbor else {
            return self.from_neighbor.is_some();
        };
        let has_arrived =
            |digest| listed(&self.from_destination).is_some_and(|seen| seen.contains(digest));
        let vanished =
            self.packets.iter().filter(|sent| !sent.is_forwarded() && !has_arrived(&sent.digest));
        let received = vanished.filter(|sent| !claimed.contains(&Receipts::denial(sent.digest)));
        received.map(|sent| claimed.contains(&sent.digest)).collect::<Proportion>().rate() > 0.5
    }

    pub fn add_to(&self, evidence: &mut Evidence) {
        let (delivered, listed) = (self.delivered(), listed(&self.from_neighbor));
        for sent in &self.packets {
            let has_arrived =
                delivered.map_or(sent.is_forwarded(), |delivered| delivered.contains(&sent.digest));
            evidence.add(sent.is_forwarded(), has_arrived);
            // Like any excuse, it counts against conviction, and not against avoidance.
            if sent.is_copy && !sent.is_forwarded() && !has_arrived {
                let denial = Receipts::denial(sent.digest);
                evidence.denied += u64::from(listed.is_some_and(|listed| listed.contains(&denial)));
            }
        }
        for echo in &self.echoes {
            // Anybody can forge a reply, and so make a poor link look good.
            let is_denied = self.asks_about_echoes()
                && listed.is_some_and(|listed| !listed.contains(&echo.digest));
            evidence.echoes.add(echo.round_trip.is_none() || is_denied);
        }
    }

    pub fn shows_congestion(&self) -> bool {
        let delays = self.packets.iter().filter_map(SentPacket::delay);
        delays.map(|delay| delay >= CONGESTED).collect::<Proportion>().rate() > 0.5
    }

    /// An echo follows its copy, so in one queue its reply follows the forward. If it comes first,
    /// the flow has a queue of its own, whose losses the echoes do not measure.
    pub fn is_overtaken_by_echoes(&self, flow: &Flow) -> bool {
        let mut trips: Vec<_> = self.echoes.iter().filter_map(|echo| echo.round_trip).collect();
        trips.sort_unstable();
        let usual = trips.get(trips.len() / 2);
        usual.is_some_and(|trip| flow.slow_forwards(self.began, *trip + OVERTAKEN_BY).rate() > 0.5)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::packet::{Packet, routed_datagram};

    #[test]
    fn neighbor_that_sent_all_that_reached_it_claims_to_forward_however_few_did() {
        let bytes = routed_datagram([10, 0, 0, 1].into(), [10, 0, 0, 2].into(), &[]);
        let missed = SentPacket::new(Instant::ORIGIN, Packet::parse(&bytes).unwrap(), &bytes, 1);
        let packets = (0..16).map(|digest| SentPacket { digest, ..missed.clone() }).collect();
        let mut round = ProbeRound { packets, ..ProbeRound::default() };
        let denials = || (0..10).map(Receipts::denial);
        round.from_neighbor = Some(Answer::Seen(denials().chain(10..16).collect()));
        assert!(round.claims_forwarded());
        round.from_neighbor = Some(Answer::Seen(denials().chain(10..12).collect()));
        assert!(!round.claims_forwarded());
    }

    #[test]
    fn echo_whose_reply_comes_after_the_first_question_counts_as_lost() {
        let echo = |tag| Echo { tag, digest: 0, sent_at: Instant::ORIGIN, round_trip: None };
        let mut round = ProbeRound { echoes: (0..2).map(echo).collect(), ..ProbeRound::default() };
        round.handle_echo_reply(Instant::ORIGIN, 0);
        round.questions = 1;
        (0..2).for_each(|tag| _ = round.handle_echo_reply(Instant::ORIGIN, tag));

        let mut evidence = Evidence::default();
        round.add_to(&mut evidence);
        assert_eq!((evidence.echoes.hits, evidence.echoes.trials), (1, 2));
    }
}
