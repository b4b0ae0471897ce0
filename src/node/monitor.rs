//! The monitoring trust value (MTV) of each neighbor: equation 1 of the mobile-backbone paper.
//!
//! It judges nobody. It runs beside the defenses that show or use the figure.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Deserialize;

use crate::auth::Verified;
use crate::defense::{Context, Defense, Event, Rating, Status};
use crate::observe::{AUDIBLE_FOR, CaptureEvent};
use crate::routing::{Direction, NeighborId, Outgoing};
use crate::support::{Instant, Invalid, TimedMap};
use crate::wire::Body;
use crate::wire::extension::Unrequested;
use crate::wire::frame::Packet;

pub const NAME: &str = "mtv";

const MAX_NEIGHBORS: usize = 512;
const MAX_RECENT_REQUESTS: usize = 16;
const MOST_OWED: u32 = 128;
const PUBLISH_INTERVAL: Duration = Duration::from_secs(1);
const HALF_LIFE: Duration = Duration::from_secs(30);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(300);
/// A neighbor that was silent for longer may have been beyond our earshot.
const LONGEST_SILENCE: Duration = Duration::from_millis(2500);
/// With fewer packets than this, the value is unknown.
const FEWEST_PACKETS: f64 = 4.0;

/// The constants that the paper leaves to experiment.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub c1: f64,
    pub c2: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { c1: 2.0, c2: 2.0 }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        for (key, value) in [("c1", self.c1), ("c2", self.c2)] {
            if !(0.1..=100.0).contains(&value) {
                return Err(Invalid::new("defense.mtv", key, "must be from 0.1 to 100".into()));
            }
        }
        Ok(())
    }
}

/// The inputs of equation 1 as this node saw them. Older events count for less.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Conduct {
    /// F_DPs: others' data packets that it sent on.
    data_forwarded: f64,
    /// R_DPs: data packets that it was handed for others.
    data_received: f64,
    /// R_RREQs: the requests that we sent it, and those that it showed to have had.
    requests_received: f64,
    /// S_RREPs: its replies about other nodes.
    replies_sent: f64,
}

impl Conduct {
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

    fn mtv(&self, settings: &Settings) -> Option<f64> {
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
    conduct: Conduct,
    aged_at: Instant,
    has_new_data: bool,
    /// Packets that we heard others hand to it since we last heard it.
    unconfirmed: f64,
    heard_at: Instant,
}

pub struct Reliability {
    settings: Settings,
    records: TimedMap<Ipv4Addr, Record>,
    /// By neighbor, source and destination: packets handed over and not yet seen to leave. Other
    /// forwards do not count, or a flow from beyond our earshot could make up for a dropped one.
    owed: TimedMap<[Ipv4Addr; 3], u32>,
    /// When our latest requests left. A stranger that answers has had them too.
    recent_requests: VecDeque<Instant>,
    /// A blind radio sees packets go to a neighbor and none leave it.
    overhears_until: Instant,
    publish_at: Option<Instant>,
}

impl Reliability {
    pub fn new(settings: Settings) -> Self {
        let records = TimedMap::new(MAX_NEIGHBORS);
        Self {
            settings,
            records,
            owed: TimedMap::new(2 * MAX_NEIGHBORS),
            recent_requests: VecDeque::new(),
            overhears_until: Instant::ORIGIN,
            publish_at: None,
        }
    }

    fn count(&mut self, now: Instant, neighbor: Ipv4Addr, change: impl FnOnce(&mut Record)) {
        self.records.expire(now);
        let mut record = self.records.remove(&neighbor).unwrap_or_default();
        let kept = libm::exp2(-(now - record.aged_at).div_duration_f64(HALF_LIFE));
        let Conduct { data_forwarded, data_received, requests_received, replies_sent } =
            &mut record.conduct;
        for count in [data_forwarded, data_received, requests_received, replies_sent] {
            *count *= kept;
        }
        record.aged_at = now;
        change(&mut record);
        self.records.insert(neighbor, record, now + FORGOTTEN_AFTER);
    }

    /// What others hand to a neighbor counts only if we hear it before and after. Else one that
    /// moves out of our range, but not out of theirs, would look like a black hole.
    fn hear(&mut self, now: Instant, neighbor: Ipv4Addr) {
        let (mut has_new_data, mut has_lapsed) = (false, false);
        self.count(now, neighbor, |record| {
            let handed = std::mem::take(&mut record.unconfirmed);
            has_lapsed = handed > 0.0 && now - record.heard_at > LONGEST_SILENCE;
            has_new_data = handed > 0.0 && !has_lapsed;
            if has_new_data {
                record.conduct.data_received += handed;
                record.has_new_data = true;
            }
            record.heard_at = now;
        });
        if has_new_data {
            self.publish_at.get_or_insert(now + PUBLISH_INTERVAL);
        }
        if has_lapsed {
            // Nor do their forwards count, or a quiet dropper would be judged by those alone.
            for flow in self.owed.keys_where(|[relay, ..], _| *relay == neighbor) {
                self.owed.remove(&flow);
            }
        }
    }

