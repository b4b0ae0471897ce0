//! The messages of `audit` and `watchdog`. `docs/protocol.md` says who sends which, and when.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Message;
use super::codec::record;
use super::extension::extension_types;
use super::keyed::Credential;
use super::private::private_types;

extension_types! {
    119 => SenderSignature,
}

private_types! {
    110 => Prelude,
    111 => Postlude,
    112 => Monitor,
    113 => Query,
    114 => Report,
    115 => VoteRequest,
    116 => VoteReply,
    117 => Receipts,
}

record! {
    /// A number of packets. Under sampling it is an estimate, and has a variance.
    #[derive(Copy, Default)]
    pub struct Count {
        pub packets: u64,
        pub variance: u64,
    }
}

record! {
    /// Routed from a source to its destination: one block ends here, and the next begins.
    pub struct Prelude {
        pub nonce: u64,
    }
}

record! {
    /// The routed answer to a [`Prelude`].
    pub struct Postlude {
        pub nonce: u64,
        /// Changes whenever the count starts again. 0: the destination does not count.
        pub series: u32,
        pub received: Count,
    }
}

impl Postlude {
    pub fn declining(prelude: &Prelude) -> Self {
        Self { nonce: prelude.nonce, series: 0, received: Count::default() }
    }
}

record! {
    /// Names one investigation of one flow.
    #[derive(Copy, PartialOrd, Ord)]
    pub struct Case {
        pub source: Ipv4Addr,
        pub destination: Ipv4Addr,
        pub nonce: u64,
    }
}

record! {
    /// From hop to hop along a route: start counting.
    pub struct Monitor {
        pub case: Case,
        /// The sender's next hop.
        pub next: Ipv4Addr,
    }
}

record! {
    /// From hop to hop after a [`Monitor`]: send the source your counts.
    pub struct Query {
        pub case: Case,
        pub round: u8,
        pub next: Ipv4Addr,
    }
}

record! {
    /// The paper's result, routed to the source from a node on the route or beside it.
    pub struct Report {
        pub case: Case,
        pub round: u8,
        /// The node that is reported on: the sender, or else one that it overheard.
        pub subject: Ipv4Addr,
        /// The subject's next hop; 0.0.0.0 for none.
        pub next: Ipv4Addr,
        pub received: Count,
        pub forwarded: Count,
        /// Since the monitor message came.
        pub elapsed: Duration,
    }
}

record! {
    /// Flooded: who else has caught this node?
    pub struct VoteRequest {
        pub asker: Ipv4Addr,
        pub suspect: Ipv4Addr,
        pub nonce: u64,
        /// 1 if the vote is over, and this is the paper's "node is malicious".
        pub is_verdict: u8,
    }
}

record! {
    /// Routed to the asker by a node that has.
    pub struct VoteReply {
        pub suspect: Ipv4Addr,
        pub nonce: u64,
    }
}

record! {
    /// Routed: which of these packets have you seen? The answer lists those that it has.
    pub struct Receipts {
        pub kind: u8,
        pub nonce: u64,
        pub source: Ipv4Addr,
        pub destination: Ipv4Addr,
        /// How long ago the first of the packets was handed over.
        pub age: Duration,
        /// Each packet by its [`digest`](super::packet::digest).
        pub digests: Vec<u64>,
    }
}

impl Receipts {
    pub const QUESTION: u8 = 0;
    pub const ANSWER: u8 = 1;
    /// The node's capture has not seen all of the flow's packets, or its queue has lost some.
    pub const UNSURE: u8 = 2;

    /// What a relay's answer lists for a packet that never reached it.
    pub const fn denial(digest: u64) -> u64 {
        !digest
    }
}

record! {
    /// On a routed message from a keyed node, over its [`Addressed`] form.
    pub struct SenderSignature {
        pub credential: Credential,
    }
}

record! {
    pub struct Addressed {
        pub source: Ipv4Addr,
        pub destination: Ipv4Addr,
        /// Without its signature.
        pub message: Message,
    }
}
