//! What Wi-Fi adds to an interface: a monitor to overhear with, and the radio's own counters.

mod counters;
mod driver;
mod reader;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;
use tracing::{info, warn};

pub(super) use self::driver::Demand;
use self::driver::Driver;
use super::desired::DesiredState;
use crate::config::{Config, MonitorChoice};
use crate::control::InterfaceState;
use crate::linux::capture::CaptureSocket;
use crate::linux::filter::Program;
use crate::linux::netlink::{Link, Netlink};
use crate::linux::nl80211::{Mode, Monitor, Radio, Stations};
use crate::linux::{Context, Result};
use crate::node::{Input, Sampling};
use crate::routing::InterfaceId;
use crate::support::{self, Instant};
use crate::wire::frame::{LinkType, Mac};

/// The kernel fills in the number.
const MONITOR_NAME: &str = "aodvmon%d";

pub(super) struct Radios {
    /// By interface index; `None` for an interface that is not wireless.
    interfaces: BTreeMap<u32, Option<Wifi>>,
    filter: Program,
    answered: Arc<Notify>,
}

struct Wifi {
    driver: Driver,
    /// The choice that was acted on, and what came of it; `None` while the interface is not up.
    hearing: Option<(MonitorChoice, Result<MonitorCapture, String>)>,
}

struct MonitorCapture {
    capture: CaptureSocket,
    index: u32,
    /// Absent if the monitor is the administrator's.
    _own: Option<Monitor>,
}

impl Radios {
    pub(super) fn new() -> Self {
        let filter = Program::compile(LinkType::Radiotap, &Sampling::default());
        Self { interfaces: BTreeMap::new(), filter, answered: Arc::default() }
    }

    /// Finds out which of the configured interfaces are wireless, and marks the managed ones.
    ///
    /// Taking over the subnet of an access point's client would cut the machine off from its LAN.
    /// Whoever means to route there says so by setting `prefix`.
    ///
    /// A radio that is known counts as in its last mode, until [`Self::collect_answers`] says otherwise.
    pub(super) fn survey(&mut self, config: &Config, links: &mut [Link]) -> Result<()> {
        let mut known = std::mem::take(&mut self.interfaces);
        known.values_mut().flatten().for_each(|wifi| wifi.driver.check_mode());
        let mut outcome = Ok(());
        for link in links.iter_mut().filter(|link| config.interfaces.contains(&link.name)) {
            let mut wifi = match known.remove(&link.index).map_or_else(|| self.open(link), Ok) {
                Ok(wifi) => wifi,
                Err(error) => {
                    // It may be an access point's client, for all we know.
                    link.managed = config.prefix.is_none();
                    outcome = Err(error);
                    continue;
                }
            };
            if let Some(wifi) = &mut wifi
                && config.prefix.is_none()
                && wifi.driver.mode == Mode::Managed
            {
                link.managed = true;
                wifi.hearing = None;
            }
            self.interfaces.insert(link.index, wifi);
        }
        outcome
    }

    fn open(&self, link: &Link) -> Result<Option<Wifi>> {
        let Some(radio) = Radio::open(link.index) else { return Ok(None) };
        let driver = Driver::start(radio, self.answered.clone()).cannot(
            format_args!("start reading the radio of {}", link.name),
            "check its driver, and let aodvd start threads",
        )?;
        Ok(Some(Wifi { driver, hearing: None }))
    }

    /// Gives each wireless interface that is up the monitor that the config asks for.
    pub(super) async fn listen(
        &mut self,
        desired: &DesiredState,
        config: &Config,
        links: &[Link],
        netlink: &Netlink,
    ) {
        for (interface, link) in desired.present() {
            let Some(Some(wifi)) = self.interfaces.get_mut(&link.index) else { continue };
            let choice = config.monitor_for(&interface.name);
            if interface.state != InterfaceState::Up {
                wifi.hearing = None;
            } else if !wifi.is_settled(&choice, links) {
                let former_trouble = wifi.hearing.take().and_then(|(_, outcome)| outcome.err());
                let outcome = open_monitor(link.index, &choice, links, netlink, &self.filter).await;
                match &outcome {
                    Ok(_) => info!("{} overhears through a monitor interface", interface.name),
                    Err(trouble) if former_trouble.as_ref() == Some(trouble) => {}
                    Err(trouble) => warn!(
                        "{} is blind, so only the defenses that need no overhearing work on it: {trouble}",
                        interface.name
                    ),
                }
                wifi.hearing = Some((choice, outcome));
            }
        }
    }

    /// By the index of each wireless interface that is up. An error says why it is blind.
    pub(super) fn hearing(&self) -> BTreeMap<u32, Result<(), String>> {
        let outcomes = self.wireless().filter_map(|(interface, wifi)| {
            let (_, outcome) = wifi.hearing.as_ref()?;
            Some((interface.0, outcome.as_ref().map(drop).map_err(String::clone)))
        });
        outcomes.collect()
    }

    /// The monitors' sockets, each under its mesh interface.
    pub(super) fn captures(&self) -> impl Iterator<Item = (InterfaceId, &CaptureSocket)> {
        self.wireless().filter_map(|(interface, wifi)| {
            Some((interface, &wifi.hearing.as_ref()?.1.as_ref().ok()?.capture))
        })
    }

