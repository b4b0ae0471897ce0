//! `watchdog`: the second mechanism of Kolade, Zuhairi, Dao and Khan.
//!
//! Each packet that a neighbor is handed is matched with its overheard forward ([`matching`]).
//! Too many misses raise an alarm ([`meter`]), and a [`trial`] finds out whether they have an
//! innocent cause. `docs/watchdog.md` gives the method and its limits.

mod alarms;
mod book;
mod circumstances;
mod evidence;
mod matching;
mod meter;
mod record;
mod round;
mod settings;
mod trial;
mod watch;

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use self::book::Book;
use self::record::Record;
pub use self::settings::Settings;
use self::trial::Trial;
use self::watch::{Key, Watch};
use super::{Context, Defense, Event, Status};
use crate::auth::Verified;
use crate::observe::{AUDIBLE_FOR, CaptureEvent, Observation};
use crate::routing::{self, Direction, NeighborId, Outgoing};
use crate::support::{Backoff, Instant, TimedMap, earliest};
use crate::trust::Verdict;
use crate::wire::audit::Receipts;
use crate::wire::extension::AvoidList;
use crate::wire::frame::Mac;
use crate::wire::packet::Notification;
use crate::wire::sampling::Sampling;
use crate::wire::{Body, Message, ROUTED_PORT};

pub const NAME: &str = "watchdog";

const MAX_NEIGHBORS: usize = 512;
const MAX_WATCHES: usize = 256;
const MAX_TRIALS: usize = 8;
const LOOK_PAUSE: Duration = Duration::from_secs(2);

pub struct Watchdog {
    settings: Settings,
    /// The deadline is that of the oldest pending packet, or else the end of an idle watch.
    watches: TimedMap<Key, Watch>,
    records: TimedMap<NeighborId, Record>,
    trials: TimedMap<NeighborId, Trial>,
    /// Forwards that were captured ahead of their handover, by digest and TTL.
    early_forwards: VecDeque<(NeighborId, u64, u8)>,
    /// Neighbors and destinations for which a missing forward means nothing.
    out_of_earshot: TimedMap<(NeighborId, Ipv4Addr), ()>,
    /// Stations that we have overheard.
    audible: TimedMap<Mac, ()>,
    /// Stations that only receive, as far as we can hear, but whose packets arrive.
    proven_receivers: TimedMap<Mac, ()>,
    /// Neighbors, and the addresses whose MAC they have lately asked for.
    resolving: TimedMap<(NeighborId, Ipv4Addr), ()>,
    /// Between two looks at a neighbor that has drifted, of which the first found nothing.
    looks: Backoff<Key>,
    sampling: Rc<Sampling>,
    book: Book,
}

impl Watchdog {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            watches: TimedMap::new(MAX_WATCHES),
            records: TimedMap::new(MAX_NEIGHBORS),
            trials: TimedMap::new(MAX_TRIALS),
            early_forwards: VecDeque::new(),
            out_of_earshot: TimedMap::new(MAX_WATCHES),
            audible: TimedMap::new(MAX_NEIGHBORS),
            proven_receivers: TimedMap::new(MAX_NEIGHBORS),
            resolving: TimedMap::new(MAX_NEIGHBORS),
            looks: Backoff::new(MAX_WATCHES, LOOK_PAUSE, 8 * LOOK_PAUSE),
            sampling: Rc::default(),
            book: Book::new(),
        }
    }

    fn take_data(&mut self, context: &mut Context, data: &Observation) {
        self.book.enter(context, data);
        let (packet, neighbor) = (data.packet, data.neighbor);
        if data.direction == Direction::Sent {
            if let Some(neighbor) = neighbor {
                self.note_handover(
                    context,
                    Key::new(neighbor, &packet, true),
                    packet,
                    &data.bytes,
                    data.weight,
                );
            }
            return;
        }
        if let Some(neighbor) = neighbor {
            self.note_forward(context, neighbor, &packet, &data.bytes, None);
        }
        match packet.icmp.filter(|_| context.router.local().is_own(packet.destination)) {
            Some(Notification::EchoReply) => self.take_echo_reply(context, &packet),
            Some(Notification::PortClosed(ROUTED_PORT)) => {
                for hop in self.trials.keys_where(|_, trial| trial.key.destination == packet.source)
                {
                    self.change_trial(hop, Trial::destination_cannot_answer);
                }
            }
            _ => {}
        }
    }

    fn take_capture_news(&mut self, now: Instant, news: &CaptureEvent) {
        match news {
            CaptureEvent::Audible(station) => self.audible.insert(*station, (), now + AUDIBLE_FOR),
            CaptureEvent::NotReceived { neighbor, digest } => {
                self.change_watches(
                    |key| key.neighbor == *neighbor,
                    |watch| {
                        watch.handovers.retain(|handover| handover.digest != *digest);
                    },
                );
            }
            // Our RERRs say so too, but those may be lost where our answer is not.
            CaptureEvent::Unrouted(destination) => self.book.note_gap(now, None, *destination),
            CaptureEvent::Congested => {
                self.book.note_congestion(now);
                self.change_watches(|_| true, |watch| watch.doubt(now));
            }
            CaptureEvent::Resolving { neighbor, target } => {
                self.note_arp_request(now, *neighbor, *target);
            }
            CaptureEvent::Overrun { .. } => {
                self.book.note_overrun(now);
                self.change_watches(|_| true, |watch| watch.interrupt(now));
            }
            CaptureEvent::Resampled(rule) => {
                let old = std::mem::replace(&mut self.sampling, Rc::clone(rule));
                let is_thinned = |key: &Key| {
                    [&old, rule].iter().any(|rule| rule.shift_of(key.source, key.destination) > 0)
                };
                self.change_watches(is_thinned, |watch| watch.interrupt(now));
            }
        }
    }

    fn answer(&mut self, context: &Context, question: Receipts) -> Message {
        Message::private(&self.book.answer(context, &self.sampling, question))
    }

    fn take_answer(&mut self, context: &Context, sender: Ipv4Addr, answer: &Receipts) {
        for hop in self.trials.keys_where(|_, _| true) {
            self.change_trial(hop, |trial| trial.take_answer(context, sender, answer));
        }
    }

    fn change_watches(&mut self, test: impl Fn(&Key) -> bool, change: impl Fn(&mut Watch)) {
        for key in self.watches.keys_where(|key, _| test(key)) {
            self.watches.get_mut(&key).map(&change);
        }
    }

    fn change_trial(&mut self, neighbor: NeighborId, change: impl FnOnce(&mut Trial)) {
        if let Some(trial) = self.trials.get_mut(&neighbor) {
            change(trial);
            let deadline = trial.deadline();
            self.trials.reschedule(&neighbor, deadline);
        }
    }
}

