//! The layouts of address leasing.
//!
//! These messages count without an `AuthTrailer`: a handshake needs both neighbors to have an
//! address and to know each other's lease. Every statement in them is signed instead.

use std::net::Ipv4Addr;

use super::codec::{choice, record};
use super::extension::extension_types;
use super::keyed::PublicKey;
use super::private::{Content, private_types};
use super::statement::{Statement, Subject, Topic};
use super::{Body, Message};

private_types! {
    125 => Summary,
}

extension_types! {
    124 => Consent,
}

pub fn is_leasing(message: &Message) -> bool {
    let types = [LeaseRecord::GOSSIP, LeaseRecord::INVENTORY, Summary::TYPE];
    matches!(&message.body, Body::Private(private) if types.contains(&private.kind))
}

choice! {
    pub enum LeaseRecord {
        /// The author asks the node with this address for a lease. By naming the address that it
        /// has been leased, it accepts that one.
        Application(server: Ipv4Addr) = 1,
        /// A node with a fixed address issues one to itself, so that nobody else is leased it.
        Lease(lease: Lease) = 2,
        Block(block: Block) = 3,
        Return(unused: Return) = 4,
    }
}

impl Topic for LeaseRecord {
    const PURPOSE: &'static str = "lease deed";
    const GOSSIP: u8 = 123;
    const INVENTORY: u8 = 124;

    fn subject(&self) -> Subject {
        match self {
            Self::Application(_) => (1, Ipv4Addr::UNSPECIFIED, 0),
            Self::Lease(lease) => (2, lease.address, 0),
            Self::Block(block) => (3, block.holder, 0),
            Self::Return(unused) => (4, unused.seed, 0),
        }
    }
}

record! {
    pub struct Lease {
        pub address: Ipv4Addr,
        pub key: PublicKey,
    }
}

record! {
    /// On the gossip of a lease from a block: its tenant's latest application.
    pub struct Consent {
        pub application: Statement<LeaseRecord>,
    }
}

record! {
    /// A seed leaves these addresses of its pool to a head or a vice.
    pub struct Block {
        pub holder: Ipv4Addr,
        pub key: PublicKey,
        pub addresses: Vec<Ipv4Addr>,
    }
}

record! {
    /// The holder of the block with this serial has not leased these addresses, and never will.
    pub struct Return {
        pub seed: Ipv4Addr,
        pub serial: u32,
        pub addresses: Vec<Ipv4Addr>,
    }
}

record! {
    pub struct Summary {
        /// Of the lease records that the sender holds.
        pub digest: u32,
        pub advice: Advice,
    }
}

choice! {
    /// What the sender would tell a neighbor that has no address.
    #[derive(Copy)]
    pub enum Advice {
        Nothing = 0,
        /// The sender wants advice itself.
        Wanted = 1,
        Apply(offer: Offer) = 2,
        PoolsAreFull = 3,
    }
}

record! {
    #[derive(Copy)]
    pub struct Offer {
        pub lessor: Ipv4Addr,
        pub hops: u8,
        pub power: u8,
    }
}
