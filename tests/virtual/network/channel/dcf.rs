//! 802.11's distributed coordination function: backoff, acknowledgments and retries.

use std::collections::VecDeque;
use std::time::Duration;

use aodvd::support::Instant;
use rand::RngExt;

use super::fair_queue::FairQueue;
use super::rates::{DIFS, FRAMING, Rate, SIFS, SLOT};
use super::receiver::{DETECTION, Receiver};
use super::{Channel, Outgoing, Report};

/// Frames that have left the fair queue for the hardware, where nothing overtakes them.
const HARDWARE_QUEUE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    SignalEnds,
    BackoffEnds,
    AckIsDue { to: usize },
    AttemptEnds,
}

#[derive(Clone, Copy, Default)]
enum Access {
    #[default]
    Idle,
    Deferring {
        slots: u32,
    },
    CountingDown {
        slots: u32,
        from: Instant,
    },
    /// It sends the first frame of its queue, or waits for the ACK.
    Attempting {
        rate: Rate,
        is_acknowledged: bool,
    },
}

struct Signal {
    acknowledges: Option<usize>,
    rate: Rate,
    powers: Vec<(usize, f64)>,
}

#[derive(Default)]
pub(super) struct Radio {
    pub is_off: bool,
    pub queue: FairQueue,
    hardware_queue: VecDeque<Outgoing>,
    access: Access,
    retries: u8,
    /// The receiver has the frame, and knows a retry by its sequence number.
    has_delivered: bool,
    /// It leaves room for the ACK of another's frame (NAV and EIFS).
    reserved_until: Instant,
    signal: Option<Signal>,
    receiver: Receiver,
}

impl Channel {
    pub(super) fn fire(&mut self, node: usize, timer: Timer) {
        match timer {
            Timer::SignalEnds => self.end_signal(node),
            Timer::BackoffEnds => self.begin_attempt(node),
            Timer::AckIsDue { to } => self.acknowledge(node, to),
            Timer::AttemptEnds => self.end_attempt(node),
        }
    }

    pub(super) fn serve_queue(&mut self, node: usize) {
        let radio = &mut self.radios[node];
        while radio.hardware_queue.len() < HARDWARE_QUEUE
            && let Some(frame) = radio.queue.pop(self.now)
        {
            radio.hardware_queue.push_back(frame);
        }
        if matches!(radio.access, Access::Idle) && !radio.hardware_queue.is_empty() {
            let slots = self.random.random_range(0..self.standard.window(radio.retries));
            radio.access = Access::Deferring { slots };
            self.sense_carrier(node);
        }
    }

    /// The backoff counts down only while the channel is clear.
    fn sense_carrier(&mut self, node: usize) {
        let radio = &mut self.radios[node];
        let is_sending = radio.signal.is_some();
        let is_busy = is_sending || radio.receiver.senses_carrier();
        match radio.access {
            Access::Deferring { slots } if !is_busy => {
                let from = self.now.max(radio.reserved_until) + DIFS;
                radio.access = Access::CountingDown { slots, from };
                self.set_timer(from + SLOT * slots, node, Timer::BackoffEnds);
            }
            Access::CountingDown { slots, from }
                if is_sending || is_busy && from + SLOT * slots >= self.now + DETECTION =>
            {
                let passed = (self.now - from).as_micros() / SLOT.as_micros();
                radio.access = Access::Deferring { slots: slots.saturating_sub(passed as u32) };
            }
            _ => {}
        }
    }

    fn begin_attempt(&mut self, node: usize) {
        let radio = &mut self.radios[node];
        let Access::CountingDown { slots, from } = radio.access else { return };
        if from + SLOT * slots != self.now {
            return;
        }
        let frame = &radio.hardware_queue[0];
        let rate = frame.transmission.to.map_or(Rate::Dbpsk, |to| {
            self.standard.rate(self.propagation.usual_snr(node, to), radio.retries)
        });
        let airtime = rate.airtime(FRAMING + frame.length);
        let wait = frame.transmission.to.map_or(Duration::ZERO, |_| SIFS + rate.ack_airtime());
        self.usage.count_attempt(frame.kind, radio.retries, airtime);
        radio.access = Access::Attempting { rate, is_acknowledged: false };
        self.begin_signal(node, None, rate, airtime);
        self.set_timer(self.now + airtime + wait, node, Timer::AttemptEnds);
    }

