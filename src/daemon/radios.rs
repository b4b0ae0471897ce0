//! What Wi-Fi adds to an interface: a monitor to overhear with, and the radio's own counters.

use std::collections::BTreeMap;
use std::task::{Context, Poll};

use tracing::{info, warn};

use super::node::Sampling;
use super::plan::Plan;
use crate::config::{Config, MonitorChoice};
use crate::control::InterfaceState;
use crate::linux::capture::CaptureSocket;
use crate::linux::filter::Program;
use crate::linux::netlink::{Link, Netlink};
use crate::linux::nl80211::{Mode, Monitor, Radio};
use crate::routing::{InterfaceId, Transmissions};
use crate::wire::frame::{LinkType, Mac};

/// The kernel fills in the number.
const MONITOR_NAME: &str = "aodvmon%d";

pub(super) struct Radios {
    /// By interface index; `None` for an interface that is not wireless.
    interfaces: BTreeMap<u32, Option<Wifi>>,
    filter: Program,
}

struct Wifi {
    radio: Radio,
    /// The choice that was acted on, and what came of it; `None` while the interface is not up.
    hearing: Option<(MonitorChoice, Result<Ear, String>)>,
    /// Each station's frames sent and failed, as last read.
    counters: BTreeMap<[u8; 6], (u32, u32)>,
}

struct Ear {
    capture: CaptureSocket,
    index: u32,
    /// Absent if the monitor is the administrator's.
    _own: Option<Monitor>,
}

impl Radios {
    pub(super) fn new() -> Self {
        let filter = Program::compile(LinkType::Radiotap, &Sampling::default());
        Self { interfaces: BTreeMap::new(), filter }
    }

    /// Finds out which of the configured interfaces are wireless, and marks the managed ones.
    ///
    /// Taking over the subnet of an access point's client would cut the machine off from its LAN.
    /// Whoever means to route there says so by setting `prefix`.
    pub(super) fn survey(&mut self, config: &Config, links: &mut [Link]) {
        let mut known = std::mem::take(&mut self.interfaces);
        for link in links.iter_mut().filter(|link| config.interfaces.contains(&link.name)) {
            let open = || {
                Radio::open(link.index).map(|radio| Wifi {
                    radio,
                    hearing: None,
                    counters: BTreeMap::new(),
                })
            };
            let mut wifi = known.remove(&link.index).unwrap_or_else(open);
            if let Some(wifi) = &mut wifi
                && config.prefix.is_none()
                && wifi.radio.describe().is_ok_and(|wireless| wireless.mode == Mode::Managed)
            {
                link.managed = true;
                wifi.hearing = None;
            }
            self.interfaces.insert(link.index, wifi);
        }
    }

