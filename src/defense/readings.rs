//! What a node knows of its own place, speed and power.

use crate::wire::Position;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Readings {
    pub position: Option<Position>,
    /// In metres a second.
    pub speed: Option<f64>,
    /// The battery's charge in percent. Mains counts as full.
    pub power: u8,
}

impl Default for Readings {
    fn default() -> Self {
        Self { position: None, speed: None, power: 100 }
    }
}
