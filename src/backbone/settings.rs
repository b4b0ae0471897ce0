//! The `[defense.backbone]` table.

use std::time::Duration;

use crate::support::{Invalid, check_count, settings};

const TABLE: &str = "defense.backbone";

settings! {
    #[derive(Copy)]
    pub struct Settings {
        /// The least MTV with which a node gets a role. The paper has one for each role.
        pub appointment_threshold: f64 = 0.9,
        /// A member whose MTV falls below this loses its role.
        pub demotion_threshold: f64 = 0.85,
        pub suspicion_threshold: f64 = 0.5,
        /// The combined trust of equation 5 at which witnesses make a quorum.
        pub removal_threshold: f64 = 0.6,
        /// Below this charge, in percent, a node gets no role and a head hands over.
        pub low_power: u32 = 20,
        /// Between two baits of a head while the mesh searches for routes.
        #[serde(with = "humantime_serde")]
        pub bait_interval: Duration = Duration::from_secs(3),
        #[serde(with = "humantime_serde")]
        pub sleep_time: Duration = Duration::from_secs(30),
        /// For a capable node. A head's and a vice's last six times as long.
        #[serde(with = "humantime_serde")]
        pub appointment_time: Duration = Duration::from_secs(600),
        /// The BaseValue of equation 4.
        pub pool_size: u32 = 128,
        /// The i of equation 4. Unset, it follows from the seed's address.
        pub pool: Option<u32> = None,
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        let (appointment, demotion) = (self.appointment_threshold, self.demotion_threshold);
        for (key, value, most, name_of_most) in [
            ("removal_threshold", self.removal_threshold, 1.0, "1"),
            ("appointment_threshold", appointment, 1.0, "1"),
            ("demotion_threshold", demotion, appointment, "appointment_threshold"),
            ("suspicion_threshold", self.suspicion_threshold, demotion, "demotion_threshold"),
        ] {
            if !(0.0..=most).contains(&value) {
                let problem = format!("{key} is {value}; set it between 0 and {name_of_most}");
                return Err(Invalid::new(TABLE, key, problem));
            }
        }
        for (key, span, least_s) in [
            ("bait_interval", self.bait_interval, 1),
            ("sleep_time", self.sleep_time, 1),
            ("appointment_time", self.appointment_time, 20),
        ] {
            if !(least_s..=4 * 3600).contains(&span.as_secs()) {
                let problem = format!("{key} is out of range; set it between {least_s}s and 4h");
                return Err(Invalid::new(TABLE, key, problem));
            }
        }
        check_count(TABLE, "low_power", self.low_power, 0..=100)?;
        check_count(TABLE, "pool_size", self.pool_size, 2..=1024)
    }

    pub(super) fn is_low(&self, power: u8) -> bool {
        u32::from(power) < self.low_power
    }
}
