//! The detectors. Each is a state machine behind the [`Defense`] trait, and none imports another.
//! `node/defenses.rs` lists them.

pub(crate) mod alert;
pub(crate) mod audit;
pub(crate) mod bait;
mod context;
pub(crate) mod integrity;
pub(crate) mod peak;
pub(crate) mod probe;
mod readings;
pub(crate) mod reverse;
pub(crate) mod watchdog;

pub use context::{Action, Context, Event, Probe, ProbeEvent, ProbeKind, Status};
pub use readings::Readings;

use crate::auth::Verified;
use crate::routing::Outgoing;
use crate::support::Instant;

/// The defenses form a pipeline between the wire and the router. A received message passes them
/// from first to last, and one that is sent passes them from last to first.
///
/// A defense has no sockets, clock or OS randomness: what it needs is in the [`Context`].
pub trait Defense {
    /// Gives the message back to let it pass. One that is kept can go on later by
    /// [`Context::pass`]. The router has not checked it yet, and a HELLO comes as a reply.
    fn screen(&mut self, _context: &mut Context, received: Verified) -> Option<Verified> {
        Some(received)
    }

    /// Gives the message back, perhaps changed, to let it leave.
    fn outgoing(&mut self, _context: &mut Context, outgoing: Outgoing) -> Option<Outgoing> {
        Some(outgoing)
    }

    fn observe(&mut self, _context: &mut Context, _event: &Event) {}

    /// Called when [`deadline`](Self::deadline) has come.
    fn tick(&mut self, _context: &mut Context) {}

    /// Asked again after every other call.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Whether it wants an [`Event::Data`] for each captured packet. Asked once.
    fn watches_data(&self) -> bool {
        false
    }

    /// Adds its figures to what `aodvctl` shows.
    fn describe(&self, _context: &mut Context, _status: &mut Status) {}
}