    /// Gives each wireless interface that is up the monitor that the config asks for.
    pub(super) async fn listen(
        &mut self,
        plan: &Plan,
        config: &Config,
        links: &[Link],
        netlink: &Netlink,
    ) {
        for (interface, link) in plan.present() {
            let Some(Some(wifi)) = self.interfaces.get_mut(&link.index) else { continue };
            let choice = config.monitor_for(&interface.name);
            if interface.state != InterfaceState::Up {
                wifi.hearing = None;
            } else if !wifi.is_settled(&choice, links) {
                let former_trouble = wifi.hearing.take().and_then(|(_, outcome)| outcome.err());
                let outcome = open_ear(&wifi.radio, &choice, links, netlink, &self.filter).await;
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

    /// `None` unless the interface is wireless and up. The error says why it is blind.
    pub(super) fn hearing(&self, interface: u32) -> Option<Result<(), &str>> {
        let (_, outcome) = self.interfaces.get(&interface)?.as_ref()?.hearing.as_ref()?;
        Some(outcome.as_ref().map(drop).map_err(String::as_str))
    }

    /// The monitors' sockets, each under its mesh interface.
    pub(super) fn captures(&self) -> impl Iterator<Item = (InterfaceId, &CaptureSocket)> {
        self.wireless().filter_map(|(interface, wifi)| {
            Some((interface, &wifi.hearing.as_ref()?.1.as_ref().ok()?.capture))
        })
    }

    pub(super) fn poll_arrival(&self, context: &mut Context<'_>) -> Poll<()> {
        let arrived = self.captures().any(|(_, capture)| capture.poll_arrival(context).is_ready());
        if arrived { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn set_filter(&mut self, filter: Program) {
        for (_, capture) in self.captures() {
            if let Err(error) = capture.set_filter(&filter) {
                warn!("cannot change the monitor's filter: {error}; raise net.core.optmem_max");
            }
        }
        self.filter = filter;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.wireless().next().is_none()
    }

    /// The strength of the last frame from each station.
    pub(super) fn signals(&self) -> BTreeMap<Mac, i8> {
        let stations =
            self.wireless().flat_map(|(_, wifi)| wifi.radio.stations().unwrap_or_default());
        stations.filter_map(|station| Some((Mac(station.mac), station.signal_dbm?))).collect()
    }

    /// What each radio has sent since the last call.
    pub(super) fn take_transmissions(&mut self) -> Vec<(InterfaceId, Transmissions)> {
        let mut reports = Vec::new();
        for (&index, wifi) in &mut self.interfaces {
            let Some(wifi) = wifi else { continue };
            let before = std::mem::take(&mut wifi.counters);
            for station in wifi.radio.stations().unwrap_or_default() {
                wifi.counters.insert(station.mac, (station.sent, station.failed));
                // A count that fell belongs to a station that the kernel forgot and met again.
                if let Some(&(sent, failed)) = before.get(&station.mac)
                    && let (Some(sent), Some(failed)) =
                        (station.sent.checked_sub(sent), station.failed.checked_sub(failed))
                    && (sent, failed) != (0, 0)
                {
                    reports.push((
                        InterfaceId(index),
                        Transmissions { receiver: Mac(station.mac), sent, failed },
                    ));
                }
            }
        }
        reports
    }

    fn wireless(&self) -> impl Iterator<Item = (InterfaceId, &Wifi)> {
        self.interfaces
            .iter()
            .filter_map(|(index, wifi)| Some((InterfaceId(*index), wifi.as_ref()?)))
    }
}

impl Wifi {
    fn is_settled(&self, wanted: &MonitorChoice, links: &[Link]) -> bool {
        match &self.hearing {
            Some((choice, _)) if choice != wanted => false,
            Some((_, Ok(ear))) => links.iter().any(|link| link.index == ear.index && link.up),
            // Each attempt of our own would change the links, and so cause the next.
            Some((choice, Err(_))) => !matches!(choice, MonitorChoice::Named(_)),
            None => false,
        }
    }
}

async fn open_ear(
    radio: &Radio,
    choice: &MonitorChoice,
    links: &[Link],
    netlink: &Netlink,
    filter: &Program,
) -> Result<Ear, String> {
    let (index, own) = match choice {
        MonitorChoice::Off => return Err("`monitors` turns its monitor off".into()),
        MonitorChoice::Named(name) => (find_monitor(name, links)?, None),
        MonitorChoice::Auto => {
            let remedy = "use a radio that has monitor mode beside its cell, or name a second one in `monitors`";
            let refused =
                |error| format!("its driver refuses a monitor interface ({error}); {remedy}");
            let monitor = radio.add_monitor(MONITOR_NAME).map_err(refused)?;
            netlink.set_up(monitor.index).await.map_err(refused)?;
            (monitor.index, Some(monitor))
        }
    };
    let capture = CaptureSocket::open(index, filter).map_err(|error| {
        format!("cannot capture on its monitor ({error}); let aodvd use packet sockets")
    })?;
    Ok(Ear { capture, index, _own: own })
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
