//! What the kernel knows of a Wi-Fi interface, and monitor interfaces beside it.

use std::io;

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
const MAC: u16 = 6;
const STA_INFO: u16 = 21;
const MNTR_FLAGS: u16 = 23;
const SUPPORTED_IFTYPES: u16 = 32;
const MESH_CONFIG: u16 = 35;
const WIPHY_FREQ: u16 = 38;
const SSID: u16 = 52;
const PS_STATE: u16 = 93;
const SOCKET_OWNER: u16 = 204;

const STA_SIGNAL: u16 = 7;
const STA_TX_PACKETS: u16 = 10;
const STA_TX_FAILED: u16 = 12;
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
}

/// A peer that the radio has heard. The counters are of unicast frames, and wrap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Station {
    pub(crate) mac: [u8; 6],
    pub(crate) signal_dbm: Option<i8>,
    pub(crate) sent: u32,
    /// Never acknowledged, after all retries.
    pub(crate) failed: u32,
}

/// One wireless interface.
pub(crate) struct Radio {
    nl80211: Family,
    interface: u32,
    phy: u32,
}

impl Radio {
    /// `None` if the interface is not wireless.
    pub(crate) fn open(interface: u32) -> Option<Self> {
        let nl80211 = Family::open("nl80211").ok()?;
        let phy = nl80211.ask(GET_INTERFACE, &naming(interface)).ok()?.number(WIPHY)?;
        Some(Self { nl80211, interface, phy })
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
        Ok(Wireless { mode, ssid, frequency_mhz: answer.number(WIPHY_FREQ) })
    }

    pub(crate) fn stations(&self) -> io::Result<Vec<Station>> {
        let parse = |station: Attributes| {
            let counters = station.nested(STA_INFO)?;
            Some(Station {
                mac: station.array(MAC)?,
                signal_dbm: counters.array(STA_SIGNAL).map(i8::from_ne_bytes),
                sent: counters.number(STA_TX_PACKETS).unwrap_or(0),
                failed: counters.number(STA_TX_FAILED).unwrap_or(0),
            })
        };
        Ok(self
            .nl80211
            .dump(GET_STATION, &naming(self.interface))?
            .into_iter()
            .filter_map(parse)
            .collect())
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

fn naming(interface: u32) -> Attributes {
    Attributes::default().with_number(IFINDEX, interface)
}
