//! How strongly each radio hears each other one. Powers are multiples of the -82 dBm that a
//! receiver needs, and at which it senses a carrier.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;

/// -94 dBm.
pub(super) const NOISE: f64 = 0.063;
const RANGE_M: f64 = 250.0;
/// -91 dBm. Weaker signals are left out, for speed.
const FAINTEST: f64 = 0.126;
/// Of a frame that crosses a measured link: -62 dBm, which bears every rate.
const MEASURED_POWER: f64 = 100.0;

#[derive(Clone, Debug)]
pub enum Layout {
    /// Positions in metres. Power falls with distance^4, and its mean is just enough at 250 m.
    /// `fading` is Nakagami's m, drawn for each frame and receiver; 1 is Rayleigh.
    Placed { places: Vec<[f64; 2]>, fading: Option<u32> },
    /// By transmitter and receiver, the chance that a frame is heard.
    Measured(BTreeMap<(usize, usize), f64>),
}

impl Layout {
    /// Numbered row by row.
    pub fn grid(columns: usize, rows: usize, spacing_m: f64, fading: Option<u32>) -> Self {
        let place = |node| [node % columns, node / columns].map(|step| step as f64 * spacing_m);
        Self::Placed { places: (0..columns * rows).map(place).collect(), fading }
    }

    /// From rows of `a,b,a_to_b,b_to_a` under a heading, with nodes numbered from 1.
    pub fn from_csv(text: &str) -> Self {
        let links = text.lines().skip(1).flat_map(|row| {
            let cells: Vec<_> = row.split(',').map(str::trim).collect();
            let [a, b, there, back] = cells[..] else { panic!("{row:?} is not four cells") };
            let [a, b] = [a, b].map(|node| node.parse::<usize>().expect("a node's number") - 1);
            [((a, b), there), ((b, a), back)]
        });
        Self::Measured(links.map(|(link, cell)| (link, cell.parse().expect("a chance"))).collect())
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Placed { places, .. } => places.len(),
            Self::Measured(links) => links.keys().map(|(a, b)| a.max(b) + 1).max().unwrap_or(0),
        }
    }
}

pub(super) struct Propagation {
    pub layout: Layout,
    /// By transmitter and receiver.
    pub cuts: BTreeSet<(usize, usize)>,
}

impl Propagation {
    /// The power at which one frame arrives, if it is of any account.
    pub fn draw(&self, from: usize, to: usize, random: &mut StdRng) -> Option<f64> {
        let mean = self.mean(from, to);
        let power = match self.layout {
            _ if mean < FAINTEST / 8.0 || self.cuts.contains(&(from, to)) => return None,
            Layout::Placed { fading: None, .. } => mean,
            Layout::Placed { fading: Some(m), .. } => {
                let product: f64 = (0..m).map(|_| 1.0 - random.random::<f64>()).product();
                mean * -product.ln() / f64::from(m)
            }
            Layout::Measured(_) => mean * f64::from(random.random_bool(self.chance(from, to))),
        };
        (power >= FAINTEST).then_some(power)
    }

    /// That a frame is heard while the channel is otherwise quiet.
    pub fn chance(&self, from: usize, to: usize) -> f64 {
        match &self.layout {
            _ if self.cuts.contains(&(from, to)) => 0.0,
            Layout::Placed { fading: None, .. } => f64::from(self.mean(from, to) >= 1.0),
            Layout::Placed { fading: Some(m), .. } => {
                // The tail of the gamma distribution.
                let x = f64::from(*m) / self.mean(from, to);
                let (sum, _) = (1..*m).fold((1.0, 1.0), |(sum, term), k| {
                    let term = term * x / f64::from(k);
                    (sum + term, term)
                });
                sum * (-x).exp()
            }
            Layout::Measured(links) => links.get(&(from, to)).copied().unwrap_or(0.0),
        }
    }

    /// What rate control would settle on: the mean, less 3 dB where it fades.
    pub fn usual_snr(&self, from: usize, to: usize) -> f64 {
        let fades = matches!(self.layout, Layout::Placed { fading: Some(_), .. });
        self.mean(from, to) / NOISE / if fades { 2.0 } else { 1.0 }
    }

    fn mean(&self, from: usize, to: usize) -> f64 {
        match &self.layout {
            Layout::Placed { places, .. } => places.get(to).map_or(0.0, |[x, y]| {
                let squared = (places[from][0] - x).powi(2) + (places[from][1] - y).powi(2);
                (RANGE_M * RANGE_M / squared.max(1.0)).powi(2)
            }),
            Layout::Measured(links) => MEASURED_POWER * f64::from(links.contains_key(&(from, to))),
        }
    }
}
