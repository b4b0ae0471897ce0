//! A place on the earth.

use super::codec::Field;
use crate::support::Discard;

const UNITS_PER_DEGREE: f64 = 1e7;
const EARTH_RADIUS_M: f64 = 6_371_000.0;

/// Latitude and longitude in ten-millionths of a degree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position([i32; 2]);

impl Position {
    /// `None` if there is no such place.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
            .then(|| Self([latitude, longitude].map(|angle| (angle * UNITS_PER_DEGREE) as i32)))
    }

    /// Metres from the earth's center along three axes. Distances and means in these terms hold
    /// at the poles and across the date line too.
    pub fn in_space(self) -> [f64; 3] {
        let [latitude, longitude] =
            self.0.map(|units| (f64::from(units) / UNITS_PER_DEGREE).to_radians());
        [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
            .map(|part| part * EARTH_RADIUS_M)
    }
}

impl Field for Position {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        Ok(Self([u32::parse(input)?, u32::parse(input)?].map(u32::cast_signed)))
    }

    fn emit(&self, output: &mut Vec<u8>) {
        self.0.iter().for_each(|units| units.cast_unsigned().emit(output));
    }
}
