//! The routed messages by which a keyed node has an accuser confirm what it has said.

use std::net::Ipv4Addr;

use super::codec::{choice, record};
use super::keyed::PublicKey;
use super::private::private_types;

private_types! {
    127 => Poll,
}

choice! {
    pub enum Poll {
        Question(question: Question) = 0,
        Answer(answer: Answer) = 1,
    }
}

record! {
    #[derive(Copy)]
    pub struct Question {
        pub accused: Ipv4Addr,
        pub nonce: u64,
    }
}

record! {
    pub struct Answer {
        pub question: Question,
        /// The key that the sender has caught at that address, if its finding still stands.
        pub key: Option<PublicKey>,
    }
}
