//! The node's side of leasing. Its messages pass neither authentication nor the pipeline.

use rand::RngExt;

use super::report::Activity;
use super::worker::JobInput;
use super::{Node, Output};
use crate::backbone::Settings;
use crate::backbone::leasing::{self, Context, Leasing, Outline};
use crate::routing::{Outgoing, Received};
use crate::support::{Instant, earliest};

/// A seed's leases for a crowd that starts at once fit in.
const MAX_DELAYED: usize = 1024;

pub(super) struct RunningLeasing {
    pub machine: Leasing,
    settings: Settings,
    outline: Outline,
    /// Floods that wait out their jitter.
    delayed: Vec<(Instant, Outgoing)>,
}

impl RunningLeasing {
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.machine.deadline(), self.delayed.iter().map(|(due, _)| *due).min()])
    }
}

impl Node {
    /// Follows the settings. Like the backbone, leasing restarts only if their table changes.
    pub(super) fn adjust_leasing(&mut self) {
        let (settings, saved) = (self.settings.defense.backbone, self.saved_leases.clone());
        let running = self.leasing.take().filter(|running| running.settings == settings);
        if self.settings.defense.leases(self.settings.keys.is_some()) {
            self.leasing = running.or_else(|| {
                let (machine, outline) = (Leasing::new(), Outline::default());
                Some(RunningLeasing { machine, settings, outline, delayed: Vec::new() })
            });
        }
        self.with_leasing(|leasing, context| leasing.restore(context, saved));
    }

    pub(super) fn handle_leasing_message(&mut self, received: Received) {
        let (sender, message) = (received.sender.address, &received.message);
        if self.admits(&received)
            && let Some(Err(reason)) = self
                .with_leasing(|leasing, context| leasing.handle_message(context, sender, message))
        {
            self.counters.count_drop(reason);
        }
    }

    /// Leasing is reviewed after each of the backbone's reviews, by the outline that it has left.
    pub(super) fn follow_backbone(&mut self) {
        if let Some((running, outline)) = self.leasing.as_mut().zip(self.exchange.outline.take()) {
            running.outline = outline;
            self.with_leasing(Leasing::review);
        }
    }

    pub(super) fn tick_leasing(&mut self) {
        let Some(running) = &mut self.leasing else { return };
        let is_due = running.machine.deadline().is_some_and(|due| due <= self.now);
        let due: Vec<_> = running.delayed.extract_if(.., |(due, _)| *due <= self.now).collect();
        due.iter().for_each(|(_, outgoing)| self.transmit(outgoing));
        if is_due {
            self.with_leasing(Leasing::tick);
        }
    }

    /// Does nothing on a node that takes no part in leasing.
    pub(super) fn with_leasing<T>(
        &mut self,
        act: impl FnOnce(&mut Leasing, &mut Context) -> T,
    ) -> Option<T> {
        let (result, outputs) = {
            let (router, keyring) = (self.shared.router.borrow(), self.shared.keyring.borrow());
            let RunningLeasing { machine, settings, outline, .. } = self.leasing.as_mut()?;
            let (now, local, keyring) = (self.now, router.local(), keyring.as_ref()?);
            let (random, outputs) = (&mut self.random, Vec::new());
            let mut context = Context { now, settings, local, keyring, outline, random, outputs };
            let result = act(machine, &mut context);
            self.exchange.pool.set(machine.pool());
            (result, context.outputs)
        };
        outputs.into_iter().for_each(|output| self.carry_out_leasing(output));
        Some(result)
    }

    fn carry_out_leasing(&mut self, output: leasing::Output) {
        match output {
            leasing::Output::Send(outgoing) => self.transmit(&outgoing),
            leasing::Output::Flood(outgoing) => {
                let window = self.inspect(|router| router.jitter_window(&outgoing.message));
                let due = self.now + window.mul_f32(self.random.random_range(0.0..1.0));
                match &mut self.leasing {
                    Some(RunningLeasing { delayed, .. })
                        if delayed.len() < MAX_DELAYED && due > self.now =>
                    {
                        delayed.push((due, outgoing))
                    }
                    _ => self.transmit(&outgoing),
                }
            }
            leasing::Output::Save(records) => {
                self.saved_leases = records;
                self.save();
            }
            leasing::Output::Address(address) => self.outputs.push_back(Output::Lease(address)),
            // Far from an address, this is the only sign that it has passed from a blacklisted key.
            leasing::Output::Holders(holders) => {
                for (address, key) in holders {
                    let blacklisted = self.shared.ledger.borrow().blacklisted_key(address);
                    if blacklisted.is_some_and(|former| former != key) {
                        self.tell_ledger(JobInput::Identify(address, key));
                    }
                }
            }
            leasing::Output::Waiting(what) => {
                let address = self.inspect(|router| router.address());
                self.publish(Activity::new("unaddressed", address, format!("waiting for {what}")));
            }
        }
    }
}
