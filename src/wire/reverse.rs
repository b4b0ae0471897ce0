//! The R-RREQ of Enhanced RID-AODV.
//!
//! It is a broadcast RREP with a mark, not a message type of its own. So whatever checks or signs
//! replies covers it too, and another implementation takes it for the reply that it is.

use super::codec::record;
use super::extension::Extension;

record! {
    /// On a RREQ: the destination should also flood its reply. On a RREP: this is that flood.
    pub struct Reverse {
        pub reserved: u8,
    }
}

impl Extension for Reverse {
    const TYPE: u8 = 112;
}
