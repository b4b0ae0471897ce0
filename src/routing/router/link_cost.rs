//! Measuring the links that matter, and what follows when one in use is poor.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::{Qualities, Router};
use crate::routing::{NeighborId, Outgoing, Priority, Route};
use crate::support::Instant;
use crate::wire::cost::{LinkReport, PathCost};
use crate::wire::{Cost, Message};

/// A neighbor that was asked for a burst and sent none is hard to hear, until it is asked again.
const BURST_OVER_AFTER: Duration = Duration::from_millis(800);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(10);
/// By how much a link's cost must have risen since a route took it for the source to be told.
const CLEARLY_MORE: f32 = 1.3;
const HALF_A_HOP: Cost = Cost::new(0.5);
const SOMEWHAT_MORE: f32 = 1.15;
/// The source is told twice, since the RERR has to cross lossy links.
const REMINDER_AFTER: Duration = Duration::from_secs(2);
/// Where routes break all the time, only one with this many recent packets repays the measuring.
const TRAFFIC_FOR_A_FLEETING_ROUTE: f32 = 50.0;
/// Elsewhere, anything but a single packet does.
const LEAST_TRAFFIC: f32 = 1.5;

impl Router {
    pub fn link_cost(&self, now: Instant, hop: NeighborId) -> Cost {
        let known = self.neighbors.get(hop).filter(|known| known.sends_link_reports());
        let should_be_heard = known.is_some_and(|known| {
            let is_over = |at| (BURST_OVER_AFTER..ASK_AGAIN_AFTER).contains(&(now - at));
            known.asked_at.is_some_and(is_over) || self.reporter.has_surveyed(now)
        });
        self.qualities.cost(now, hop, should_be_heard)
    }

    pub fn qualities(&self) -> &Qualities {
        &self.qualities
    }

    /// With the first link as it is now, and the rest as it was claimed.
    pub fn route_cost(&self, now: Instant, route: &Route) -> Cost {
        route.cost_beyond + self.link_cost(now, route.next_hop)
    }

    /// Whether the link may lose data.
    pub fn is_link_lossy(&self, now: Instant, hop: NeighborId) -> bool {
        self.qualities.is_lossy(now, hop)
            || self.link_cost(now, hop) > Cost::HOP.times(CLEARLY_MORE)
    }

    /// Whether the route has lossy links, as far as this node has been told.
    pub fn is_lossy(&self, now: Instant, route: &Route) -> bool {
        route.is_poor || self.route_cost(now, route) > Cost::of_hops(route.hops) + HALF_A_HOP
    }

    /// Has the link measured, unless it is or the neighbor sends no reports.
    pub(super) fn measure_link(&mut self, now: Instant, hop: NeighborId) {
        let Some(neighbor) = self.neighbors.get_mut(hop) else { return };
        if neighbor.sends_link_reports()
            && neighbor.asked_at.is_none_or(|at| now - at >= ASK_AGAIN_AFTER)
            && !self.qualities.is_measured_both_ways(now, hop)
            && self.airtime.allows(now, Priority::Upkeep)
            && self.reporter.measure(now, Some(hop.address), &mut self.random)
        {
            neighbor.asked_at = Some(now);
        }
    }

    /// Call it for each data packet that leaves by the route.
    pub(super) fn review_route(&mut self, now: Instant, network: Ipv4Net, destination: Ipv4Addr) {
        let is_fleeting = self.floods.are_routes_fleeting(now);
        let Some(route) = self.table.get_mut(network) else { return };
        route.traffic.add(now, 1.0);
        let least = if is_fleeting { TRAFFIC_FOR_A_FLEETING_ROUTE } else { LEAST_TRAFFIC };
        if now < route.review_at || route.traffic.get(now) < least {
            return;
        }
        route.review_at = now + LinkReport::SPACING;
        let (hop, accepted) = (route.next_hop, route.link_cost);
        self.measure_link(now, hop);
        let cost = self.link_cost(now, hop);
        let is_certain =
            self.qualities.is_lossy(now, hop) || self.qualities.delivery(now, hop).is_none();
        if let Some(route) = self.table.get_mut(network) {
            if is_certain && cost > accepted.times(CLEARLY_MORE) {
                (route.link_cost, route.reminder) = (cost, Some(now + REMINDER_AFTER));
                self.route_is_poor(now, network);
            } else if route.reminder.take_if(|at| *at <= now).is_some() {
                self.route_is_poor(now, network);
            }
        }
        if self.table.has_own_traffic(now, network)
            && self.entry(network).is_some_and(|route| self.is_worth_improving(now, route))
        {
            self.improvements.want(now, destination);
        }
    }

    /// A flood misses lossy links at random, and so may have missed the best path. After a survey,
    /// looking for that costs only another flood.
    fn is_worth_improving(&self, now: Instant, route: &Route) -> bool {
        route.is_poor
            || self.route_cost(now, route)
                > Cost::of_hops(route.hops).times(CLEARLY_MORE) + HALF_A_HOP
            || self.reporter.surveyed_by(now, route.hops / 2).is_some()
                && self.route_cost(now, route) > Cost::of_hops(route.hops).times(SOMEWHAT_MORE)
    }

    /// A link on the route, here or further on, has turned out to cost more than it seemed to.
    pub(super) fn route_is_poor(&mut self, now: Instant, network: Ipv4Net) {
        let Some(route) = self.table.get_mut(network) else { return };
        route.is_poor = true;
        let cost = PathCost::new(route.cost(), route.hops);
        self.report_worse_route(now, network, Some(cost));
    }

    pub(super) fn on_link_report(&mut self, now: Instant, report: &LinkReport, sender: NeighborId) {
        let own = self.address();
        if report.asked == own && report.reach == 0 {
            self.qualities.doubt(now, sender);
        }
        self.qualities.handle_report(now, sender, report, self.airtime.collisions(now));
        let sent = self.reporter.lately_sent(now);
        match report.heard.iter().find(|heard| heard.neighbor == own) {
            Some(heard) => {
                let share = f32::from(heard.share.max(1)) / 255.0;
                self.qualities.handle_outbound(now, sender, share, heard.reports);
            }
            None if report.lists_everybody() && sent >= LinkReport::LISTING => {
                self.qualities.handle_outbound(now, sender, 0.5 / (f32::from(sent) + 0.5), sent);
            }
            None => {}
        }
        if !report.next_within.is_zero() {
            let silence = report.next_within.min(self.parameters.delete_period());
            let timeout = Some(silence * self.parameters.allowed_hello_loss);
            self.update_neighbor(now, sender, |neighbor| neighbor.hello_timeout = timeout);
        }
        if self.airtime.allows(now, Priority::Test) && !self.is_waiting(now) {
            if let Some(reach) = report.reach.min(self.parameters.net_diameter).checked_sub(1) {
                self.reporter.survey(now, reach, &mut self.random);
            } else if report.asked == own {
                self.reporter.measure(now, None, &mut self.random);
            }
        }
        if self.entry(sender.address.into()).is_some_and(|route| self.is_in_use(now, route)) {
            self.route_to_neighbor(now, sender, self.parameters.active_route_timeout);
        }
    }

    pub(super) fn send_link_report_if_due(&mut self, now: Instant) {
        let is_active = self.hellos.is_active(now) && !self.is_waiting(now);
        let interval = self.parameters.hello_interval;
        if let Some(mut report) = self.reporter.poll(now, is_active, interval, &mut self.random) {
            if report.before > 0 && report.after < LinkReport::LISTING {
                report.heard = self.qualities.listing(now);
            }
            self.send(Outgoing::broadcast(1, Message::private(&report)));
        }
    }
}
