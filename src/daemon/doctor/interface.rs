//! The doctor's checks of each mesh interface and its radio.

use std::collections::{BTreeMap, BTreeSet};

use super::Checks;
use crate::config::{Config, MonitorChoice};
use crate::control::InterfaceState;
use crate::daemon::desired::DesiredState;
use crate::daemon::radios::find_monitor;
use crate::linux::netlink::Snapshot;
use crate::linux::nl80211::{Mode, Radio, Stations};

/// What only a running daemon knows.
pub(super) struct Live {
    /// By interface index. An error says why it is blind.
    pub(super) hearing: BTreeMap<u32, Result<(), String>>,
    pub(super) has_overheard: bool,
    /// The interfaces on which a neighbor was lately heard.
    pub(super) with_neighbors: BTreeSet<String>,
}

pub(super) fn examine(
    checks: &mut Checks,
    desired: &DesiredState,
    config: &Config,
    kernel: &Snapshot,
    live: Option<&Live>,
) {
    for interface in &desired.interfaces {
        let name = &interface.name;
        let address = interface.address.map(|address| address.to_string()).unwrap_or_default();
        checks.require(
            "interface",
            interface.trouble(desired.prefix).map_or(Ok(()), Err),
            format_args!("{name} is up with {address}"),
        );
        let Some(link) =
            interface.link.as_ref().filter(|_| interface.state != InterfaceState::Managed)
        else {
            continue;
        };
        let Some(radio) = Radio::open(link.index) else {
            checks.pass(
                "overhearing",
                format_args!("{name} is not wireless, and overhears whatever its medium shows it"),
            );
            continue;
        };
        let has_neighbor = live.is_some_and(|live| live.with_neighbors.contains(name));
        check_cell(checks, name, &radio, has_neighbor);
        let saving = format!(
            "{name} saves power, which delays frames by up to 2 s; run `iw dev {name} set power_save off`"
        );
        checks.require(
            "power_save",
            if radio.saves_power() { Err(saving) } else { Ok(()) },
            format_args!("off on {name}"),
        );

        let hearing = match (live.and_then(|live| live.hearing.get(&link.index)), config.monitor_for(name)) {
            (Some(hearing), _) => hearing.clone(),
            (None, MonitorChoice::Off) => Err("`monitors` turns its monitor off".into()),
            (None, MonitorChoice::Named(monitor)) => find_monitor(&monitor, &kernel.links).map(drop),
            (None, MonitorChoice::Auto) if radio.has_monitor_mode() => Ok(()),
            (None, MonitorChoice::Auto) => Err("its driver has no monitor mode; use a radio that has, or rely on the other defenses".into()),
        };
        let state = match live.map(|live| live.has_overheard) {
            None => "can have a monitor",
            Some(true) => "overhears its neighbors",
            Some(false) => "has a monitor, and has not lately overheard any traffic",
        };
        match hearing {
            Ok(()) => checks.pass("overhearing", format!("{name} {state}")),
            Err(why) => checks.warn("overhearing", format!("{name} is blind: {why}")),
        }
    }
}

fn check_cell(checks: &mut Checks, name: &str, radio: &Radio, has_neighbor: bool) {
    let Ok(wireless) = radio.describe() else { return };
    match wireless.mode {
        Mode::Ibss => checks.pass("mode", format_args!("{name} is in IBSS mode")),
        Mode::MeshPoint if radio.routes_by_itself() => {
            let remedy = format!("run `iw dev {name} set mesh_param mesh_fwding=0 mesh_nolearn=1`");
            checks.fail(
                "mode",
                format!("802.11s finds its own paths on {name}, which hides the hops; {remedy}"),
            );
        }
        Mode::MeshPoint => checks.pass("mode", format_args!("{name} is an 802.11s mesh point")),
        _ => checks.warn(
            "mode",
            format!("{name} is neither in IBSS nor in mesh mode; start aodvd-cell.service"),
        ),
    }
    let Some(frequency) = wireless.frequency_mhz else {
        return checks.fail(
            "cell",
            format!("{name} has joined no cell; run `systemctl restart aodvd-cell`"),
        );
    };
    let ssid = wireless.ssid.map(|ssid| format!(" in {ssid:?}")).unwrap_or_default();
    let cell = format!("{name} is{ssid} on {frequency} MHz");
    match radio.stations() {
        Ok(stations) => check_stations(checks, &cell, &stations, has_neighbor),
        Err(_) => checks.pass("cell", cell),
    }
}

fn check_stations(checks: &mut Checks, cell: &str, stations: &Stations, has_neighbor: bool) {
    match stations {
        Stations::Listed(list) if !list.is_empty() => {
            checks.pass("cell", format_args!("{cell}, with {} station(s) in range", list.len()))
        }
        Stations::Listed(_) if !has_neighbor => {
            let remedy =
                "give all nodes the same SSID, frequency and BSSID, and bring one into range";
            checks.warn("cell", format!("{cell} and hears no station; {remedy}"))
        }
        _ => checks.pass("cell", format_args!("{cell}, and its driver does not list stations")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Outcome;

    #[test]
    fn an_empty_list_of_stations_is_a_fault_only_where_it_can_be_believed() {
        let warns = |stations, has_neighbor| {
            let mut checks = Checks::default();
            check_stations(&mut checks, "wlan0 is on 2412 MHz", &stations, has_neighbor);
            checks.0[0].outcome != Outcome::Ok
        };
        assert!(warns(Stations::Listed(vec![]), false));
        assert!(!warns(Stations::Listed(vec![]), true));
        assert!(!warns(Stations::Unreported, false));
    }
}
