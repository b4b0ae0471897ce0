//! Reading the reports of one round: where along the route do the packets go missing?

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::observe::count::loss;
use crate::wire::audit::Report;

/// One chance in a hundred.
const SIGNIFICANT: f64 = 4.6;
/// A query that is held back for this long lets the nodes after it count more packets.
const HELD_BACK: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// By its own counts.
    Node(Ipv4Addr),
    /// From one node to the next. Either may be lying.
    Link(Ipv4Addr, Ipv4Addr),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub place: Place,
    pub reason: String,
}

/// The reports in the order of the route, from the source's own as far as they connect.
pub struct Chain<'a>(Vec<&'a Report>);

impl<'a> Chain<'a> {
    pub fn new(own: &'a Report, reports: &'a BTreeMap<Ipv4Addr, Report>) -> Self {
        let mut chain = vec![own];
        let mut last = own;
        while last.subject != own.case.destination
            && let Some(next) = reports.get(&last.next)
            && !chain.contains(&next)
        {
            chain.push(next);
            last = next;
        }
        Self(chain)
    }

    /// Where the chain ends short of the destination.
    pub fn gap(&self) -> Option<Fault> {
        let Report { case, subject, next, .. } = **self.0.last()?;
        let destination = case.destination;
        (subject != destination).then(|| match next.is_unspecified() {
            true => Fault {
                place: Place::Node(subject),
                reason: format!("it is handed packets for {destination} and has no route for them"),
            },
            false => Fault {
                place: Place::Link(subject, next),
                reason: format!("packets for {destination} are lost, and {next} keeps silent when asked after {subject}"),
            },
        })
    }

    /// Every place that loses more than is tolerated, and, for a link, more than the other links.
    pub fn losses(&self, tolerated: f64) -> Vec<Fault> {
        let destination = self.0[0].case.destination;
        let links: Vec<_> =
            self.0.windows(2).map(|pair| loss(pair[0].forwarded, pair[1].received)).collect();
        let mut faults = Vec::new();
        for (index, (pair, lost)) in self.0.windows(2).zip(&links).enumerate() {
            let [before, after] = [pair[0], pair[1]];
            let others = links.iter().enumerate().filter(|(other, _)| *other != index);
            let mut rates: Vec<f64> = others.map(|(_, lost)| lost.rate()).collect();
            rates.sort_by(f64::total_cmp);
            let usual = rates.get(rates.len().saturating_sub(1) / 2).map_or(0.0, |rate| *rate);
            if lost.surprise_above((tolerated + usual).min(0.5)) >= SIGNIFICANT {
                let reason = format!(
                    "of {} packets for {destination} that were sent by {}, {} says that it got {}",
                    lost.trials, before.subject, after.subject, after.received.packets,
                );
                faults.push(Fault { place: Place::Link(before.subject, after.subject), reason });
            }
            let Report { subject, received, forwarded, .. } = *after;
            if subject != destination
                && loss(received, forwarded).surprise_above(tolerated) >= SIGNIFICANT
            {
                let reason = format!(
                    "by its own count it forwarded {} of {} packets for {destination}",
                    forwarded.packets, received.packets,
                );
                faults.push(Fault { place: Place::Node(subject), reason });
            }
        }
        faults
    }

    /// A link over which the query was slower than the monitor message had been.
    pub fn delay(&self) -> Option<Fault> {
        let lag = |pair: &&[&Report]| pair[1].elapsed.saturating_sub(pair[0].elapsed);
        let pair = self.0.windows(2).max_by_key(lag).filter(|pair| lag(pair) >= HELD_BACK)?;
        let (before, after, lag) = (pair[0].subject, pair[1].subject, lag(&pair).as_millis());
        let reason = format!(
            "packets are lost, and the query took {lag} ms too long from {before} to {after}"
        );
        Some(Fault { place: Place::Link(before, after), reason })
    }

    /// A node that calls its counts vague must not hide a loss by it. So the counts after one are
    /// also compared with the source's.
    pub fn vague_loss(&self, tolerated: f64) -> Option<Fault> {
        let (own, destination) = (self.0[0].forwarded, self.0[0].case.destination);
        self.0.windows(2).zip(1..).find_map(|(pair, hops)| {
            let [before, after] = [pair[0], pair[1]];
            let lost = loss(own, after.received);
            let is_vague = before.forwarded.variance > own.variance.saturating_mul(4);
            let tolerated = (tolerated * f64::from(hops)).min(0.5);
            (is_vague && lost.surprise_above(tolerated) >= SIGNIFICANT).then(|| Fault {
                place: Place::Link(before.subject, after.subject),
                reason: format!(
                    "{} got {} of {} packets for {destination}, and the counts of {} are vague",
                    after.subject, after.received.packets, own.packets, before.subject,
                ),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::audit::{Case, Count};

    fn node(number: usize) -> Ipv4Addr {
        [10, 0, 0, number as u8].into()
    }

    /// The places blamed when the nodes of a line report these counts in and out.
    fn blamed(counts: &[(u64, u64)], change: impl Fn(&mut Report)) -> Vec<Place> {
        let case = Case { source: node(0), destination: node(counts.len() - 1), nonce: 1 };
        let reports = counts.iter().enumerate().map(|(index, counts)| {
            let [received, forwarded] =
                [counts.0, counts.1].map(|packets| Count { packets, variance: 0 });
            let (subject, next, elapsed) = (node(index), node(index + 1), Duration::ZERO);
            let mut report = Report { case, round: 0, subject, next, received, forwarded, elapsed };
            change(&mut report);
            (subject, report)
        });
        let mut reports: BTreeMap<_, _> = reports.collect();
        let own = reports.remove(&node(0)).unwrap();
        let chain = Chain::new(&own, &reports);
        let others = chain.vague_loss(0.02).into_iter().chain(chain.gap());
        chain.losses(0.02).into_iter().chain(others).map(|fault| fault.place).collect()
    }

    #[test]
    fn truthful_droppers_are_named_and_a_liar_disputes_one_of_its_links() {
        let both = [Place::Node(node(1)), Place::Node(node(2))];
        assert_eq!(blamed(&[(0, 80), (80, 40), (40, 20), (20, 0)], |_| {}), both);
        assert_eq!(blamed(&[(0, 80), (80, 80), (40, 0)], |_| {}), [Place::Link(node(1), node(2))]);
        assert_eq!(blamed(&[(0, 80), (40, 40), (40, 0)], |_| {}), [Place::Link(node(0), node(1))]);
    }

    #[test]
    fn loss_that_all_links_share_is_nobodys_fault() {
        assert_eq!(blamed(&[(0, 200), (180, 180), (162, 162), (146, 0)], |_| {}), []);
    }

    #[test]
    fn vague_counts_and_a_circular_route_hide_nothing() {
        let counts = [(0, 80), (80, 80), (40, 40), (40, 0)];
        let vague = |report: &mut Report| {
            if report.subject == node(1) {
                (report.received.variance, report.forwarded.variance) = (u64::MAX, u64::MAX);
            }
        };
        assert_eq!(blamed(&counts, vague), [Place::Link(node(1), node(2))]);
        assert_eq!(
            blamed(&counts, |report| report.next = node(1)),
            [Place::Link(node(1), node(1))]
        );
    }
}