impl Defense for Watchdog {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let (now, sender) = (context.now, received.sender);
        match &received.message.body {
            Body::Error(error) if !error.no_delete => {
                for unreachable in &error.unreachable {
                    // A subnet is named by its first address.
                    let is_named = |destination| {
                        let entry = context.router.entry_for(destination);
                        entry.map_or(destination, |(network, _)| network.addr())
                            == unreachable.destination
                    };
                    self.excuse(now, sender, is_named);
                }
            }
            Body::Request(request) => {
                if request.originator == sender.address {
                    // A local repair holds the packets.
                    self.excuse(now, sender, |destination| destination == request.destination);
                }
                if let Some(AvoidList { avoided }) = received.message.extensions.get() {
                    self.look_into(context, &avoided);
                }
            }
            Body::Private(_) => {
                let Some(Ok(receipts)) = received.message.open::<Receipts>() else {
                    return Some(received);
                };
                if receipts.kind != Receipts::QUESTION {
                    self.take_answer(context, sender.address, &receipts);
                // The gate gives each neighbor a budget of its own, which no third party can use up.
                } else if context.is_authenticated() || self.book.has_time_to_answer(now) {
                    context.send(Outgoing::to(sender, self.answer(context, receipts)));
                }
                return None;
            }
            _ => {}
        }
        Some(received)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        self.audible.expire(context.now);
        self.out_of_earshot.expire(context.now);
        match event {
            Event::Data(data) => self.take_data(context, data),
            Event::Overheard(data) => self.take_overheard(context, data),
            Event::Capture(news) => self.take_capture_news(context.now, news),
            Event::EndToEnd { sender, message } => {
                let Some(Ok(receipts)) = message.open::<Receipts>() else { return };
                if receipts.kind != Receipts::QUESTION {
                    self.take_answer(context, *sender, &receipts);
                } else if self.book.has_time_to_answer(context.now) {
                    context.send_end_to_end(*sender, self.answer(context, receipts));
                }
            }
            Event::Verdict(Verdict::Suspected(finding)) if finding.detector != NAME => {
                self.look_into(context, &[finding.subject]);
            }
            Event::Routing(routing::Event::LinkLost(address)) => {
                let now = context.now;
                self.change_watches(
                    |key| key.neighbor.address == *address,
                    |watch| watch.interrupt(now),
                );
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        while let Some(key) = self.watches.first_due(context.now) {
            self.count_misses(context, key);
        }
        for neighbor in self.trials.keys_where(|_, trial| trial.deadline() <= context.now) {
            self.advance_trial(context, neighbor);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.watches.next_deadline(), self.trials.next_deadline()])
    }

    fn watches_data(&self) -> bool {
        true
    }

    fn describe(&self, _context: &mut Context, description: &mut Status) {
        for (neighbor, record) in self.records.iter() {
            let shown = description.forwarding.entry(neighbor.address).or_default();
            shown.forwarded += record.forwarded;
            shown.overheard += record.overheard;
            shown.dropcount += record.dropcount;
        }
    }
}