    fn acknowledge(&mut self, node: usize, to: usize) {
        if let Access::Attempting { rate, .. } = self.radios[to].access
            && self.radios[node].signal.is_none()
        {
            self.usage.count_ack(self.radios[to].hardware_queue[0].kind, rate.ack_airtime());
            self.begin_signal(node, Some(to), rate.of_ack(), rate.ack_airtime());
        }
    }

    fn end_attempt(&mut self, node: usize) {
        let radio = &mut self.radios[node];
        let Access::Attempting { is_acknowledged, .. } = std::mem::take(&mut radio.access) else {
            unreachable!("only its end leaves an attempt")
        };
        let is_unicast = radio.hardware_queue[0].transmission.to.is_some();
        if is_unicast && !is_acknowledged && radio.retries + 1 < self.attempts {
            radio.retries += 1;
        } else {
            let Outgoing { transmission, .. } = radio.hardware_queue.pop_front().unwrap();
            let retries = std::mem::take(&mut radio.retries);
            radio.has_delivered = false;
            if is_unicast {
                self.reports.push_back(Report::Finished { transmission, retries, is_acknowledged });
            }
        }
        self.serve_queue(node);
    }

    fn begin_signal(
        &mut self,
        from: usize,
        acknowledges: Option<usize>,
        rate: Rate,
        span: Duration,
    ) {
        let mut powers = Vec::new();
        for node in (0..self.radios.len()).filter(|node| *node != from) {
            if let Some(power) = self.propagation.draw(from, node, &mut self.random) {
                let radio = &mut self.radios[node];
                let listens = !radio.is_off && radio.signal.is_none();
                radio.receiver.begin(self.now, from, power, rate, listens);
                self.sense_carrier(node);
                powers.push((node, power));
            }
        }
        self.radios[from].signal = Some(Signal { acknowledges, rate, powers });
        self.radios[from].receiver.interrupt();
        self.sense_carrier(from);
        self.set_timer(self.now + span, from, Timer::SignalEnds);
    }

    fn end_signal(&mut self, from: usize) {
        let Signal { acknowledges, rate, powers } = self.radios[from].signal.take().unwrap();
        for (node, power) in powers {
            let radio = &mut self.radios[node];
            let survival = radio.receiver.end(self.now, from, power);
            match (survival.map(|chance| self.random.random_bool(chance)), acknowledges) {
                (None, _) => {}
                (Some(false), _) => {
                    radio.reserved_until = self.now + SIFS + Rate::Dbpsk.ack_airtime();
                }
                (Some(true), None) => self.receive(node, from, power, rate),
                (Some(true), Some(to)) => {
                    if let Access::Attempting { is_acknowledged, .. } = &mut radio.access {
                        *is_acknowledged |= to == node;
                    }
                }
            }
            self.sense_carrier(node);
        }
        self.sense_carrier(from);
    }

    fn receive(&mut self, node: usize, from: usize, power: f64, rate: Rate) {
        let transmission = self.radios[from].hardware_queue[0].transmission.clone();
        let mut is_repeat = false;
        if transmission.to == Some(node) {
            is_repeat = std::mem::replace(&mut self.radios[from].has_delivered, true);
            self.set_timer(self.now + SIFS, node, Timer::AckIsDue { to: from });
        } else if transmission.to.is_some() {
            self.radios[node].reserved_until = self.now + SIFS + rate.ack_airtime();
        }
        let signal_dbm = (10.0 * power.log10() - 82.0).round() as i8;
        self.reports.push_back(Report::Heard { node, transmission, signal_dbm, is_repeat });
    }
}
