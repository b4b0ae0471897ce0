//! What became of a flow's datagrams.

use std::time::{Duration, Instant};

/// The fate of one datagram.
#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    /// When it was sent.
    pub sent: Instant,
    /// How long its first unaltered copy took, if one came; for a request, until the response.
    pub delay: Option<Duration>,
}

impl Datagram {
    /// Whether it arrived, and took no longer than `deadline`.
    pub fn arrived_within(&self, deadline: Duration) -> bool {
        self.delay.is_some_and(|delay| delay <= deadline)
    }
}

/// The fate of a flow's datagrams, in the order of sending.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// One entry for each datagram sent.
    pub datagrams: Vec<Datagram>,
}

impl Record {
    /// How many were sent.
    pub fn sent(&self) -> usize {
        self.datagrams.len()
    }

    /// How many arrived unaltered.
    pub fn delivered(&self) -> usize {
        self.datagrams.iter().filter(|datagram| datagram.delay.is_some()).count()
    }

    /// How many of those took no longer than `deadline`.
    pub fn delivered_within(&self, deadline: Duration) -> usize {
        self.datagrams.iter().filter(|datagram| datagram.arrived_within(deadline)).count()
    }

    /// How many did not arrive.
    pub fn lost(&self) -> usize {
        self.sent() - self.delivered()
    }

    /// The share that arrived, from 0 to 1; 0 if none was sent.
    pub fn delivery(&self) -> f64 {
        self.delivered() as f64 / self.sent().max(1) as f64
    }

    /// The part that was sent from `instant` on.
    pub fn since(&self, instant: Instant) -> Self {
        let later = self.datagrams.iter().filter(|datagram| datagram.sent >= instant);
        Self { datagrams: later.copied().collect() }
    }

    /// The longest time for which the receiver got nothing, from the first sending to the last.
    /// It is never much less than the time between two datagrams.
    pub fn longest_outage(&self) -> Duration {
        self.datagrams.first().map_or(Duration::ZERO, |first| self.longest_outage_after(first.sent))
    }

    /// Like [`Self::longest_outage`], from `instant` on.
    pub fn longest_outage_after(&self, instant: Instant) -> Duration {
        let arrivals =
            self.datagrams.iter().filter_map(|datagram| Some(datagram.sent + datagram.delay?));
        let end = self.datagrams.last().map(|last| last.sent);
        let mut marks: Vec<_> =
            arrivals.chain(end).filter(|&mark| mark > instant).chain([instant]).collect();
        marks.sort();
        marks.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }
}
