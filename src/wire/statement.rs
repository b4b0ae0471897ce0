//! Signed statements that every node keeps a copy of, and the messages that spread them.

use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::codec::Field;
use super::keyed::Credential;
use super::private::Content;
use crate::support::Discard;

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

/// The part of a statement that is signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Text<T> {
    pub serial: u32,
    /// Zero for one that stands until it is replaced.
    pub lifetime: Duration,
    pub says: T,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement<T> {
    pub text: Text<T>,
    pub credential: Credential,
}

/// A statement on its way from one neighbor to the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip<T> {
    /// It is new to the mesh and is flooded on, rather than sent to one who missed it.
    pub is_news: bool,
    /// What is left of its lifetime. No node trusts a date, so each hop counts it down.
    pub left: Duration,
    pub statement: Statement<T>,
}

/// Asks `target` for every statement with an ID from `first` to `last` that is not in `held`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inventory<T> {
    pub target: Ipv4Addr,
    pub first: StatementId,
    pub last: StatementId,
    pub held: Vec<StatementId>,
    pub topic: PhantomData<T>,
}

impl<T: Topic> Content for Gossip<T> {
    const TYPE: u8 = T::GOSSIP;
}

impl<T: Topic> Content for Inventory<T> {
    const TYPE: u8 = T::INVENTORY;
}

impl<T: Field> Field for Text<T> {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let (serial, lifetime, says) = Field::parse(input)?;
        Ok(Self { serial, lifetime, says })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        self.serial.emit(output);
        self.lifetime.emit(output);
        self.says.emit(output);
    }
}

impl<T: Field> Field for Statement<T> {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        Ok(Self { text: Field::parse(input)?, credential: Field::parse(input)? })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        self.text.emit(output);
        self.credential.emit(output);
    }
}

impl<T: Field> Field for Gossip<T> {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let (is_news, left, statement) = Field::parse(input)?;
        Ok(Self { is_news, left, statement })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        self.is_news.emit(output);
        self.left.emit(output);
        self.statement.emit(output);
    }
}

impl<T> Field for Inventory<T> {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let (target, first, last) = Field::parse(input)?;
        Ok(Self { target, first, last, held: Field::parse(input)?, topic: PhantomData })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        (self.target, self.first, self.last).emit(output);
        self.held.emit(output);
    }
}