    fn count_data(
        &mut self,
        context: &Context,
        [from, to]: [Option<NeighborId>; 2],
        packet: &Packet,
        weight: u32,
        is_overheard: bool,
    ) {
        let now = context.now;
        if now >= self.overhears_until {
            return;
        }
        let flow = |hop: NeighborId| [hop.address, packet.source, packet.destination];
        from.iter().for_each(|from| self.hear(now, from.address));
        if let Some(from) = from
            && let Some(owed) = self.owed.get_mut(&flow(from)).filter(|owed| **owed > 0)
        {
            let weight = weight.min(*owed);
            *owed -= weight;
            self.count(now, from.address, |record| {
                record.conduct.data_forwarded += f64::from(weight)
            });
        }
        if let Some(to) = to.filter(|to| context.must_forward(*to, packet)) {
            self.owed.expire(now);
            let owed = self.owed.get_or_insert(flow(to), now + HALF_LIFE);
            *owed = owed.saturating_add(weight).min(MOST_OWED * weight);
            if is_overheard {
                return self
                    .count(now, to.address, |record| record.unconfirmed += f64::from(weight));
            }
            self.count(now, to.address, |record| {
                record.conduct.data_received += f64::from(weight);
                record.has_new_data = true;
            });
            self.publish_at.get_or_insert(now + PUBLISH_INTERVAL);
        }
    }
}

impl Defense for Reliability {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let (now, sender) = (context.now, received.sender.address);
        self.hear(now, sender);
        if context.router.neighbor(received.sender).is_none() {
            let lately = context.router.parameters().net_traversal_time();
            let had = self.recent_requests.iter().filter(|at| now - **at < lately).count() as f64;
            self.count(now, sender, |record| {
                record.conduct.requests_received = record.conduct.requests_received.max(had);
            });
        }
        // A gratuitous reply answers no request that we could have counted.
        if received.reply_for_another().is_some()
            && !received.message.extensions.has::<Unrequested>()
        {
            self.count(now, sender, |record| record.conduct.replies_sent += 1.0);
        } else if let Body::Request(request) = &received.message.body
            && ![sender, context.router.address()].contains(&request.originator)
        {
            self.count(now, sender, |record| record.conduct.requests_received += 1.0);
        }
        Some(received)
    }

    fn outgoing(&mut self, context: &mut Context, outgoing: Outgoing) -> Option<Outgoing> {
        if let Body::Request(_) = outgoing.message.body {
            self.recent_requests.push_front(context.now);
            self.recent_requests.truncate(MAX_RECENT_REQUESTS);
            for (hop, _) in context.router.neighbors() {
                self.count(context.now, hop.address, |record| {
                    record.conduct.requests_received += 1.0;
                });
            }
        }
        Some(outgoing)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        match event {
            Event::Data(data) => {
                let ends = match data.direction {
                    Direction::Sent => [None, data.neighbor],
                    Direction::Arrived => [data.neighbor, None],
                };
                self.count_data(context, ends, &data.packet, data.weight, false);
            }
            Event::Overheard(data) => {
                self.count_data(context, [data.from, data.to], &data.packet, data.weight, true);
            }
            Event::Capture(CaptureEvent::Audible(_)) => {
                self.overhears_until = context.now + AUDIBLE_FOR;
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        self.publish_at = None;
        for neighbor in self.records.keys_where(|_, record| record.has_new_data) {
            let Some(record) = self.records.get_mut(&neighbor) else { continue };
            record.has_new_data = false;
            let [mtv, assured] = [record.conduct, record.conduct.at_worst()]
                .map(|conduct| conduct.mtv(&self.settings));
            if let Some((mtv, assured)) = mtv.zip(assured) {
                let packets = record.conduct.data_received.round() as u32;
                context.publish(Event::Rated(neighbor, Rating { mtv, assured, packets }));
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.publish_at
    }

    fn watches_data(&self) -> bool {
        true
    }

    fn describe(&self, _context: &mut Context, description: &mut Status) {
        for (neighbor, record) in self.records.iter() {
            description.forwarding.entry(*neighbor).or_default().mtv =
                record.conduct.mtv(&self.settings);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mtv(
        [data_forwarded, data_received, requests_received, replies_sent]: [f64; 4],
    ) -> Option<f64> {
        let conduct = Conduct { data_forwarded, data_received, requests_received, replies_sent };
        conduct.mtv(&Settings::default()).map(|mtv| (mtv * 1000.0).round())
    }

    #[test]
    fn lucky_run_assures_less_than_a_long_or_a_clean_record() {
        let assured = |data_forwarded, data_received| {
            let conduct = Conduct { data_forwarded, data_received, ..Conduct::default() };
            (conduct.at_worst().mtv(&Settings::default()).unwrap() * 100.0).round()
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
