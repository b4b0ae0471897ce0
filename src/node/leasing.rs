//! The node's side of leasing. Its messages need no authentication, and skip the pipeline.

use rand::RngExt;

use super::report::Activity;
use super::worker::JobInput;
use super::{Node, Output};
use crate::backbone::Settings;
use crate::backbone::leasing::{self, Context, Leasing, Outline};
use crate::routing::{Outgoing, Received};
use crate::support::{Discard, Instant, earliest};
use crate::wire::Extensions;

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

    /// The seal matters only if the sender's budget is spent, as an outsider can do that.
    pub(super) fn handle_leasing_message(&mut self, received: Received) {
        if self.give_to_leasing(&received, false) == Some(Discard::RateLimited)
            && received.message.extensions != Extensions::default()
            && !received.sender.address.is_unspecified()
            && !self.inspect(|router| router.address().is_unspecified())
        {
            self.authenticate(received);
        }
    }

    /// Returns the reason if the message is dropped.
    pub(super) fn give_to_leasing(
        &mut self,
        received: &Received,
        is_sealed: bool,
    ) -> Option<Discard> {
        let (sender, message) = (received.sender.address, &received.message);
        if !self.admits(received) {
            return None;
        }
        let outcome = self.with_leasing(|leasing, context| {
            leasing.handle_message(context, sender, is_sealed, message)
        });
        outcome?.err().inspect(|reason| self.counters.count_drop(*reason))
    }

    fn send_leasing_message(&mut self, outgoing: Outgoing) {
        match self.inspect(|router| router.address().is_unspecified()) {
            true => self.transmit(&outgoing),
            false => self.add_trailer(outgoing),
        }
    }

    /// Leasing is reviewed after each of the backbone's reviews, by the outline that it has left.
    pub(super) fn follow_backbone(&mut self) {
        if let Some((running, outline)) = self.leasing.as_mut().zip(self.exchange.outline.take()) {
            running.outline = outline;
            self.with_leasing(Leasing::review);
            self.save_seed_clock_if_due();
        }
    }

    pub(super) fn tick_leasing(&mut self) {
        let Some(running) = &mut self.leasing else { return };
        let is_due = running.machine.deadline().is_some_and(|due| due <= self.now);
        let due: Vec<_> = running.delayed.extract_if(.., |(due, _)| *due <= self.now).collect();
        due.into_iter().for_each(|(_, outgoing)| self.send_leasing_message(outgoing));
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
            leasing::Output::Send(outgoing) => self.send_leasing_message(outgoing),
            leasing::Output::Flood(outgoing) => {
                let window = self.inspect(|router| router.jitter_window(&outgoing.message));
                let due = self.now + window.mul_f32(self.random.random_range(0.0..1.0));
                match &mut self.leasing {
                    Some(RunningLeasing { delayed, .. })
                        if delayed.len() < MAX_DELAYED && due > self.now =>
                    {
                        delayed.push((due, outgoing))
                    }
                    _ => self.send_leasing_message(outgoing),
                }
            }
            leasing::Output::Save(records) => self.save_leases(records),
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
