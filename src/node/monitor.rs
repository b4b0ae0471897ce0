//! The stage that feeds [`Mtv`] and publishes its ratings.

use crate::auth::Verified;
use crate::defense::{Context, Defense, Event, Status};
use crate::observe::{CaptureEvent, Mtv};
use crate::routing::Outgoing;
use crate::support::Instant;

pub const NAME: &str = "mtv";

impl Defense for Mtv {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        self.handle_received(context.now, context.router, &received);
        Some(received)
    }

    fn outgoing(&mut self, context: &mut Context, outgoing: Outgoing) -> Option<Outgoing> {
        self.handle_outgoing(context.now, context.router, &outgoing);
        Some(outgoing)
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        let (now, router) = (context.now, context.router);
        match event {
            Event::Data(data) => self.handle_data(now, router, &data.transfer()),
            Event::Overheard(data) => self.handle_data(now, router, data),
            Event::Capture(CaptureEvent::Audible(mac)) => self.handle_audible(now, *mac),
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        for (neighbor, rating) in self.take_ratings() {
            context.publish(Event::Rated(neighbor, rating));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.publish_at
    }

    fn watches_data(&self) -> bool {
        true
    }

    fn describe(&self, _context: &mut Context, status: &mut Status) {
        for (neighbor, mtv) in self.values() {
            status.forwarding.entry(neighbor).or_default().mtv = mtv;
        }
    }
}
