//! What the kernel knows of a Wi-Fi interface, and monitor interfaces beside it.
//!
//! Every call waits for the driver.

mod stations;

use std::path::Path;
use std::{fs, io};

use self::stations::{MAC, NO_STATION};
pub(crate) use self::stations::{Station, Stations};
use super::generic_netlink::{Attributes, Family};

// From linux/nl80211.h.
const GET_WIPHY: u8 = 1;
const GET_INTERFACE: u8 = 5;
const NEW_INTERFACE: u8 = 7;
const DEL_INTERFACE: u8 = 8;
const GET_STATION: u8 = 17;
const GET_MESH_CONFIG: u8 = 28;
const GET_POWER_SAVE: u8 = 62;

const WIPHY: u16 = 1;
const IFINDEX: u16 = 3;
const IFNAME: u16 = 4;
const IFTYPE: u16 = 5;
const MNTR_FLAGS: u16 = 23;
const SUPPORTED_IFTYPES: u16 = 32;
const MESH_CONFIG: u16 = 35;
const WIPHY_FREQ: u16 = 38;
const SSID: u16 = 52;
const PS_STATE: u16 = 93;
const SOCKET_OWNER: u16 = 204;
const TXQ_STATS: u16 = 265;

const MESH_FORWARDING: u16 = 19;
const MESH_NOLEARN: u16 = 30;
const MONITOR_OTHER_BSS: u16 = 4;
const IFTYPE_MONITOR: u16 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Ibss,
    Managed,
    Monitor,
    /// 802.11s.
    MeshPoint,
    Other,
}

#[derive(Clone, Debug)]
pub(crate) struct Wireless {
    pub(crate) mode: Mode,
    pub(crate) ssid: Option<String>,
    pub(crate) frequency_mhz: Option<u32>,
    /// Whether packets wait in mac80211's queues, where no qdisc counts them.
    pub(crate) has_queues: bool,
}

/// One wireless interface.
pub(crate) struct Radio {
    nl80211: Family,
    interface: u32,
    phy: u32,
    is_brcmfmac: bool,
}

impl Radio {
    /// `None` if the interface is not wireless.
    pub(crate) fn open(interface: u32) -> Option<Self> {
        let nl80211 = Family::open("nl80211").ok()?;
        let answer = nl80211.ask(GET_INTERFACE, &naming(interface)).ok()?;
        let phy = answer.number(WIPHY)?;
        let name = answer.get(IFNAME).and_then(|name| str::from_utf8(name).ok());
        let is_brcmfmac =
            name.is_some_and(|name| has_driver(name.trim_end_matches('\0'), "brcmfmac"));
        Some(Self { nl80211, interface, phy, is_brcmfmac })
    }

    pub(crate) fn describe(&self) -> io::Result<Wireless> {
        let answer = self.ask(GET_INTERFACE)?;
        let mode = match answer.number(IFTYPE) {
            Some(1) => Mode::Ibss,
            Some(2) => Mode::Managed,
            Some(6) => Mode::Monitor,
            Some(7) => Mode::MeshPoint,
            _ => Mode::Other,
        };
        let ssid = answer.get(SSID).map(|ssid| String::from_utf8_lossy(ssid).into_owned());
        Ok(Wireless {
            mode,
            ssid,
            frequency_mhz: answer.number(WIPHY_FREQ),
            has_queues: answer.get(TXQ_STATS).is_some(),
        })
    }

    /// Asks each time whether the driver tells stations apart, since that depends on its mode.
    pub(crate) fn stations(&self) -> io::Result<Stations> {
        // The question would cost three firmware commands, and its answer is known.
        if self.is_brcmfmac && self.describe()?.mode == Mode::Ibss {
            return Ok(Stations::Unreported);
        }
        let nobody = naming(self.interface).with(MAC, &NO_STATION);
        if !stations::are_told_apart(self.nl80211.ask(GET_STATION, &nobody))? {
            return Ok(Stations::Unreported);
        }
        let entries = self.nl80211.dump(GET_STATION, &naming(self.interface))?;
        Ok(Stations::Listed(entries.iter().filter_map(Station::parse).collect()))
    }

    /// False also where the driver has no power save.
    pub(crate) fn saves_power(&self) -> bool {
        self.ask(GET_POWER_SAVE).is_ok_and(|answer| answer.number(PS_STATE) == Some(1))
    }

    /// Whether 802.11s finds paths of its own, which hides the real hops from AODV.
    pub(crate) fn routes_by_itself(&self) -> bool {
        let settings = self.ask(GET_MESH_CONFIG).ok().and_then(|answer| answer.nested(MESH_CONFIG));
        settings.is_some_and(|settings| {
            settings.array(MESH_FORWARDING) == Some([1])
                || settings.array(MESH_NOLEARN) == Some([0])
        })
    }

    /// Whether the driver has monitor mode at all.
    pub(crate) fn has_monitor_mode(&self) -> bool {
        let modes = self.ask(GET_WIPHY).ok().and_then(|answer| answer.nested(SUPPORTED_IFTYPES));
        modes.is_some_and(|modes| modes.get(IFTYPE_MONITOR).is_some())
    }

    /// Adds a monitor interface on the same radio. It is down.
    pub(crate) fn add_monitor(&self, name: &str) -> io::Result<Monitor> {
        let owner = Family::open("nl80211")?;
        // Without flags the kernel would also ask the hardware for every ACK on the channel.
        let flags = Attributes::default().with(MONITOR_OTHER_BSS, &[]);
        let request = Attributes::default()
            .with_number(WIPHY, self.phy)
            .with_name(IFNAME, name)
            .with_number(IFTYPE, IFTYPE_MONITOR.into())
            .with_nested(MNTR_FLAGS, &flags)
            .with(SOCKET_OWNER, &[]);
        let index = owner
            .ask(NEW_INTERFACE, &request)?
            .number(IFINDEX)
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok(Monitor { owner, index })
    }

    fn ask(&self, command: u8) -> io::Result<Attributes> {
        self.nl80211.ask(command, &naming(self.interface))
    }
}

/// A monitor interface of our own. The kernel ties it to the socket, so it goes even on `kill -9`.
pub(crate) struct Monitor {
    owner: Family,
    pub(crate) index: u32,
}

impl Drop for Monitor {
    /// Closing the socket would remove it too, but only some time later.
    fn drop(&mut self) {
        let _ = self.owner.ask(DEL_INTERFACE, &naming(self.index));
    }
}

fn has_driver(interface: &str, driver: &str) -> bool {
    let link = Path::new("/sys/class/net").join(interface).join("device/driver");
    fs::read_link(link).is_ok_and(|target| target.ends_with(driver))
}

fn naming(interface: u32) -> Attributes {
    Attributes::default().with_number(IFINDEX, interface)
}
