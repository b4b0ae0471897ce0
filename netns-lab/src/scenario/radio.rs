//! The `[radio]` table.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Deserialize;
use toml::Spanned;

use super::units::Positive;
use super::{File, Kind, Number, Reader, Scenario};
use crate::world::{Propagation, Topology};

/// ns-3's MAC sends a frame this often before it gives up.
const ATTEMPTS: u8 = 7;

const TIME_SCALES: RangeInclusive<f64> = 0.02..=100.0;

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, ValueEnum)]
pub enum Standard {
    #[default]
    #[serde(rename = "802.11b")]
    B,
    #[serde(rename = "802.11g")]
    G,
}

impl Standard {
    pub fn name(self) -> &'static str {
        match self {
            Self::B => "802.11b",
            Self::G => "802.11g",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Hardware {
    /// No monitor, transmit status or station counters
    #[default]
    Pi,
    /// All of them, and signal strength
    Usb,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    #[serde(default)]
    standard: Standard,
    #[serde(default)]
    hardware: Hardware,
    #[serde(default)]
    pi: Vec<Number>,
    #[serde(default)]
    usb: Vec<Number>,
    fading: Option<Spanned<f64>>,
    carrier_sense: Option<Spanned<Positive>>,
    pub time_scale: Option<Spanned<f64>>,
}

/// The 802.11 channel of a scenario. What distance does to a signal is part of its topology.
#[derive(Clone, Debug)]
pub struct Radio {
    pub standard: Standard,
    /// By node.
    pub hardware: Vec<Hardware>,
    /// In metres.
    pub carrier_sense: f64,
    /// In lock-step, the least time on the wall clock that a second takes. `None` is real time.
    pub time_scale: Option<f64>,
}

/// Also puts the topology on the radio.
pub fn read(reader: &Reader, file: &File, topology: &mut Topology) -> Result<Option<Radio>> {
    let Some(table) = &file.radio else { return Ok(None) };
    let source = reader.source;
    refuse_keys_of_the_bridge(reader, file)?;

    let mut hardware = vec![table.hardware; reader.nodes];
    for (numbers, kind) in [(&table.pi, Hardware::Pi), (&table.usb, Hardware::Usb)] {
        for number in numbers {
            let is_both = kind == Hardware::Usb && table.pi.contains(number);
            source.require(!is_both, number, "this node is in `pi` too; list it once")?;
            hardware[reader.node(number)?] = kind;
        }
    }
    if let Some(fading) = &table.fading {
        let remedy = "give Nakagami's m from 0.5 to 20, where 1 is Rayleigh, or no `fading`";
        source.require((0.5..=20.0).contains(fading.get_ref()), fading, remedy)?;
    }
    let range = file.topology.get_ref().range();
    if let Some(reach) = &table.carrier_sense {
        let remedy = format!("a radio senses all that it can receive; give {range} metres or more");
        source.require(reach.get_ref().0 >= range, reach, remedy)?;
    }
    let fading = table.fading.as_ref().map(|fading| *fading.get_ref());
    (topology.propagation, topology.attempts) = (Some(Propagation { range, fading }), ATTEMPTS);
    let carrier_sense = table.carrier_sense.as_ref().map_or(range, |reach| reach.get_ref().0);
    Ok(Some(Radio { standard: table.standard, hardware, carrier_sense, time_scale: None }))
}

fn refuse_keys_of_the_bridge(reader: &Reader, file: &File) -> Result<()> {
    let topology = file.topology.get_ref();
    let link_rate = file.link.iter().find_map(|link| link.rate.as_ref());
    let keys = [
        (file.overhearing.as_ref().map(Spanned::span), "`hardware` decides who overhears"),
        (
            file.overhearing_loss.as_ref().map(Spanned::span),
            "the channel decides what is overheard",
        ),
        (topology.radio_rate.as_ref().or(link_rate).map(Spanned::span), "`standard` sets the rate"),
        (topology.attempts.as_ref().map(Spanned::span), "802.11 decides the attempts"),
    ];
    keys.into_iter().find_map(|(span, why)| Some((span?, why))).map_or(Ok(()), |(span, why)| {
        Err(reader.source.error_at(span, format!("with [radio], {why}; remove this key")))
    })
}

impl Scenario {
    pub fn time_scale(&self) -> Option<f64> {
        self.radio.as_ref()?.time_scale
    }

    /// Puts the runs in lock-step, unless anything in them keeps time by another clock.
    pub fn set_time_scale(&mut self, scale: f64) -> Result<()> {
        let (least, most) = TIME_SCALES.into_inner();
        ensure!(TIME_SCALES.contains(&scale), "give a time scale from {least} to {most}");
        ensure!(
            self.traffic.flows(0).iter().all(|flow| !matches!(flow.kind, Kind::Tcp { .. })),
            "TCP runs on the kernel's clock, which cannot be scaled; give no time scale"
        );
        ensure!(self.ns3.is_empty(), "`ns3` nodes run in real time; give no time scale");
        let radio = self.radio.as_mut().context("only the radio has a time scale; add [radio]")?;
        radio.time_scale = Some(scale);
        Ok(())
    }
}
