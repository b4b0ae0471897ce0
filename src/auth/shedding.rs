//! Which work a node leaves undone when messages arrive faster than it can check them.
//!
//! Only requests are shed. They are most of the work, their originators repeat them, and other
//! relays may carry them. All other messages keep routes and links alive, and dropping or delaying
//! those would look like a broken link.

use std::time::Duration;

use super::Context;
use crate::routing::Received;
use crate::support::{Discard, Outcome, TokenBucket};
use crate::wire::{Body, Request};

/// From the least useful up.
#[derive(Clone, Copy)]
enum Class {
    /// Another node's discovery of a destination that it has no sequence number for.
    New,
    /// Another node's discovery of a route that it has had.
    Repair,
    /// It is for this node, or between the ends of traffic that this node carries.
    Own,
}

/// The backlog from which each class is shed.
const SHED_FROM: [Duration; 3] =
    [Duration::from_millis(50), Duration::from_millis(250), Duration::from_millis(500)];

#[derive(Default)]
pub(super) struct Shedding {
    /// How long input has been waiting to be read.
    pub backlog: Duration,
    /// What each class keeps, so that a backlog of junk cannot stop all discoveries.
    trickles: [TokenBucket<4, 100>; 3],
}

impl Shedding {
    pub fn admit(&mut self, context: &Context, received: &Received) -> Outcome {
        let Body::Request(request) = &received.message.body else { return Ok(()) };
        let class = classify(context, request) as usize;
        Discard::Overloaded
            .when(self.backlog >= SHED_FROM[class] && !self.trickles[class].take(context.now))
    }
}

fn classify(Context { now, router, .. }: &Context, request: &Request) -> Class {
    if router.local().answers_for(request.destination)
        || router.carries_data_to(*now, request.destination)
    {
        Class::Own
    } else if request.asked().is_some() {
        Class::Repair
    } else {
        Class::New
    }
}
