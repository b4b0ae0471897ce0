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

/// Earlier releases pass on no field that they do not know, and no statement of a new kind. So a
/// statement shows that it follows the newer rules of its topic by this odd end of its lifetime.
const MARK: Duration = Duration::from_millis(1);

/// The whole seconds of a lifetime, with the mark.
pub fn marked(lifetime: Duration) -> Duration {
    Duration::from_secs(lifetime.as_secs()) + MARK
}

impl<T> Text<T> {
    /// A marked backbone record has a date for its serial. A marked application promises that its
    /// author will accept the address by name.
    pub fn is_marked(&self) -> bool {
        self.lifetime == marked(self.lifetime)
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
