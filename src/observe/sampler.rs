//! Keeping the cost of the capture flat, however much data the kernel forwards.
//!
//! One rate for all traffic would let a heavy flow hide a light one, whose route would then expire
//! under it. So each heavy flow is sampled at a rate of its own, and the rest pass whole.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::support::Instant;
use crate::wire::frame::Packet;
use crate::wire::sampling::{SampledFlow, Sampling};

const WINDOW: Duration = Duration::from_millis(500);
/// Frames of one flow in a window, at which its sampling is halved.
const MOST_PER_FLOW: u32 = 300;
/// Frames of all unlisted flows together.
const MOST_UNLISTED: u32 = 4000;
const MAX_HEAVY_FLOWS: usize = 32;
const MAX_COUNTED_FLOWS: usize = 1024;
const MAX_SHIFT: u8 = 16;

type Flow = (Ipv4Addr, Ipv4Addr);

#[derive(Default)]
pub(crate) struct Sampler {
    rule: Sampling,
    heavy: BTreeMap<Flow, u8>,
    /// The keys that the two ends of a flow share. All others change with every rule.
    agreed: BTreeMap<Flow, u64>,
    has_new_key: bool,
    default_shift: u8,
    window_start: Instant,
    frames: BTreeMap<Flow, u32>,
    unlisted_frames: u32,
    is_overrun: bool,
}

impl Sampler {
    pub fn rule(&self) -> &Sampling {
        &self.rule
    }

    /// Counts a captured frame, and returns how many it stands for.
    pub fn count(&mut self, now: Instant, packet: &Packet) -> u32 {
        if self.frames.is_empty() && self.deadline().is_none() {
            self.window_start = now;
        }
        let flow = (packet.source, packet.destination);
        let shift = self.heavy.get(&flow).copied();
        if shift.is_some() || self.frames.len() < MAX_COUNTED_FLOWS {
            let frames = self.frames.entry(flow).or_default();
            *frames = frames.saturating_add(1);
            let can_be_listed = shift.is_some() || self.heavy.len() < MAX_HEAVY_FLOWS;
            self.is_overrun |= can_be_listed && *frames > MOST_PER_FLOW;
        }
        self.unlisted_frames += u32::from(shift.is_none());
        self.is_overrun |= self.unlisted_frames > MOST_UNLISTED;
        1 << shift.unwrap_or(self.default_shift)
    }

    /// A rule that samples anything is looked at again, in case the load has gone.
    pub fn deadline(&self) -> Option<Instant> {
        (!self.heavy.is_empty() || self.default_shift > 0).then(|| self.window_start + WINDOW)
    }

    /// Samples a flow of our own as its destination does.
    pub fn agree(&mut self, flow: Flow, key: u64) {
        if self.agreed.len() >= MAX_COUNTED_FLOWS {
            self.agreed.retain(|flow, _| self.heavy.contains_key(flow));
        }
        self.has_new_key |= self.agreed.insert(flow, key) != Some(key);
    }

    /// Closes the window if it is full or over. Returns the new rule, if that differs.
    pub fn adjust(
        &mut self,
        now: Instant,
        mut new_key: impl FnMut() -> u64,
        ends_here: impl Fn(Ipv4Addr) -> bool,
    ) -> Option<Sampling> {
        let elapsed = now - self.window_start;
        if !self.is_overrun && elapsed < WINDOW {
            return None;
        }
        let before = (self.heavy.clone(), self.default_shift);
        let frames = std::mem::take(&mut self.frames);
        let mut unlisted = std::mem::take(&mut self.unlisted_frames);
        self.heavy.retain(|flow, shift| {
            *shift =
                next_shift(*shift, frames.get(flow).copied().unwrap_or(0), MOST_PER_FLOW, elapsed);
            *shift > 0
        });
        for (flow, count) in frames {
            if count > MOST_PER_FLOW
                && !before.0.contains_key(&flow)
                && self.heavy.len() < MAX_HEAVY_FLOWS
            {
                self.heavy.insert(flow, next_shift(before.1, count, MOST_PER_FLOW, elapsed));
                unlisted = unlisted.saturating_sub(count);
                if ends_here(flow.1) && !self.agreed.contains_key(&flow) {
                    self.agree(flow, new_key());
                }
            }
        }
        self.default_shift = next_shift(self.default_shift, unlisted, MOST_UNLISTED, elapsed);
        (self.window_start, self.is_overrun) = (now, false);

        let has_new_key = std::mem::take(&mut self.has_new_key);
        if (&self.heavy, self.default_shift) == (&before.0, before.1) && !has_new_key {
            return None;
        }
        let key = new_key();
        let flows = self.heavy.iter().map(|(flow @ &(source, destination), &shift)| SampledFlow {
            source,
            destination,
            shift,
            key: self.agreed.get(flow).copied().unwrap_or(key),
        });
        self.rule = Sampling { key, flows: flows.collect(), default_shift: self.default_shift };
        Some(self.rule.clone())
    }
}

/// Aims at between an eighth of `most` and all of it, a band wide enough to keep the rule steady.
fn next_shift(shift: u8, frames: u32, most: u32, elapsed: Duration) -> u8 {
    if frames > most {
        // A burst says little about the rate, so no step is larger than a factor of eight.
        let too_fast = WINDOW.as_micros() / elapsed.as_micros().max(1);
        (shift + 1 + too_fast.clamp(1, 4).ilog2() as u8).min(MAX_SHIFT)
    } else if elapsed < WINDOW || frames >= most / 8 {
        shift
    } else if frames == 0 {
        0
    } else {
        shift.saturating_sub(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(last_byte: u8) -> Packet {
        let mut bytes = [0; 28];
        (bytes[0], bytes[19]) = (0x45, last_byte);
        Packet::parse(&bytes).unwrap()
    }

    #[test]
    fn heavy_flow_is_thinned_while_a_light_one_passes_whole_and_the_rule_ends_with_the_load() {
        let (heavy, light) = (packet(1), packet(2));
        let (mut sampler, mut rule, mut kept) = (Sampler::default(), Sampling::default(), 0);
        let mut now = Instant::ORIGIN;
        for index in 0..500_000_u32 {
            now += Duration::from_micros(10);
            if index.is_multiple_of(1 << rule.flows.first().map_or(0, |flow| flow.shift)) {
                sampler.count(now, &heavy);
                kept += 1;
            }
            if index.is_multiple_of(50_000) {
                assert_eq!(sampler.count(now, &light), 1);
            }
            rule = sampler.adjust(now, || 1, |_| false).unwrap_or(rule);
        }
        assert!((400..4000).contains(&kept), "kept {kept} of 500,000 in five seconds");
        while let Some(deadline) = sampler.deadline() {
            rule = sampler.adjust(deadline, || 1, |_| false).unwrap_or(rule);
        }
        assert_eq!((rule.flows.len(), rule.default_shift), (0, 0));
    }
}
