//! Data packets that wait for a route, first in and first out.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;

const MAX_PACKETS_PER_DESTINATION: usize = 1024;
const MAX_BYTES: usize = 1 << 20;
/// Charged for each packet beside its length, so that tiny ones are bounded too.
const OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Ipv4Addr, VecDeque<Vec<u8>>>,
    bytes: usize,
}

impl Queue {
    /// Returns how many packets had to go to make room. They are the oldest of the longest line,
    /// so a flood toward one absent host does not cost the others their packets.
    pub fn push(&mut self, destination: Ipv4Addr, packet: Vec<u8>) -> usize {
        self.bytes += packet.len() + OVERHEAD;
        self.waiting.entry(destination).or_default().push_back(packet);
        let mut dropped = 0;
        while let Some(longest) = self.waiting.values_mut().max_by_key(|line| line.len())
            && (self.bytes > MAX_BYTES || longest.len() > MAX_PACKETS_PER_DESTINATION)
            && let Some(oldest) = longest.pop_front()
        {
            self.bytes -= oldest.len() + OVERHEAD;
            dropped += 1;
        }
        dropped
    }

    pub fn take(&mut self, destination: Ipv4Addr) -> VecDeque<Vec<u8>> {
        let line = self.waiting.remove(&destination).unwrap_or_default();
        self.bytes -= line.iter().map(|packet| packet.len() + OVERHEAD).sum::<usize>();
        line
    }

    pub fn remove(&mut self, destination: Ipv4Addr, packet: &[u8]) {
        if let Some(line) = self.waiting.get_mut(&destination)
            && let Some(index) = line.iter().position(|waiting| waiting == packet)
        {
            line.remove(index);
            self.bytes -= packet.len() + OVERHEAD;
        }
    }

    pub fn packets_for(&self, destination: Ipv4Addr) -> usize {
        self.waiting.get(&destination).map_or(0, VecDeque::len)
    }

    pub fn len(&self) -> usize {
        self.waiting.values().map(VecDeque::len).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flood_toward_one_host_is_bounded_and_spares_the_others() {
        let (quiet, flooded) = (Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2));
        let mut queue = Queue::default();
        queue.push(quiet, vec![1]);
        queue.push(quiet, vec![2]);
        let dropped: usize = (0..5000).map(|_| queue.push(flooded, vec![0; 1500])).sum();
        assert_eq!(queue.take(quiet), [[1], [2]]);
        let kept = queue.take(flooded).len();
        assert!(kept * 1500 <= MAX_BYTES);
        assert_eq!((kept + dropped, queue.bytes), (5000, 0));
    }
}
