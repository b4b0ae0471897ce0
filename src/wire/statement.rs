//! Signed statements that every node keeps a copy of, and the messages that spread them.

use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::codec::{Field, record};
use super::keyed::Credential;
use super::private::Content;

/// The first bytes of the SHA-256 of a whole [`Statement`].
pub type StatementId = u32;

/// What a family of statements can say. Each family is spread by messages of its own.
pub trait Topic: Field + Clone {
    /// What the signature is for.
    const PURPOSE: &'static str;
    const GOSSIP: u8;
    const INVENTORY: u8;

    /// Of one author's statements with the same subject, only the highest serial stands.
    fn subject(&self) -> Subject;
}

/// A kind, an address and a number.
pub type Subject = (u8, Ipv4Addr, u32);

record! {
    /// The part of a statement that is signed.
    pub struct Text<T> {
        pub serial: u32,
        /// Zero for one that stands until it is replaced.
        pub lifetime: Duration,
        pub says: T,
    }
}

record! {
    pub struct Statement<T> {
        pub text: Text<T>,
        pub credential: Credential,
    }
}

record! {
    /// A statement on its way from one neighbor to the next.
    pub struct Gossip<T> {
        /// It is new to the mesh and is flooded on, rather than sent to one who missed it.
        pub is_news: bool,
        /// What is left of its lifetime. No node trusts a date, so each hop counts it down.
        pub left: Duration,
        pub statement: Statement<T>,
    }
}

record! {
    /// Asks `target` for every statement with an ID from `first` to `last` that is not in `held`.
    pub struct Inventory<T> {
        pub target: Ipv4Addr,
        pub first: StatementId,
        pub last: StatementId,
        pub held: Vec<StatementId>,
        pub topic: PhantomData<T>,
    }
}

impl<T: Topic> Content for Gossip<T> {
    const TYPE: u8 = T::GOSSIP;
}

impl<T: Topic> Content for Inventory<T> {
    const TYPE: u8 = T::INVENTORY;
}
