//! The battery's charge, from sysfs.

use std::fs;
use std::path::Path;

/// In percent. Mains counts as full, and so does a machine that reports no battery.
pub(crate) fn charge(supplies: &Path) -> u8 {
    let mut fullest = None;
    for supply in fs::read_dir(supplies).into_iter().flatten().flatten() {
        let read = |name| fs::read_to_string(supply.path().join(name)).unwrap_or_default();
        let charge = match read("type").trim() {
            // That of a wireless mouse, for one.
            _ if read("scope").trim() == "Device" => None,
            "Battery" | "UPS" => read("capacity").trim().parse::<u8>().ok(),
            _ => matches!(read("online").trim(), "1" | "2").then_some(100),
        };
        fullest = fullest.max(charge);
    }
    fullest.unwrap_or(100).min(100)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machines_own_battery_counts_and_only_without_mains() {
        let supplies = tempfile::tempdir().unwrap();
        let set = |supply: &str, files: &[(&str, &str)]| {
            let supply = supplies.path().join(supply);
            fs::create_dir_all(&supply).unwrap();
            files.iter().for_each(|(name, text)| fs::write(supply.join(name), text).unwrap());
            charge(supplies.path())
        };
        let mouse = [("type", "Battery\n"), ("scope", "Device\n"), ("capacity", "90\n")];
        assert_eq!(set("mouse", &mouse), 100);
        assert_eq!(set("BAT0", &[("type", "Battery\n"), ("capacity", "12\n")]), 12);
        assert_eq!(set("AC", &[("type", "Mains\n"), ("online", "0\n")]), 12);
        assert_eq!(set("AC", &[("online", "1\n")]), 100);
    }
}
