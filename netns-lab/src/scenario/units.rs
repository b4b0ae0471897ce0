//! Values that are checked as they are read, so that an error has their line.

use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

/// No run is longer.
pub const LONGEST_RUN: Duration = Duration::from_secs(24 * 3600);

/// A time such as "1.5s", or a bare number of seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Time(pub Duration);

impl Time {
    pub fn parse(text: &str) -> Result<Duration, String> {
        let time = match text.trim().parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(text).ok(),
        };
        time.filter(|&time| time <= LONGEST_RUN).ok_or_else(|| {
            format!("`{text}` is not a time of up to a day; write it like \"30s\" or \"250ms\"")
        })
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::parse(&text(input)?).map(Self).map_err(D::Error::custom)
    }
}

/// Bits a second, written like "2Mbit".
#[derive(Clone, Copy, Debug)]
pub struct BitRate(pub u64);

impl<'de> Deserialize<'de> for BitRate {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = text(input)?;
        let lower = text.to_lowercase();
        let rate = [("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9), ("bit", 1.0)].iter().find_map(
            |(unit, factor)| {
                let number = lower.trim_end_matches("/s").strip_suffix(unit)?;
                Some(number.trim().parse::<f64>().ok()? * factor)
            },
        );
        rate.filter(|rate| (1e3..=1e11).contains(rate)).map(|rate| Self(rate as u64)).ok_or_else(
            || {
                D::Error::custom(format!(
                    "`{text}` is not a rate from 1kbit to 100Gbit; write it like \"2Mbit\""
                ))
            },
        )
    }
}

/// A number from 0 to 1, or a percentage such as "5%".
#[derive(Clone, Copy, Debug)]
pub struct Share(pub f64);

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = text(input)?;
        let (number, whole) = text.strip_suffix('%').map_or((&*text, 1.0), |rest| (rest, 100.0));
        let share = number.trim().parse::<f64>().map(|number| number / whole).ok();
        share.filter(|share| (0.0..=1.0).contains(share)).map(Self).ok_or_else(|| {
            D::Error::custom(format!("`{text}` is not from 0 to 1; write 5% as 0.05 or \"5%\""))
        })
    }
}

/// A number above 0 and no more than a million.
#[derive(Clone, Copy, Debug)]
pub struct Positive(pub f64);

impl<'de> Deserialize<'de> for Positive {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = text(input)?;
        text.parse().ok().filter(|number| (1e-3..=1e6).contains(number)).map(Self).ok_or_else(
            || {
                D::Error::custom(format!(
                    "`{text}` will not do; give a number from 0.001 to 1000000"
                ))
            },
        )
    }
}

fn text<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(input)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}
