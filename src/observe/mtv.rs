//! The monitoring trust value (MTV) of each neighbor: equation 1 of the mobile-backbone paper.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::{FlowKey, ForwardMatcher, Transfer};
use crate::routing::{Outgoing, Received, Router};
use crate::support::{Instant, TimedMap, check_number, settings};
use crate::wire::Body;
use crate::wire::extension::Unrequested;
use crate::wire::frame::Mac;

const MAX_NEIGHBORS: usize = 512;
const MAX_RECENT_REQUESTS: usize = 16;
const MAX_PENDING: u32 = 128;
const PUBLISH_INTERVAL: Duration = Duration::from_secs(1);
const HALF_LIFE: Duration = Duration::from_secs(30);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(300);
/// A neighbor that was silent for longer may have been out of our range.
const LONGEST_SILENCE: Duration = Duration::from_millis(2500);
/// With fewer packets than this, the value is unknown.
const FEWEST_PACKETS: f64 = 4.0;

settings! {
    /// The constants that the paper leaves to experiment.
    pub struct MtvSettings in "defense.mtv" {
        pub c1: f64 = 2.0 => check_number(0.1..=100.0),
        pub c2: f64 = 2.0 => check_number(0.1..=100.0),
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rating {
    pub mtv: f64,
    /// What is left of it once luck is allowed for.
    pub assured: f64,
    /// How many packets it rests on.
    pub packets: u32,
}

/// The inputs of equation 1 as this node saw them. Older events count for less.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct MtvCounters {
    /// F_DPs: others' data packets that it sent on.
    data_forwarded: f64,
    /// R_DPs: data packets that it was handed for others.
    data_received: f64,
    /// R_RREQs: the requests that we sent it, and those that it showed to have had.
    requests_received: f64,
    /// S_RREPs: its replies about other nodes.
    replies_sent: f64,
}

impl MtvCounters {
    /// The same with the least share of forwards that could well have led to these counts: the
    /// lower end of Wilson's interval, two standard deviations wide.
    fn at_worst(mut self) -> Self {
        const Z: f64 = 2.0;
        let (received, forwarded) =
            (self.data_received, self.data_forwarded.min(self.data_received));
        let spread = Z * (forwarded * (1.0 - forwarded / received) + Z * Z / 4.0).sqrt();
        self.data_forwarded = received * (forwarded + Z * Z / 2.0 - spread) / (received + Z * Z);
        self
    }

    fn mtv(&self, settings: &MtvSettings) -> Option<f64> {
        let forwarding = (self.data_forwarded / self.data_received).min(1.0);
        let replying = match self.replies_sent < 1.0 {
            true => 1.0,
            false => libm::tanh(settings.c2 * self.requests_received / self.replies_sent),
        };
        (self.data_received >= FEWEST_PACKETS)
            .then(|| libm::tanh(settings.c1 * forwarding) * replying)
    }
}

#[derive(Default)]
struct Record {
    counters: MtvCounters,
    aged_at: Instant,
    has_new_data: bool,
    /// Packets that we heard others hand to it since we last heard it.
    unconfirmed: f64,
    heard_at: Instant,
}

#[derive(Default)]
pub struct Mtv {
    settings: MtvSettings,
    records: TimedMap<Ipv4Addr, Record, MAX_NEIGHBORS>,
    /// Keeps for each flow how many packets were not yet seen to leave. No more forwards than that
    /// count, or a flow that we hear only leave could make up for a dropped one.
    matcher: ForwardMatcher<u32>,
    /// When our latest requests left. A new neighbor that answers has had them too.
    recent_requests: VecDeque<Instant>,
    /// When to call [`take_ratings`](Self::take_ratings).
    pub publish_at: Option<Instant>,
}

impl Mtv {
    pub fn new(settings: MtvSettings) -> Self {
        Self { settings, matcher: ForwardMatcher::new(false), ..Self::default() }
    }

    pub fn handle_received(&mut self, now: Instant, router: &Router, received: &Received) {
        let (sender, message) = (received.sender.address, &received.message);
        self.hear(now, sender);
        let lately = router.parameters().net_traversal_time();
        let had = self.recent_requests.iter().filter(|at| now - **at < lately).count() as f64;
        let counters = &mut self.record(now, sender).counters;
        counters.requests_received = counters.requests_received.max(had);
        // A gratuitous reply answers no request that we could have counted.
        if received.reply_for_another().is_some() && !message.extensions.has::<Unrequested>() {
            counters.replies_sent += 1.0;
        } else if let Body::Request(request) = &message.body
            && ![sender, router.address()].contains(&request.originator)
        {
            counters.requests_received += 1.0;
        }
    }

    pub fn handle_outgoing(&mut self, now: Instant, router: &Router, outgoing: &Outgoing) {
        if let Body::Request(_) = outgoing.message.body {
            self.recent_requests.push_front(now);
            self.recent_requests.truncate(MAX_RECENT_REQUESTS);
            for (hop, _) in router.neighbors().iter() {
                self.record(now, hop.address).counters.requests_received += 1.0;
            }
        }
    }

    pub fn handle_audible(&mut self, now: Instant, station: Mac) {
        self.matcher.handle_audible(now, station);
    }

    pub fn handle_data(&mut self, now: Instant, router: &Router, data: &Transfer) {
        self.matcher.expire(now);
        self.matcher.flows.expire(now);
        // A blind radio sees packets go to a neighbor and none leave it.
        if self.matcher.audible.is_empty() {
            return;
        }
        data.from.iter().for_each(|from| self.hear(now, from.address));
        if let Some((key, _)) = self.matcher.handle_forward(now, router, data) {
            self.count_forward(now, key, data.weight);
        }
        if let Some((key, forward)) = self.matcher.handle_sent(now, router, data)
            && let Some(flow) = self.matcher.flows.get_mut(&key)
        {
            flow.state = flow.state.saturating_add(data.weight).min(MAX_PENDING * data.weight);
            match key.is_first_hand {
                true => self.count_received(now, key.neighbor.address, data.weight.into()),
                false => {
                    self.record(now, key.neighbor.address).unconfirmed += f64::from(data.weight)
                }
            }
            forward.iter().for_each(|_| self.count_forward(now, key, data.weight));
        }
    }

    /// Those of the neighbors that were handed data since the last call.
    pub fn take_ratings(&mut self) -> Vec<(Ipv4Addr, Rating)> {
        self.publish_at = None;
        let ratings = self.records.iter_mut().filter_map(|(neighbor, record)| {
            let counters = std::mem::take(&mut record.has_new_data).then_some(record.counters)?;
            let mtv = counters.mtv(&self.settings)?;
            let assured = counters.at_worst().mtv(&self.settings)?;
            Some((
                *neighbor,
                Rating { mtv, assured, packets: counters.data_received.round() as u32 },
            ))
        });
        ratings.collect()
    }

    pub fn values(&self) -> impl Iterator<Item = (Ipv4Addr, Option<f64>)> {
        self.records.iter().map(|(node, record)| (*node, record.counters.mtv(&self.settings)))
    }

    /// The neighbor's record, aged up to now.
    fn record(&mut self, now: Instant, neighbor: Ipv4Addr) -> &mut Record {
        self.records.expire(now);
        let record = self.records.get_or_insert(neighbor, now + FORGOTTEN_AFTER);
        let kept = libm::exp2(-(now - record.aged_at).div_duration_f64(HALF_LIFE));
        let MtvCounters { data_forwarded, data_received, requests_received, replies_sent } =
            &mut record.counters;
        for count in [data_forwarded, data_received, requests_received, replies_sent] {
            *count *= kept;
        }
        record.aged_at = now;
        record
    }

    fn count_received(&mut self, now: Instant, neighbor: Ipv4Addr, packets: f64) {
        let record = self.record(now, neighbor);
        record.counters.data_received += packets;
        record.has_new_data = true;
        self.publish_at.get_or_insert(now + PUBLISH_INTERVAL);
    }

    fn count_forward(&mut self, now: Instant, key: FlowKey, weight: u32) {
        let Some(flow) = self.matcher.flows.get_mut(&key) else { return };
        let weight = weight.min(flow.state);
        flow.state -= weight;
        self.record(now, key.neighbor.address).counters.data_forwarded += f64::from(weight);
    }

    /// What others hand to a neighbor counts only if we hear it before and after. Else one that
    /// moves out of our range, but not out of theirs, would look like a black hole.
    fn hear(&mut self, now: Instant, neighbor: Ipv4Addr) {
        let record = self.record(now, neighbor);
        let handed = std::mem::take(&mut record.unconfirmed);
        let silence = now - std::mem::replace(&mut record.heard_at, now);
        if handed > 0.0 && silence <= LONGEST_SILENCE {
            self.count_received(now, neighbor, handed);
        } else if handed > 0.0 {
            // Nor do their forwards count, or a quiet dropper would be judged by those alone.
            let flows = self.matcher.flows.iter_mut();
            flows
                .filter(|(key, _)| key.neighbor.address == neighbor)
                .for_each(|(_, flow)| flow.state = 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mtv(
        [data_forwarded, data_received, requests_received, replies_sent]: [f64; 4],
    ) -> Option<f64> {
        let counters =
            MtvCounters { data_forwarded, data_received, requests_received, replies_sent };
        counters.mtv(&MtvSettings::default()).map(|mtv| (mtv * 1000.0).round())
    }

    #[test]
    fn lucky_run_assures_less_than_a_long_or_a_clean_record() {
        let assured = |data_forwarded, data_received| {
            let counters = MtvCounters { data_forwarded, data_received, ..MtvCounters::default() };
            (counters.at_worst().mtv(&MtvSettings::default()).unwrap() * 100.0).round()
        };
        assert_eq!(
            [assured(16.0, 20.0), assured(20.0, 20.0), assured(160.0, 200.0)],
            [82.0, 93.0, 90.0]
        );
    }

    #[test]
    fn quiet_node_is_unknown_and_both_dropping_and_eager_replies_lower_the_value() {
        assert_eq!(mtv([0.0, 0.0, 9.0, 0.0]), None);
        assert_eq!(mtv([50.0, 50.0, 0.0, 0.0]), Some(964.0));
        assert_eq!(mtv([25.0, 50.0, 0.0, 0.0]), Some(762.0));
        assert_eq!(mtv([50.0, 50.0, 5.0, 10.0]), Some(734.0));
        assert_eq!(mtv([0.0, 50.0, 9.0, 1.0]), Some(0.0));
    }
}
