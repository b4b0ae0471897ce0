//! How strongly each node hears each other on the radio channel.

use super::movement::distance;
use super::{Shape, World};
use crate::mesh::{Link, Links, Strength};

/// What ns-3's receiver needs to lock on to a frame.
const NEEDED_DBM: f64 = -82.0;
const SILENT: Strength = Strength { mean_dbm: -1000.0, loss: 0.0 };

/// A link that a scenario names, between nodes that are nowhere or out of range, is as strong as
/// one of this share of the range.
const NAMED_LINK: f64 = 0.8;

/// Nodes out of range have a link if fading lets this share of the frames through.
const POOREST_LINK: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub struct Propagation {
    /// In metres: where the mean signal is just what a receiver needs.
    pub range: f64,
    /// Nakagami's m.
    pub fading: Option<f64>,
}

impl Propagation {
    /// Power falls with the fourth power of the distance.
    pub fn mean_dbm(&self, metres: f64) -> f64 {
        (NEEDED_DBM + 40.0 * (self.range / metres).log10()).min(-20.0)
    }

    /// The chance that a frame is strong enough to be received.
    fn reception(&self, mean_dbm: f64) -> f64 {
        let Some(m) = self.fading else { return f64::from(u8::from(mean_dbm >= NEEDED_DBM)) };
        let needed = 10f64.powf((NEEDED_DBM - mean_dbm) / 10.0);
        if needed > 20.0 {
            return 0.0;
        }
        // Power has a gamma distribution, and this is the series for its lower tail.
        let x = m * needed;
        let mut term = (m * x.ln() - x - libm::lgamma(m + 1.0)).exp();
        let (mut too_weak, mut order) = (0.0, m);
        while order < x || term > 1e-9 {
            too_weak += term;
            order += 1.0;
            term *= x / order;
        }
        (1.0 - too_weak).max(0.0)
    }
}

impl World {
    /// A row for each sender, with an entry for each hearer.
    pub fn strengths_at(&self, propagation: Propagation, time: f64) -> Vec<Strength> {
        let links = self.links_without_fading_at(time);
        let places: Vec<_> = self.tracks.iter().map(|track| track.at(time)).collect();
        let strength = |a: usize, b: usize| {
            let apart = matches!(self.topology.shape, Shape::Field { .. })
                .then(|| distance(places[a], places[b]));
            let is_silenced = a == b
                || self.topology.special.contains_key(&(a, b))
                || [a, b].iter().any(|node| self.switched_off.contains(node));
            let (metres, link) = match (apart, links.get(&(a, b))) {
                (Some(metres), Some(link)) if metres <= propagation.range => (metres, link),
                (_, Some(link)) => (NAMED_LINK * propagation.range, link),
                (Some(metres), None) if !is_silenced => (metres, &self.topology.quality),
                _ => return SILENT,
            };
            Strength { mean_dbm: propagation.mean_dbm(metres) as f32, loss: link.loss as f32 }
        };
        let nodes = places.len();
        (0..nodes * nodes).map(|entry| strength(entry / nodes, entry % nodes)).collect()
    }

    pub(super) fn radio_links_at(&self, propagation: Propagation, time: f64) -> Links {
        let nodes = self.tracks.len();
        let link = |(entry, strength): (usize, Strength)| {
            let reception = propagation.reception(strength.mean_dbm.into());
            let loss = 1.0 - reception * (1.0 - f64::from(strength.loss));
            (reception >= POOREST_LINK).then(|| ((entry / nodes, entry % nodes), Link::lossy(loss)))
        };
        self.strengths_at(propagation, time).into_iter().enumerate().filter_map(link).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::Topology;
    use super::*;

    fn chain(fading: Option<f64>) -> World {
        let (quality, special) = Default::default();
        let shape = Shape::grid(5, 1, 130.0, 250.0);
        let propagation = Some(Propagation { range: 250.0, fading });
        World::new(&Topology { shape, quality, special, attempts: 7, propagation }, 1, 1.0)
    }

    #[test]
    fn fading_lets_a_node_hear_the_next_but_one_a_third_of_the_time() {
        assert!(!chain(None).links_at(0.0).contains_key(&(0, 2)));
        let links = chain(Some(2.0)).links_at(0.0);
        for (hearer, metres) in [(1, 130.0), (2, 260.0)] {
            let x = 2.0 * f64::powi(metres / 250.0, 4);
            let heard = (1.0 + x) * f64::exp(-x);
            assert!((1.0 - links[&(0, hearer)].loss - heard).abs() < 1e-4, "{links:?}");
        }
        assert!(!links.contains_key(&(0, 3)));
    }

    #[test]
    fn events_outrank_distance() {
        let mut world = chain(Some(2.0));
        world.force_link(0, 1, false);
        world.force_link(0, 4, true);
        world.set_power(2, false);
        let strengths = world.strengths_at(world.topology.propagation.unwrap(), 0.0);
        assert_eq!(strengths[1..3], [SILENT; 2]);
        assert!(strengths[3].mean_dbm < -82.0 && strengths[4].mean_dbm > -82.0);
    }
}
