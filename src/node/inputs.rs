//! Handling an [`Input`].

use super::worker::JobInput;
use super::{Input, Node, Settings};
use crate::backbone::leasing::Leasing;
use crate::defense::Event;
use crate::observe::CaptureEvent;
use crate::routing::{Command, NeighborId, Received};
use crate::support::{Discard, Instant, Outcome};
use crate::wire::Message;
use crate::wire::lease::is_leasing;

impl Node {
    pub fn handle(&mut self, now: Instant, input: Input) {
        self.now = now;
        match input {
            Input::Attach(local) => {
                self.with_router(|router| router.attach(now, local));
                self.with_leasing(Leasing::review);
                self.announce_attachment();
            }
            Input::Revoke(revocation) => {
                self.saver.waive_pause();
                self.with_auth(|auth, context| auth.revoke(context, &revocation));
            }
            Input::Configure(settings) => self.configure(*settings),
            Input::Datagram { interface, sender, ttl, broadcast, bytes } => {
                let sender = NeighborId { address: sender, interface };
                if let Err(reason) = self.handle_datagram(sender, ttl, broadcast, &bytes) {
                    self.counters.count_drop(reason);
                }
            }
            Input::NoRoute(packet) => self.handle_no_route(packet),
            Input::EndToEnd { sender, bytes } => {
                if let Err(reason) = self.handle_end_to_end(sender, &bytes) {
                    self.counters.count_drop(reason);
                }
            }
            Input::Backlog(backlog) => self.auth.iter_mut().for_each(|it| it.set_backlog(backlog)),
            Input::FramesMissed(frames) => {
                self.tell_defenses(&Event::Capture(CaptureEvent::Overrun { frames }))
            }
            Input::Congested => self.tell_defenses(&Event::Capture(CaptureEvent::Congested)),
            Input::Frame { interface, link_type, outgoing, bytes } => {
                self.handle_frame(interface, link_type, outgoing, &bytes)
            }
            Input::Sense(readings) => self.tell_defenses(&Event::Sensed(readings)),
            Input::Transmitted(interface, report) => {
                self.with_router(|router| router.radio_reported(now, interface, report));
            }
            Input::RouteRefused(network) => {
                self.counters.count_event("route_refused");
                self.with_router(|router| router.route_refused(now, network));
            }
            Input::Discover(destination) => self.command(Command::Discover(destination)),
            Input::Blacklist { node, duration, reason } => {
                let reason = reason.unwrap_or_else(|| "added with aodvctl".into());
                self.saver.waive_pause();
                self.tell_ledger(JobInput::Blacklist { node, duration, reason });
            }
            Input::Pardon(node) => {
                self.saver.waive_pause();
                self.tell_ledger(JobInput::Pardon(node));
            }
            Input::Status => self.pass_description(None, Box::default()),
            Input::Stop => self.with_router(|router| router.stop(now)),
        }
    }

    fn announce_attachment(&mut self) {
        self.with_auth(|auth, context| auth.attach(context));
        self.tell_defenses(&Event::Attached);
    }

    fn configure(&mut self, settings: Settings) {
        self.shared.router.borrow_mut().configure(settings.aodv.clone());
        self.shared.ledger.borrow_mut().configure(settings.defense.ledger.clone());
        let former = std::mem::replace(&mut self.settings, settings);
        self.adjust_pipeline();
        if former.keys != self.settings.keys {
            self.load_keys();
            self.announce_attachment();
        }
        self.adjust_leasing();
        self.adjust_blocking();
    }

    fn handle_datagram(
        &mut self,
        sender: NeighborId,
        ttl: u8,
        broadcast: bool,
        bytes: &[u8],
    ) -> Outcome {
        let router = self.shared.router.borrow();
        let local = router.local();
        if local.is_own(sender.address) {
            // The echo of a broadcast of our own.
            return Ok(());
        }
        local.interface(sender.interface).ok_or(Discard::NoInterface)?;
        if !local.is_peer(sender.address) && !sender.address.is_unspecified() {
            return Err(Discard::BadSender);
        }
        let received = Received { sender, ttl, broadcast, message: Message::from_datagram(bytes)? };
        // A node without an address can do nothing but get one.
        let handle: fn(&mut Self, Received) = match is_leasing(&received.message) {
            true if self.leasing.is_some() => Self::handle_leasing_message,
            _ if sender.address.is_unspecified() => return Err(Discard::BadSender),
            _ if local.address.is_unspecified() => return Err(Discard::NoInterface),
            true => return Err(Discard::UnknownType),
            false => Self::authenticate,
        };
        drop(router);
        self.counters.count_received(&received.message, bytes.len());
        if broadcast {
            self.note_broadcast(bytes.len());
        }
        handle(self, received);
        Ok(())
    }
}
