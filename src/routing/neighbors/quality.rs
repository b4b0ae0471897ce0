//! What each link costs, from the share of link reports that cross it in each direction.
//!
//! The measure is the expected transmission count of De Couto and others (ETX). It needs nothing
//! from the radio, and outlives both the routes and the neighbor's entry.

use std::time::Duration;

use super::MAX_NEIGHBORS;
use crate::routing::NeighborId;
use crate::support::{Fading, Instant, Proportion, TimedMap};
use crate::wire::Cost;
use crate::wire::cost::{Heard, LinkReport};

const KEPT_FOR: Duration = Duration::from_secs(600);
/// A link counts as measured while this many reports have not faded.
const FEWEST_REPORTS: f32 = 3.5;
/// A repeated frame also waits longer, goes at a lower rate, and is likelier to be lost for good.
const RETRANSMISSION: f32 = 1.5;
const MOST: Cost = Cost::new(64.0);
/// Of a neighbor of whose whole burst nothing arrived.
const UNHEARD: Cost = Cost::new(12.0);
/// Gaps over a longer silence may be of a time when the neighbor was elsewhere.
const LONGEST_GAP: Duration = Duration::from_secs(20);
/// Reports up to this far behind were overtaken, rather than sent after a restart.
const MOST_REORDERED: u16 = 16;

type Count = Fading<60_000>;

#[derive(Clone, Debug, Default)]
struct Quality {
    heard: Count,
    sent: Count,
    /// Of those sent, how many the load would explain as lost.
    collided: Count,
    latest: Option<Latest>,
    /// The share before the reports between bursts that have come without a gap, and their number.
    run: Option<(f32, i32)>,
    /// The share of our reports that it hears, and on how many that rests.
    outbound: Option<(f32, Count)>,
}

#[derive(Clone, Copy, Debug)]
struct Latest {
    number: u16,
    at: Instant,
    after: u8,
    collisions: f32,
}

impl Quality {
    /// With the rest of the latest burst, as far as that is overdue.
    fn sent(&self, now: Instant) -> (f32, f32) {
        let (overdue, collisions) = self.latest.map_or((0.0, 0.0), |latest| {
            let slots = (now - latest.at).div_duration_f32(LinkReport::SPACING * 3 / 2);
            ((slots - 1.0).clamp(0.0, latest.after.into()).floor(), latest.collisions)
        });
        let mut late = Count::default();
        late.add(self.latest.map_or(now, |latest| latest.at), overdue);
        let overdue = late.get(now);
        (self.sent.get(now) + overdue, self.collided.get(now) + overdue * collisions)
    }

    /// Half a report is added to both counts, so that a few reports cannot give a share of zero.
    fn share_of(&self, now: Instant, sent: f32) -> f32 {
        ((self.heard.get(now) + 0.5) / (sent + 0.5)).min(1.0)
    }

    /// A link that has got better is due to be measured again.
    fn extend_run(&mut self, now: Instant) {
        const UNLIKELY: f32 = 0.2;
        let share = self.share_of(now, self.sent.get(now));
        let (share, length) = self.run.get_or_insert((share, 0));
        *length = length.saturating_add(1);
        if share.powi(*length) < UNLIKELY {
            self.doubt(now);
        }
    }

    /// Keeps the cost, with the weight of one report.
    fn doubt(&mut self, now: Instant) {
        let sent = self.sent.get(now).max(1.0);
        for count in [&mut self.heard, &mut self.sent, &mut self.collided] {
            count.add(now, count.get(now) * (1.0 / sent - 1.0));
        }
        (self.outbound, self.run) = (None, None);
    }

    fn is_measured(&self, now: Instant) -> bool {
        self.sent(now).0 >= FEWEST_REPORTS
    }
}

#[derive(Default)]
pub struct Qualities {
    links: TimedMap<NeighborId, Quality, MAX_NEIGHBORS>,
}

