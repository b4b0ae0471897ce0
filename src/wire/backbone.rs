//! The layouts of the backbone.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Position;
use super::codec::{choice, record};
use super::keyed::PublicKey;
use super::private::private_types;
use super::statement::{StatementId, Subject, Topic};

private_types! {
    118 => Beacon,
    119 => Trace,
    120 => Traced,
}

choice! {
    /// The names in JSON are those of `aodvctl`.
    #[derive(Copy, Default, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Role {
        #[default]
        Regular = 0,
        Capable = 1,
        Vice = 2,
        /// The paper's backbone node, the head of a cluster.
        #[serde(rename = "backbone")]
        Head = 3,
        Seed = 4,
    }
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Regular => "regular",
            Self::Capable => "capable",
            Self::Vice => "vice",
            Self::Head => "backbone",
            Self::Seed => "seed",
        }
    }
}

choice! {
    /// What the members of the backbone can state.
    pub enum BackboneRecord {
        Appointment(appointment: Appointment) = 1,
        /// The author gives up the role that this appointment gave it.
        Resignation(appointment: StatementId) = 2,
        Report(report: Report) = 3,
        Heartbeat(heartbeat: Heartbeat) = 4,
    }
}

impl Topic for BackboneRecord {
    const PURPOSE: &'static str = "backbone act";
    const GOSSIP: u8 = 121;
    const INVENTORY: u8 = 122;

    fn subject(&self) -> Subject {
        match self {
            Self::Appointment(appointment) => (1, appointment.node, appointment.term),
            Self::Resignation(appointment) => (2, Ipv4Addr::UNSPECIFIED, *appointment),
            Self::Report(report) => (3, report.node, 0),
            Self::Heartbeat(_) => Heartbeat::SUBJECT,
        }
    }
}

record! {
    /// With the role [`Role::Regular`] it takes the author's earlier appointment back.
    pub struct Appointment {
        pub node: Ipv4Addr,
        pub key: PublicKey,
        pub role: Role,
        /// The address of the seed that the chain begins with.
        pub cluster: Ipv4Addr,
        /// Counts the cluster's heads.
        pub term: u32,
        pub mtv: Share,
    }
}

choice! {
    #[derive(Copy, PartialOrd, Ord)]
    pub enum Charge {
        /// It is not good enough for a role. This accuses it of nothing.
        Unfit = 0,
        Suspicious = 1,
        /// The author has blacklisted it on evidence of its own.
        Convicted = 2,
    }
}

record! {
    /// One witness's entry in the suspicious-node list.
    pub struct Report {
        pub node: Ipv4Addr,
        pub key: PublicKey,
        pub charge: Charge,
        pub mtv: Option<Share>,
    }
}

record! {
    /// A seed or a head says that it is alive, and where its cluster is.
    #[derive(Copy)]
    pub struct Heartbeat {
        pub power: u8,
        /// The mean position of the cluster's nodes.
        pub center: Option<Position>,
        /// Only a seed has one.
        pub pool: Option<Pool>,
    }
}

impl Heartbeat {
    pub const SUBJECT: Subject = (4, Ipv4Addr::UNSPECIFIED, 0);
}

record! {
    #[derive(Copy)]
    pub struct Pool {
        pub first: Ipv4Addr,
        pub last: Ipv4Addr,
        pub has_room: bool,
    }
}

record! {
    /// A number from 0 to 1, in 65,535ths.
    #[derive(Copy)]
    pub struct Share {
        pub parts: u16,
    }
}

impl From<f64> for Share {
    fn from(value: f64) -> Self {
        Self { parts: (value * f64::from(u16::MAX)).round() as u16 }
    }
}

impl From<Share> for f64 {
    fn from(share: Share) -> Self {
        f64::from(share.parts) / f64::from(u16::MAX)
    }
}

record! {
    /// The backbone's HELLO.
    pub struct Beacon {
        /// The next one comes within this time.
        pub interval: Duration,
        /// Of the records that the sender holds.
        pub digest: u32,
        pub power: u8,
        pub position: Option<Position>,
        /// How many of its neighbors are members.
        pub monitors: u8,
        /// How many of its neighbors no member covers.
        pub uncovered: u8,
        pub branch: Option<Branch>,
    }
}

record! {
    /// The sender's place in the tree that joins a cluster to its head.
    #[derive(Copy)]
    pub struct Branch {
        pub cluster: Ipv4Addr,
        pub hops: u8,
        /// The neighbor that is nearer to the head; at the head, the head itself.
        pub parent: Ipv4Addr,
        /// Of the sender and all below it.
        pub census: Census,
    }
}

record! {
    #[derive(Copy, Default)]
    pub struct Census {
        pub nodes: u16,
        pub covered: u16,
        /// How many know their position, and the mean of those.
        pub located: u16,
        pub center: Option<Position>,
    }
}

record! {
    /// To a neighbor that sent a reply for a restricted address: where did it come from?
    pub struct Trace {
        pub originator: Ipv4Addr,
        pub address: Ipv4Addr,
    }
}

record! {
    pub struct Traced {
        pub address: Ipv4Addr,
        /// The sender has an entry for the address, as every relay of a reply has.
        pub has_source: bool,
    }
}
