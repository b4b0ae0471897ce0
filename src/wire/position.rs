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
    fn in_space(self) -> [f64; 3] {
        let [(north, from_axis), (east, toward_greenwich)] =
            self.0.map(|units| libm::sincos((f64::from(units) / UNITS_PER_DEGREE).to_radians()));
        [from_axis * toward_greenwich, from_axis * east, north].map(|part| part * EARTH_RADIUS_M)
    }

    /// In metres, in a straight line.
    pub fn distance_to(self, other: Self) -> f64 {
        let parts = self.in_space().into_iter().zip(other.in_space());
        parts.map(|(one, other)| (one - other).powi(2)).sum::<f64>().sqrt()
    }

    /// Each position counts as often as its weight says.
    pub fn mean(weighted: impl IntoIterator<Item = (Self, u16)>) -> Option<Self> {
        let [x, y, z] = weighted
            .into_iter()
            .map(|(position, weight)| position.in_space().map(|part| part * f64::from(weight)))
            .reduce(|sum, next| std::array::from_fn(|axis| sum[axis] + next[axis]))?;
        Self::from_degrees(
            libm::atan2(z, libm::hypot(x, y)).to_degrees(),
            libm::atan2(y, x).to_degrees(),
        )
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mean_across_the_date_line_stays_there() {
        let [west, east, middle] =
            [179.999, -179.999, 180.0].map(|at| Position::from_degrees(0.0, at).unwrap());
        assert!((west.distance_to(east) - 222.4).abs() < 0.1);
        assert!(Position::mean([(west, 3), (east, 3)]).unwrap().distance_to(middle) < 0.1);
    }
}