    pub(super) fn set_filter(&mut self, filter: Program) {
        self.captures().for_each(|(_, capture)| capture.set_filter(&filter));
        self.filter = filter;
    }

    pub(super) fn indexes(&self) -> Vec<u32> {
        self.wireless().map(|(interface, _)| interface.0).collect()
    }

    /// Tells that a frame has left by this interface.
    pub(super) fn note_traffic(&mut self, interface: InterfaceId) {
        if let Some(Some(wifi)) = self.interfaces.get_mut(&interface.0) {
            wifi.driver.counters.note_traffic();
        }
    }

    pub(super) fn know_queues_at(&self, time: Instant) -> bool {
        self.wireless().all(|(_, wifi)| !wifi.is_up() || wifi.driver.knows_queues_at(time))
    }

    /// Starts the readings that are due, and returns when the next is.
    pub(super) fn start_readings(&mut self, now: Instant, demand: Demand) -> Option<Instant> {
        let in_use = self.interfaces.values_mut().flatten().filter(|wifi| wifi.is_up());
        support::earliest(in_use.map(|wifi| {
            wifi.driver.read_if_due(now, demand);
            wifi.driver.due(demand)
        }))
    }

    /// Ends when there may be answers to collect.
    pub(super) async fn answered(&self) {
        self.answered.notified().await;
    }

    /// Adds what the drivers have answered to `inputs`. Returns whether a radio's mode has changed.
    pub(super) fn collect_answers(&mut self, inputs: &mut Vec<Input>) -> bool {
        let mut has_changed = false;
        for (&index, wifi) in &mut self.interfaces {
            let Some(wifi) = wifi else { continue };
            has_changed |= wifi.driver.collect_answers(InterfaceId(index), inputs);
        }
        has_changed
    }

    fn wireless(&self) -> impl Iterator<Item = (InterfaceId, &Wifi)> {
        self.interfaces
            .iter()
            .filter_map(|(index, wifi)| Some((InterfaceId(*index), wifi.as_ref()?)))
    }
}

impl Wifi {
    fn is_up(&self) -> bool {
        self.hearing.is_some()
    }

    fn is_settled(&self, wanted: &MonitorChoice, links: &[Link]) -> bool {
        match &self.hearing {
            Some((choice, _)) if choice != wanted => false,
            Some((_, Ok(monitor))) => {
                links.iter().any(|link| link.index == monitor.index && link.up)
            }
            // Each attempt of our own would change the links, and so cause the next.
            Some((choice, Err(_))) => !matches!(choice, MonitorChoice::Named(_)),
            None => false,
        }
    }
}

async fn open_monitor(
    interface: u32,
    choice: &MonitorChoice,
    links: &[Link],
    netlink: &Netlink,
    filter: &Program,
) -> Result<MonitorCapture, String> {
    let (index, own) = match choice {
        MonitorChoice::Off => return Err("`monitors` turns its monitor off".into()),
        MonitorChoice::Named(name) => (find_monitor(name, links)?, None),
        MonitorChoice::Auto => {
            let remedy = "use a radio that has monitor mode beside its cell, or name a second one in `monitors`";
            let refused =
                |error| format!("its driver refuses a monitor interface ({error}); {remedy}");
            let radio = Radio::open(interface).ok_or("its driver does not answer")?;
            let monitor = radio.add_monitor(MONITOR_NAME).map_err(refused)?;
            netlink.bring_up(monitor.index, None).await.map_err(refused)?;
            (monitor.index, Some(monitor))
        }
    };
    let capture = CaptureSocket::open(index, filter).map_err(|error| {
        format!("cannot capture on its monitor ({error}); let aodvd use packet sockets")
    })?;
    Ok(MonitorCapture { capture, index, _own: own })
}

/// The strength of the last frame from each station of these interfaces. It waits for the drivers.
pub(super) fn read_signals(interfaces: &[u32]) -> BTreeMap<Mac, i8> {
    let stations = interfaces.iter().filter_map(|&index| match Radio::open(index)?.stations() {
        Ok(Stations::Listed(stations)) => Some(stations),
        Ok(Stations::Unreported) | Err(_) => None,
    });
    stations.flatten().filter_map(|station| Some((Mac(station.mac), station.signal_dbm?))).collect()
}

/// The index of the administrator's monitor interface, or what is wrong with it.
pub(super) fn find_monitor(name: &str, links: &[Link]) -> Result<u32, String> {
    let Some(link) = links.iter().find(|link| link.name == name) else {
        return Err(format!("its monitor {name} does not exist; create it, or correct `monitors`"));
    };
    let mode = Radio::open(link.index)
        .and_then(|radio| radio.describe().ok())
        .map(|wireless| wireless.mode);
    match (mode, link.up) {
        (Some(Mode::Monitor), true) => Ok(link.index),
        (Some(Mode::Monitor), false) => {
            Err(format!("its monitor {name} is down; run `ip link set {name} up`"))
        }
        _ => Err(format!("{name} is not in monitor mode; run `iw dev {name} set type monitor`")),
    }
}
