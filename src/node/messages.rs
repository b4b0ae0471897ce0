//! The way of a control message between the wire and the router.
//!
//! ```text
//! datagram --> authenticate --> verify --> stage --> ... --> stage --> router
//! datagram <-- add trailer  <-- sign   <-- stage <-- ... <-- stage <-- router
//!                            ^
//!                  the lab's interceptor
//! ```

use super::pipeline::INTERCEPTOR;
use super::worker::JobInput;
use super::{Node, Output, WorkerName};
use crate::auth::{self, Verified};
use crate::routing::{Outgoing, Received, Recipient};
use crate::support::Discard;
use crate::wire::MAX_MESSAGE_LENGTH;
use crate::wire::codec::Field;
use crate::wire::lease::is_leasing;

impl Node {
    /// Keyed mode hears even a blacklisted address, which may have passed to a new key.
    pub(super) fn authenticate(&mut self, received: Received) {
        let authenticated = match self.auth {
            Some(_) => {
                self.with_auth(|auth, context| auth.authenticate(context, received)).flatten()
            }
            None => Some(received),
        };
        if let Some(received) = authenticated {
            self.intercept(received);
        }
    }

    fn intercept(&mut self, received: Received) {
        if is_leasing(&received.message) {
            self.give_to_leasing(&received, true);
        } else if !self.pipeline.has_interceptor {
            self.verify(received);
        } else if self.admits(&received) {
            self.jobs.push_back((INTERCEPTOR, JobInput::Intercept(received)));
        }
    }

    pub(super) fn verify(&mut self, received: Received) {
        let verified = match self.auth.is_some() {
            false => Some(auth::verify_open(received)),
            true if !self.admits(&received) => None,
            true => self.with_auth(|auth, context| auth.verify(context, received)).flatten(),
        };
        if let Some(verified) = verified {
            self.pass_inward(None, verified);
        }
    }

    pub(super) fn pass_inward(&mut self, after: Option<WorkerName>, verified: Verified) {
        let now = self.now;
        match self.pipeline.inward_of(after) {
            _ if !self.admits(&verified) => {}
            Some(stage) => self.jobs.push_back((stage, JobInput::Screen(verified))),
            None => self.with_router(|router| router.receive(now, verified.into_inner())),
        }
    }

    /// The blacklist is consulted at every step, as a message may have been held meanwhile.
    pub(super) fn admits(&mut self, received: &Received) -> bool {
        let is_blacklisted = self.router().is_blacklisted(received.sender.address);
        if is_blacklisted {
            self.counters.count_drop(Discard::Blacklisted);
        }
        !is_blacklisted
    }

    pub(super) fn pass_outward(&mut self, after: Option<WorkerName>, outgoing: Outgoing) {
        match self.pipeline.outward_of(after) {
            Some(stage) => self.jobs.push_back((stage, JobInput::Outgoing(outgoing))),
            None if after == Some(INTERCEPTOR) => self.add_trailer(outgoing),
            None => self.sign(outgoing),
        }
    }

    pub(super) fn sign(&mut self, outgoing: Outgoing) {
        let signed = match self.auth {
            Some(_) => self.with_auth(|auth, context| auth.sign(context, outgoing)).flatten(),
            None => Some(outgoing),
        };
        match signed {
            Some(outgoing) if self.pipeline.has_interceptor => {
                self.jobs.push_back((INTERCEPTOR, JobInput::Outgoing(outgoing)))
            }
            Some(outgoing) => self.add_trailer(outgoing),
            None => {}
        }
    }

    pub(super) fn add_trailer(&mut self, outgoing: Outgoing) {
        match self.auth {
            Some(_) => _ = self.with_auth(|auth, context| auth.add_trailer(context, outgoing)),
            None => self.transmit(&outgoing),
        }
    }

    pub(super) fn transmit(&mut self, outgoing: &Outgoing) {
        let bytes = outgoing.message.to_bytes();
        if bytes.len() > MAX_MESSAGE_LENGTH {
            return self.counters.count_drop(Discard::TooLong);
        }
        self.charge_for_message(outgoing, bytes.len());
        let router = self.shared.router.borrow();
        for interface in router.local().interfaces.iter().map(|interface| interface.id) {
            let neighbor = match outgoing.recipient {
                Recipient::Neighbor(hop) if hop.interface == interface => Some(hop.address),
                Recipient::Interface(wanted) if wanted == interface => None,
                Recipient::Everyone => None,
                _ => continue,
            };
            self.counters.count_sent(&outgoing.message, bytes.len());
            let (ttl, bytes) = (outgoing.ttl, bytes.clone());
            self.outputs.push_back(Output::Send { interface, neighbor, ttl, bytes });
        }
    }
}
