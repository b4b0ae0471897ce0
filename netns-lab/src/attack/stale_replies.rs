//! Attracting traffic without forging anything: true replies, signatures and all, sent again.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::defense::Context;
use aodvd::routing::{Command, Outgoing, Received};
use aodvd::support::TimedMap;
use aodvd::wire::{Body, Message, Reply};

const MAX_REMEMBERED: usize = 4096;
const REMEMBER_FOR: Duration = Duration::from_secs(3600);

pub struct StaleReplies {
    /// The latest reply about each destination.
    recorded: TimedMap<Ipv4Addr, Message, MAX_REMEMBERED>,
}

impl StaleReplies {
    pub fn new() -> Self {
        Self { recorded: TimedMap::default() }
    }

    /// Records a reply, or answers a request with the recorded one from next to the destination.
    pub fn take(&mut self, context: &mut Context, received: &Received) {
        let own_address = context.router.address();
        match &received.message.body {
            Body::Reply(reply) if !received.is_hello() && reply.destination != own_address => {
                let until = context.now + REMEMBER_FOR;
                self.recorded.insert(reply.destination, received.message.clone(), until);
            }
            Body::Request(request)
                if ![request.originator, request.destination].contains(&own_address) =>
            {
                // So that it has a newer one for the next request.
                context.command(Command::Discover(request.destination));
                if let Some(mut message) = self.recorded.get(&request.destination).cloned()
                    && let Body::Reply(reply) = &mut message.body
                {
                    *reply = Reply { originator: request.originator, hop_count: 1, ..*reply };
                    context.send(Outgoing::to(received.sender, message));
                }
            }
            _ => {}
        }
    }
}
