//! The `[sensors]` table: where a node learns its position, speed and power.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::support::{Invalid, settings};
use crate::wire::Position;

/// Beyond anything that carries a mesh radio.
pub(crate) const FASTEST_M_S: f64 = 1000.0;

settings! {
    pub(crate) struct Sensors {
        /// While it has a fix, that takes precedence over the fixed values.
        pub(crate) gpsd: Option<SocketAddr> = None,
        latitude: Option<f64> = None,
        longitude: Option<f64> = None,
        /// In metres a second.
        pub(crate) speed: Option<f64> = None,
        pub(crate) power_supplies: PathBuf = "/sys/class/power_supply".into(),
    }
}

impl Sensors {
    pub(crate) fn position(&self) -> Option<Position> {
        Position::from_degrees(self.latitude?, self.longitude?)
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        let limits = [
            ("latitude", self.latitude, -90.0..=90.0, "degrees"),
            ("longitude", self.longitude, -180.0..=180.0, "degrees"),
            ("speed", self.speed, 0.0..=FASTEST_M_S, "metres a second"),
        ];
        for (key, value, range, unit) in limits {
            if let Some(value) = value.filter(|value| !range.contains(value)) {
                let (least, most) = range.into_inner();
                let problem = format!("{key} is {value}; give {least} to {most} {unit}");
                return Err(Invalid::new("sensors", key, problem));
            }
        }
        let (given, missing) = match (self.latitude, self.longitude) {
            (Some(_), None) => ("latitude", "longitude"),
            (None, Some(_)) => ("longitude", "latitude"),
            _ => return Ok(()),
        };
        Err(Invalid::new("sensors", given, format!("{given} alone is no place; set {missing} too")))
    }
}