impl Qualities {
    /// `collisions` is the share of reports that the present load may cost.
    pub fn handle_report(
        &mut self,
        now: Instant,
        sender: NeighborId,
        report: &LinkReport,
        collisions: f32,
    ) {
        self.links.expire(now);
        let quality = self.links.get_or_insert(sender, now + KEPT_FOR);
        let latest = quality.latest.filter(|latest| now - latest.at < LONGEST_GAP);
        let sent = match latest.map(|latest| report.number.wrapping_sub(latest.number)) {
            Some(0) => return,
            Some(gap) if gap.wrapping_neg() <= MOST_REORDERED => {
                return quality.heard.add(now, 1.0);
            }
            Some(gap) if gap <= u8::MAX.into() => f32::from(gap),
            _ => f32::from(report.before) + 1.0,
        };
        match (sent, report.before, report.after) {
            (1.0, 0, 0) => quality.extend_run(now),
            _ => quality.run = None,
        }
        quality.heard.add(now, 1.0);
        quality.sent.add(now, sent);
        quality.collided.add(now, sent * collisions);
        quality.latest =
            Some(Latest { number: report.number, at: now, after: report.after, collisions });
    }

    /// The neighbor has asked for the link to be measured, so what we know of it may be stale too.
    pub fn doubt(&mut self, now: Instant, neighbor: NeighborId) {
        let is_new_burst = |latest: Latest| now - latest.at > 10 * LinkReport::SPACING;
        if let Some(quality) = self.links.get_mut(&neighbor)
            && quality.latest.is_some_and(is_new_burst)
        {
            quality.doubt(now);
        }
    }

    /// The neighbor says that it heard this share of so many of our reports.
    pub fn handle_outbound(&mut self, now: Instant, neighbor: NeighborId, share: f32, reports: u8) {
        if let Some(quality) = self.links.get_mut(&neighbor) {
            let mut count = Count::default();
            count.add(now, reports.into());
            quality.outbound = Some((share, count));
        }
    }

    pub fn is_measured(&self, now: Instant, neighbor: NeighborId) -> bool {
        self.links.get(&neighbor).is_some_and(|quality| quality.is_measured(now))
    }

    pub fn is_measured_both_ways(&self, now: Instant, neighbor: NeighborId) -> bool {
        let outbound = self.links.get(&neighbor).and_then(|quality| quality.outbound);
        self.is_measured(now, neighbor)
            && outbound.is_some_and(|(_, reports)| reports.get(now) >= FEWEST_REPORTS / 2.0)
    }

    /// The share of the neighbor's broadcasts that this node misses, for whatever reason.
    pub fn miss_rate(&self, now: Instant, neighbor: NeighborId) -> f32 {
        self.links
            .get(&neighbor)
            .map_or(0.0, |quality| 1.0 - quality.share_of(now, quality.sent(now).0))
    }

    /// The chance that a broadcast and its answer both arrive, if anything is known of it.
    pub fn delivery(&self, now: Instant, neighbor: NeighborId) -> Option<f32> {
        let quality = self.links.get(&neighbor)?;
        let inbound = self.inbound(now, quality);
        // What rests on few reports is drawn toward what we see ourselves.
        let outbound = quality.outbound.map_or(inbound, |(share, reports)| {
            let weight = (reports.get(now) / (2.0 * FEWEST_REPORTS)).min(1.0);
            share * weight + inbound * (1.0 - weight)
        });
        Some(inbound * outbound)
    }

    /// `should_be_heard`: the neighbor was asked for a burst, which is over.
    pub fn cost(&self, now: Instant, neighbor: NeighborId, should_be_heard: bool) -> Cost {
        match self.delivery(now, neighbor) {
            Some(delivery) => Cost::new(1.0 + RETRANSMISSION * (1.0 / delivery - 1.0)).min(MOST),
            None if should_be_heard => UNHEARD,
            None => Cost::HOP,
        }
    }

    /// Whether more reports were lost, in the two directions, than luck and the load explain.
    pub fn is_lossy(&self, now: Instant, neighbor: NeighborId) -> bool {
        const ORDINARY_LOSS: f32 = 0.03;
        const SURPRISE: f64 = 4.0;
        let Some(quality) = self.links.get(&neighbor) else { return false };
        let (sent, collided) = quality.sent(now);
        let (share, reports) =
            quality.outbound.map_or((1.0, 0.0), |(share, reports)| (share, reports.get(now)));
        let lost = sent - quality.heard.get(now) + reports * (1.0 - share);
        let loss =
            Proportion { hits: lost.round() as u64, trials: (sent + reports).round() as u64 };
        loss.surprise_above((ORDINARY_LOSS + collided / sent.max(1.0)).into()) >= SURPRISE
    }

