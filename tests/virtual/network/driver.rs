//! Between a node and the 802.11 channel: what its driver and its captures show it.

use std::collections::BTreeMap;
use std::time::Duration;

use aodvd::node::{Input, Settings};
use aodvd::routing::Transmissions;
use aodvd::wire::frame::LinkType;
use aodvd::wire::radio::{KIND_DATA, SNAP};
use rand::RngExt;

use super::air::{Cargo, RADIO, Transmission, mac};
use super::channel::{Channel, Layout, Report, Standard};
use super::{Event, Network};

/// As often as the daemon reads them.
const COUNTER_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hardware {
    /// No monitor, transmit status or station counters.
    #[default]
    Pi,
    /// All of them.
    Usb,
}

#[derive(Default)]
pub(super) struct Driver {
    hardware: Hardware,
    /// By receiver, since the last reading.
    counters: BTreeMap<usize, Transmissions>,
}

impl Network {
    /// Running nodes on an 802.11 channel, each with a [`Hardware::Pi`].
    pub fn on_channel(layout: Layout, standard: Standard, settings: &Settings, seed: u64) -> Self {
        let mut network = Self::switched_off(layout.size(), settings, seed);
        network.channel = Some(Channel::new(layout, standard, network.random.random()));
        (0..network.size()).for_each(|node| network.start(node));
        network
    }

    pub fn channel(&self) -> &Channel {
        self.channel.as_ref().expect("the network is on a channel")
    }

    pub fn forget_usage(&mut self) {
        self.channel.iter_mut().for_each(|channel| channel.usage.0.clear());
    }

    pub fn equip(&mut self, node: usize, hardware: Hardware) {
        self.stations[node].driver.hardware = hardware;
    }

    /// Hands a frame to the radio. The node's capture sees it before it is queued.
    pub(super) fn emit(&mut self, transmission: Transmission) {
        if transmission.passes_filter() {
            // As an event, since the node may be in the middle of its outputs.
            let bytes = self.ethernet_frame(&transmission);
            self.schedule(self.now, Event::Leave(transmission.from, bytes));
        }
        self.transmit(transmission);
    }

    pub(super) fn step_channel(&mut self) {
        self.channel.iter_mut().for_each(Channel::step);
        while let Some(report) = self.channel.as_mut().and_then(Channel::poll) {
            match report {
                Report::Heard { node, transmission, signal_dbm, is_repeat } => {
                    if !is_repeat && transmission.to.is_none_or(|to| to == node) {
                        self.take_in(node, &transmission);
                    }
                    // The one field is the antenna signal.
                    let radiotap = [0, 0, 9, 0, 0x20, 0, 0, 0, signal_dbm as u8];
                    self.show_on_monitor(node, &radiotap, &transmission);
                }
                Report::Finished { transmission, retries, is_acknowledged } => {
                    // The fields are the transmit flags and the data retries.
                    let radiotap =
                        [0, 0, 11, 0, 0, 0x80, 2, 0, (!is_acknowledged).into(), 0, retries];
                    self.show_on_monitor(transmission.from, &radiotap, &transmission);
                    self.count_for_station(&transmission, is_acknowledged);
                }
            }
        }
    }

    pub(super) fn read_counters(&mut self, node: usize) {
        let station = &mut self.stations[node];
        let counters = std::mem::take(&mut station.driver.counters);
        // The daemon reads them only while it has a route.
        if !station.routes.is_empty() {
            counters.into_values().for_each(|new| self.input(node, Input::Transmitted(RADIO, new)));
        }
    }

    pub(super) fn take_in(&mut self, node: usize, transmission: &Transmission) {
        match transmission.cargo {
            Cargo::Arp { arp, .. } => self.learn_from_arp(node, transmission, arp),
            Cargo::Control { .. } if transmission.passes_filter() => {
                self.capture(node, false, self.ethernet_frame(transmission));
            }
            _ => {}
        }
        self.arrive(node, transmission.clone());
    }

    fn show_on_monitor(&mut self, node: usize, radiotap: &[u8], transmission: &Transmission) {
        if self.stations[node].driver.hardware == Hardware::Usb && transmission.to.is_some() {
            let ethernet = self.ethernet_frame(transmission);
            let (addresses, typed_payload) = ethernet.split_at(12);
            // The zeros are the BSSID and the sequence control.
            let parts = [radiotap, &[KIND_DATA, 0, 0, 0], addresses, &[0; 8], &SNAP, typed_payload];
            self.capture_as(node, LinkType::Radiotap, false, parts.concat());
        }
    }

    fn count_for_station(&mut self, transmission: &Transmission, is_acknowledged: bool) {
        let node = transmission.from;
        let (driver, Some(to)) = (&mut self.stations[node].driver, transmission.to) else { return };
        if driver.hardware == Hardware::Usb {
            let is_first = driver.counters.is_empty();
            let none = Transmissions { receiver: mac(to), sent: 0, failed: 0 };
            let counters = driver.counters.entry(to).or_insert(none);
            counters.sent += 1;
            counters.failed += u32::from(!is_acknowledged);
            if is_first {
                let since_start = (self.now - self.stations[node].started).as_micros();
                let phase =
                    Duration::from_micros((since_start % COUNTER_INTERVAL.as_micros()) as u64);
                self.schedule(self.now + (COUNTER_INTERVAL - phase), Event::ReadCounters(node));
            }
        }
    }
}
