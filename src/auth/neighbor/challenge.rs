//! Challenges that need no memory, like TCP's SYN cookies: each is the time of its making, and a MAC
//! over that time and the neighbor.

use std::time::Duration;

use rand::RngExt;

use super::microseconds;
use crate::auth::Context;
use crate::routing::NeighborId;
use crate::support::Instant;
use crate::trust::keys::{self, Purpose, Secret};
use crate::wire::codec::Field;

/// How long a challenge may be echoed.
pub(super) const LIFETIME: Duration = Duration::from_secs(5);
const PURPOSE: Purpose = "challenge";

pub(super) type Challenge = [u8; 16];

#[derive(Default)]
pub(super) struct Challenges {
    /// Made with the first challenge.
    key: Option<Secret>,
    last_stamp: u64,
}

impl Challenges {
    pub fn issue(&mut self, context: &mut Context, neighbor: NeighborId) -> Challenge {
        let key = self.key.get_or_insert_with(|| Secret::new(context.random.random()));
        self.last_stamp = microseconds(context.now - Instant::ORIGIN).max(self.last_stamp + 1);
        let mac = keys::short_tag(key, PURPOSE, &covered(neighbor, self.last_stamp));
        (u128::from(self.last_stamp) << 64 | u128::from(u64::from_be_bytes(mac))).to_be_bytes()
    }

    /// When the echoed challenge was made, if it is ours, for this neighbor, and still good. No two
    /// have the same time.
    pub fn check(&self, now: Instant, neighbor: NeighborId, echo: &Challenge) -> Option<Instant> {
        let (stamp, mac) = (u64::from_bytes(echo).ok()?, echo.last_chunk()?);
        keys::check_short_tag(self.key.as_ref()?, PURPOSE, &covered(neighbor, stamp), mac).ok()?;
        Some(Instant::ORIGIN + Duration::from_micros(stamp)).filter(|made| now - *made < LIFETIME)
    }
}

fn covered(neighbor: NeighborId, stamp: u64) -> Vec<u8> {
    (neighbor.address, neighbor.interface.0, stamp).to_bytes()
}