    /// The neighbors that we hear best, for a report of our own.
    pub fn listing(&self, now: Instant) -> Vec<Heard> {
        let is_recent =
            |quality: &Quality| quality.latest.is_some_and(|latest| now - latest.at < LONGEST_GAP);
        let mut heard: Vec<Heard> = (self.links.iter())
            .filter(|(_, quality)| is_recent(quality))
            .map(|(hop, quality)| Heard {
                neighbor: hop.address,
                share: (self.inbound(now, quality) * 255.0).round() as u8,
                reports: quality.sent(now).0.round() as u8,
            })
            .collect();
        heard.sort_by_key(|heard| std::cmp::Reverse(heard.share));
        heard.truncate(LinkReport::MOST_LISTED);
        heard
    }

    /// Collisions are the load's doing, and would follow the traffic to any other link. Loss is
    /// put down to them as far as the load explains it and the best of our links shares it.
    fn inbound(&self, now: Instant, quality: &Quality) -> f32 {
        let (sent, collided) = quality.sent(now);
        let (plain, at_best) =
            (quality.share_of(now, sent), quality.share_of(now, sent - collided));
        if at_best - plain < 0.01 {
            return plain;
        }
        let others = self.links.iter().filter(|(_, other)| other.is_measured(now));
        let shares: Vec<f32> =
            others.map(|(_, other)| other.share_of(now, other.sent(now).0)).collect();
        match shares.iter().copied().reduce(f32::max) {
            Some(best) if shares.len() > 1 => at_best.min(plain / best).max(plain),
            _ => at_best,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::routing::InterfaceId;

    const LATER: Duration = Duration::from_secs(2);

    fn hop(host: u8) -> NeighborId {
        NeighborId { address: Ipv4Addr::new(10, 0, 0, host), interface: InterfaceId(1) }
    }

    /// Of a burst of twelve reports, those for which `arrives` holds.
    fn hear(qualities: &mut Qualities, host: u8, load: f32, arrives: fn(u8) -> bool) {
        for before in (0..12).filter(|before| arrives(*before)) {
            let report = LinkReport {
                number: 65_530_u16.wrapping_add(before.into()),
                before,
                after: 11 - before,
                next_within: Duration::ZERO,
                reach: 0,
                asked: Ipv4Addr::UNSPECIFIED,
                heard: Vec::new(),
            };
            let now = Instant::ORIGIN + LinkReport::SPACING * before.into();
            qualities.handle_report(now, hop(host), &report, load);
        }
    }

    fn cost(qualities: &Qualities, host: u8) -> f32 {
        qualities.cost(Instant::ORIGIN + LATER, hop(host), false).transmissions()
    }

    #[test]
    fn reports_that_are_lost_at_either_end_of_a_burst_count_like_those_in_its_middle() {
        let mut qualities = Qualities::default();
        hear(&mut qualities, 1, 0.0, |_| true);
        hear(&mut qualities, 2, 0.0, |before| before < 6);
        hear(&mut qualities, 3, 0.0, |before| before >= 6);
        hear(&mut qualities, 4, 0.0, |before| !(3..9).contains(&before));
        assert_eq!(cost(&qualities, 1), 1.0);
        for host in 2..=4 {
            assert!((4.8..5.3).contains(&cost(&qualities, host)), "{}", cost(&qualities, host));
        }
    }

    #[test]
    fn load_excuses_the_loss_that_all_links_share_and_no_more() {
        let mut qualities = Qualities::default();
        hear(&mut qualities, 1, 0.5, |before| before % 3 != 1);
        hear(&mut qualities, 2, 0.5, |before| before % 4 == 3);
        assert_eq!(cost(&qualities, 1), 1.0);
        assert!(cost(&qualities, 2) > 5.0);

        hear(&mut qualities, 3, 0.5, |_| true);
        assert!(cost(&qualities, 1) > 2.0);
    }

    #[test]
    fn neighbor_that_claims_to_hear_everything_still_pays_for_what_we_miss() {
        let mut qualities = Qualities::default();
        hear(&mut qualities, 1, 0.0, |before| before % 3 == 2);
        qualities.handle_outbound(Instant::ORIGIN + LATER, hop(1), 1.0, u8::MAX);
        assert!(cost(&qualities, 1) > 3.0);
    }
}
