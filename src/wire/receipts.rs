//! Receipts for content, and finding the link on which packets were lost. `docs/protocol.md` says
//! who sends which, and when.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::codec::{choice, record};
use super::extension::extension_types;
use super::private::private_types;
use super::sampling::SampledFlow;

extension_types! {
    120 => Question,
    121 => Receipt,
    122 => SenderTag,
}

private_types! {
    108 => Locate,
    109 => Located,
}

record! {
    /// On a prelude: which of these packets have come intact?
    pub struct Question {
        /// How long ago the first of them left.
        pub age: Duration,
        /// Shows which key the tags were made with, so that a wrong one is not taken for loss.
        pub key_check: u16,
        pub tags: Vec<u16>,
    }
}

impl Question {
    /// So many fit into an extension.
    pub const MOST_TAGS: usize = 120;
}

record! {
    /// On the postlude that answers a [`Question`].
    pub struct Receipt {
        pub flags: u8,
        /// One bit for each tag, from the highest bit of the first byte on.
        pub arrived: Vec<u8>,
        /// The asker's flows of which only a sample was seen. Their keys are masked.
        pub sampled: Vec<SampledFlow>,
    }
}

impl Receipt {
    /// Any packet may have come unseen.
    pub const UNSURE: u8 = 1;
    /// Some TCP segments came merged, and could not be told apart.
    pub const MERGED: u8 = 2;
    /// Some packets came in fragments.
    pub const FRAGMENTED: u8 = 4;

    pub fn has_arrived(&self, index: usize) -> bool {
        self.arrived.get(index / 8).is_some_and(|byte| byte & 0x80 >> (index % 8) != 0)
    }
}

record! {
    /// On an end-to-end message, in place of a signature: a tag under the key of its two ends.
    #[derive(Default)]
    pub struct SenderTag {
        pub tag: [u8; 12],
    }
}

record! {
    /// From hop to hop, the way that the listed packets went.
    pub struct Locate {
        /// How many links it has crossed.
        pub depth: u8,
        pub inquiry: Inquiry,
    }
}

record! {
    /// The part of a [`Locate`] that no relay may change.
    pub struct Inquiry {
        pub nonce: u64,
        pub destination: Ipv4Addr,
        /// How long a node waits for each hop that is still ahead.
        pub hop_time: Duration,
        /// A node that has had fewer of the packets names the link that it came by.
        pub needed: u8,
        /// Relays sample a heavy flow and cannot answer for its packets. None is listed then, and
        /// the node at this depth names its next link.
        pub last_depth: u8,
        pub digests: Vec<u64>,
    }
}

record! {
    /// The answer to a [`Locate`], from hop to hop back to its source.
    pub struct Located {
        /// Each node on the way back puts itself in front.
        pub path: Vec<Ipv4Addr>,
        /// The links or the load may explain the loss. A node on the way back may set it.
        pub is_explained: bool,
        /// Signed by its reporter in keyed mode.
        pub fault: LinkFault,
    }
}

record! {
    /// A node can only name a link of its own.
    #[derive(Copy)]
    pub struct LinkFault {
        /// A hash of the [`Inquiry`] as the reporter got it.
        pub inquiry: [u8; 16],
        pub reporter: Ipv4Addr,
        pub other: Ipv4Addr,
        pub cause: Cause,
    }
}

choice! {
    #[derive(Copy)]
    pub enum Cause {
        /// The reporter is the end of the route, and has had the packets.
        Arrived = 0,
        /// They never came from `other`, the node before the reporter.
        NotReceived = 1,
        /// They came, and did not leave for `other`.
        NotForwarded = 2,
        /// They left for `other`, which gives no valid answer.
        Silence = 3,
        /// The route has broken or moved since.
        Rerouted = 4,
        /// The inquiry was to end here.
        LastDepth = 5,
    }
}
