//! Each neighbor's MTV, and the worst that it has been.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::observe::Rating;
use crate::support::{Instant, TimedMap};

const MAX_RECORDS: usize = 1024;
/// On fewer packets, one lost link could condemn a node.
const FEWEST_PACKETS: u32 = 20;
/// How long a figure counts after the last packet.
const KEPT: Duration = Duration::from_secs(600);
/// The time in which good conduct would raise a record from 0 to 1.
const RECOVERY: Duration = Duration::from_secs(1200);
/// Only relaying raises a record, so no gap between two figures counts for more than this.
const LONGEST_CREDIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct MtvRecord {
    pub mtv: f64,
    pub assured: f64,
    /// It falls with the MTV at once and rises slowly, so a gray hole cannot reset it.
    pub lasting: f64,
    pub at: Instant,
}

#[derive(Default)]
pub struct MtvHistory {
    records: TimedMap<Ipv4Addr, MtvRecord, MAX_RECORDS>,
}

impl MtvHistory {
    /// Only an MTV below `bad` leaves a mark. The ordinary ups and downs of a radio link do not.
    pub fn note(&mut self, now: Instant, node: Ipv4Addr, rating: Rating, bad: f64) {
        let Rating { mtv, assured, packets } = rating;
        if packets < FEWEST_PACKETS {
            return;
        }
        let marked = self.records.get(&node).filter(|record| record.lasting < bad);
        let ceiling = marked.map_or(1.0, |record| {
            record.lasting + (now - record.at).min(LONGEST_CREDIT).div_duration_f64(RECOVERY)
        });
        self.records.insert(
            node,
            MtvRecord { mtv, assured, lasting: mtv.min(ceiling), at: now },
            now,
        );
    }

    pub fn get(&self, now: Instant, node: Ipv4Addr) -> Option<MtvRecord> {
        self.records.get(&node).copied().filter(|record| now - record.at < KEPT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    fn lasting_after(figures: impl IntoIterator<Item = (u64, f64)>) -> f64 {
        let (mut records, mut now) = (MtvHistory::default(), Instant::ORIGIN);
        for (gap_s, mtv) in figures {
            now += Duration::from_secs(gap_s);
            records.note(now, NODE, Rating { mtv, assured: mtv, packets: 100 }, 0.8);
        }
        records.get(now, NODE).unwrap().lasting
    }

    #[test]
    fn neither_a_good_minute_nor_a_silent_day_washes_a_record() {
        assert!(lasting_after([(1, 0.3)].into_iter().chain([(1, 0.96); 60])) < 0.4);
        assert!(lasting_after([(1, 0.3), (86_400, 0.96)]) < 0.4);
        assert_eq!(lasting_after([(1, 0.3)].into_iter().chain([(1, 0.96); 900])), 0.96);
    }

    #[test]
    fn a_dip_above_the_threshold_leaves_no_mark() {
        assert_eq!(lasting_after([(1, 0.85), (1, 0.96)]), 0.96);
    }
}
