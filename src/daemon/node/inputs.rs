//! Taking an [`Input`].

use super::staff::LEDGER;
use super::worker::Stimulus;
use super::{Input, Node, Settings};
use crate::defense::{CaptureNews, Event};
use crate::routing::{Command, Hop, Received};
use crate::support::{Discard, Instant};
use crate::wire::Message;
use crate::wire::keyed::{NewsDigest, Seal};
use crate::wire::lease::is_leasing;

impl Node {
    pub fn handle(&mut self, now: Instant, input: Input) {
        self.now = now;
        match input {
            Input::Attach(attachment) => {
                self.with_router(|router| router.attach(now, attachment));
                self.tell_defenses(&Event::Attached);
            }
            Input::Revoke(revocation) => {
                self.saver.waive_pause();
                self.tell_defenses(&Event::Revocation(revocation));
            }
            Input::Configure(settings) => self.configure(*settings),
            Input::Datagram { interface, sender, ttl, broadcast, bytes } => {
                let sender = Hop { address: sender, interface };
                match self.decode(sender, &bytes) {
                    Ok(Some(message)) => {
                        if broadcast {
                            self.note_broadcast(bytes.len());
                        }
                        self.pass_inward(None, Received { sender, ttl, broadcast, message })
                    }
                    Ok(None) => {}
                    Err(reason) => self.counters.count_drop(reason),
                }
            }
            Input::Unrouted(packet) => self.take_unrouted(packet),
            Input::Routed { sender, bytes } => {
                if let Err(reason) = self.take_routed(sender, &bytes) {
                    self.counters.count_drop(reason);
                }
            }
            Input::FramesMissed(frames) => self.take_overrun(frames),
            Input::Congested => self.tell_defenses(&Event::Capture(CaptureNews::Congested)),
            Input::Frame { interface, link_type, outgoing, bytes } => {
                self.take_frame(interface, link_type, outgoing, &bytes)
            }
            Input::Sense(readings) => self.tell_defenses(&Event::Sensed(readings)),
            Input::Transmitted(interface, report) => {
                self.with_router(|router| router.radio_reported(now, interface, report));
            }
            Input::RouteRefused(network) => {
                self.counters.count_event("route_refused");
                self.with_router(|router| router.route_refused(now, network));
            }
            Input::Discover(destination) => {
                self.with_router(|router| router.command(now, Command::Discover(destination)));
            }
            Input::Blacklist { node, duration, reason } => {
                let reason = reason.unwrap_or_else(|| "added with aodvctl".into());
                self.saver.waive_pause();
                self.jobs.push_back((LEDGER, Stimulus::Blacklist { node, duration, reason }));
            }
            Input::Pardon(node) => {
                self.saver.waive_pause();
                self.jobs.push_back((LEDGER, Stimulus::Pardon(node)));
            }
            Input::Describe => self.pass_description(None, Box::default()),
            Input::Stop => self.with_router(|router| router.stop(now)),
        }
    }

    fn configure(&mut self, settings: Settings) {
        self.shared.router.borrow_mut().configure(settings.aodv.clone());
        self.shared.ledger.borrow_mut().configure(settings.defense.ledger.clone());
        let former = std::mem::replace(&mut self.settings, settings);
        self.adjust_staff();
        if former.keys != self.settings.keys {
            self.load_keys();
            self.tell_defenses(&Event::Attached);
        }
        self.hand_back_deeds();
        self.adjust_blocking();
    }

    /// `None` for the echo of a broadcast of our own.
    fn decode(&mut self, sender: Hop, bytes: &[u8]) -> Result<Option<Message>, Discard> {
        let router = self.shared.router.borrow();
        let attachment = router.attachment();
        if attachment.is_own(sender.address) {
            return Ok(None);
        }
        attachment.interface(sender.interface).ok_or(Discard::NoInterface)?;
        if !attachment.is_peer(sender.address) && !sender.address.is_unspecified() {
            return Err(Discard::BadSender);
        }
        let mut message = Message::from_datagram(bytes)?;
        // A node without an address can do nothing but get one.
        if !is_leasing(&message) || !self.settings.defense.leases(self.settings.keys.is_some()) {
            if sender.address.is_unspecified() {
                return Err(Discard::BadSender);
            } else if attachment.address.is_unspecified() {
                return Err(Discard::NoInterface);
            } else if is_leasing(&message) {
                return Err(Discard::UnknownType);
            }
        }
        if self.settings.keys.is_none() {
            // They are a keyed neighbor's, and good for one hop only.
            message.extensions.remove::<Seal>();
            message.extensions.remove::<NewsDigest>();
        }
        self.counters.count_received(&message, bytes.len());
        Ok(Some(message))
    }
}
