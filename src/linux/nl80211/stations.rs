//! A radio's peers, and whether its driver tells them apart.

use std::io;

use nix::libc;

use crate::linux::generic_netlink::Attributes;

// From linux/nl80211.h.
pub(super) const MAC: u16 = 6;
const STA_INFO: u16 = 21;

const STA_SIGNAL: u16 = 7;
const STA_TX_PACKETS: u16 = 10;
const STA_TX_FAILED: u16 = 12;
const STA_TID_STATS: u16 = 31;
const TID_TXQ_STATS: u16 = 6;
const TXQ_BACKLOG_PACKETS: u16 = 2;
const TXQ_DROPS: u16 = 4;
const TXQ_OVERLIMIT: u16 = 6;

/// mac80211 refuses a station with a group address, so no neighbor can pose as this one.
pub(super) const NO_STATION: [u8; 6] = [0xff; 6];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Stations {
    Listed(Vec<Station>),
    /// The driver keeps no list, or gives the whole interface's figures for any MAC.
    Unreported,
}

/// A peer that the radio has heard. The counters are of unicast frames, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Station {
    pub(crate) mac: [u8; 6],
    pub(crate) signal_dbm: Option<i8>,
    pub(crate) sent: u32,
    /// Never acknowledged, after all retries.
    pub(crate) failed: u32,
    /// By mac80211's queues for this peer, as too old or for want of room.
    pub(crate) dropped: u32,
    /// In those queues now.
    pub(crate) waiting: u32,
}

impl Station {
    pub(super) fn parse(entry: &Attributes) -> Option<Self> {
        let counters = entry.nested(STA_INFO)?;
        let mut station = Self {
            mac: entry.array(MAC)?,
            signal_dbm: counters.array(STA_SIGNAL).map(i8::from_ne_bytes),
            sent: counters.number(STA_TX_PACKETS).unwrap_or(0),
            failed: counters.number(STA_TX_FAILED).unwrap_or(0),
            ..Self::default()
        };
        // One queue for each of the 16 traffic identifiers, numbered from 1.
        let classes = counters.nested(STA_TID_STATS).unwrap_or_default();
        for queue in (1..=16).filter_map(|tid| classes.nested(tid)?.nested(TID_TXQ_STATS)) {
            let [drops, overlimit, backlog] = [TXQ_DROPS, TXQ_OVERLIMIT, TXQ_BACKLOG_PACKETS]
                .map(|kind| queue.number(kind).unwrap_or(0));
            station.dropped = station.dropped.wrapping_add(drops).wrapping_add(overlimit);
            station.waiting = station.waiting.saturating_add(backlog);
        }
        Some(station)
    }
}

/// Judges a driver by its answer to a question about [`NO_STATION`]. One that has figures for it
/// does not look at the MAC.
pub(super) fn are_told_apart(answer: io::Result<Attributes>) -> io::Result<bool> {
    match answer {
        Ok(entry) => Ok(entry.array(MAC) != Some(NO_STATION)),
        Err(error) => match error.raw_os_error() {
            Some(libc::ENOENT | libc::EINVAL) => Ok(true),
            Some(libc::EOPNOTSUPP) => Ok(false),
            _ => Err(error),
        },
    }
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    #[rustfmt::skip]
    const MAC80211_ENTRY: &[u8] = &[
        10, 0, 6, 0, 2, 0, 0, 0, 1, 0, 0, 0, // MAC
        112, 0, 21, 0, // STA_INFO
        5, 0, 7, 0, 0xce, 0, 0, 0, // signal
        8, 0, 10, 0, 200, 0, 0, 0, // sent
        8, 0, 12, 0, 9, 0, 0, 0, // failed
        84, 0, 31, 0, // TID_STATS
        40, 0, 1, 0, 36, 0, 6, 0, // TID 0, and its queue
        8, 0, 1, 0, 0, 6, 0, 0, // backlog in bytes
        8, 0, 2, 0, 3, 0, 0, 0, // backlog in packets
        8, 0, 4, 0, 20, 0, 0, 0, // drops
        8, 0, 6, 0, 100, 0, 0, 0, // overlimit
        24, 0, 8, 0, 20, 0, 6, 0, // TID 7, and its queue
        8, 0, 2, 0, 1, 0, 0, 0,
        8, 0, 4, 0, 5, 0, 0, 0,
        16, 0, 17, 0, 12, 0, 2, 0, 7, 0, 0, 0, 0, 0, 0, 0, // frames without QoS, which have none
    ];

    #[test]
    fn a_station_has_the_sum_of_its_queues() {
        let station = Station {
            mac: [2, 0, 0, 0, 1, 0],
            signal_dbm: Some(-50),
            sent: 200,
            failed: 9,
            dropped: 125,
            waiting: 4,
        };
        assert_eq!(Station::parse(&MAC80211_ENTRY.into()), Some(station));
        for end in 0..MAC80211_ENTRY.len() {
            assert_eq!(Station::parse(&MAC80211_ENTRY[..end].into()), None);
        }
    }

    #[test]
    fn a_driver_with_figures_for_a_station_that_cannot_exist_is_not_believed() {
        #[rustfmt::skip]
        let whole_interface: &[u8] = &[
            10, 0, 6, 0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0, 0,
            12, 0, 21, 0, 8, 0, 10, 0, 200, 0, 0, 0,
        ];
        let judge = |answer| are_told_apart(answer).ok();
        let refusal = |code| Err(io::Error::from_raw_os_error(code));
        assert_eq!(judge(Ok(whole_interface.into())), Some(false));
        assert_eq!(judge(refusal(libc::EOPNOTSUPP)), Some(false));
        assert_eq!(judge(refusal(libc::ENOENT)), Some(true));
        assert_eq!(judge(refusal(libc::EIO)), None);
    }
}
