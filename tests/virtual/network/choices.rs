//! The environment variables that narrow a sweep.

use aodvd::node::Settings;

use super::{Hardware, defenses, keyed, undefended};

pub fn chosen(variable: &str, default: &str) -> Vec<String> {
    std::env::var(variable).unwrap_or(default.into()).split(',').map(String::from).collect()
}

/// The chosen ones of the values that a variable has names for.
pub fn pick<T: Copy>(
    variable: &str,
    default: &str,
    values: &[(&'static str, T)],
) -> Vec<(&'static str, T)> {
    let find = |word: &String| {
        let found = values.iter().find(|(name, _)| name == word);
        *found.unwrap_or_else(|| panic!("{variable} has no value {word:?}"))
    };
    chosen(variable, default).iter().map(find).collect()
}

/// Each named choice of the nodes' hardware and settings.
pub fn variants(usual_hardware: &str) -> Vec<(String, &'static [Hardware], Settings)> {
    use Hardware::{Pi, Usb};
    let radios: [(_, &[_]); 3] = [("pi", &[Pi]), ("usb", &[Usb]), ("mixed", &[Pi, Usb])];
    let mut variants = Vec::new();
    for (radio, hardware) in pick("AODV_HARDWARE", usual_hardware, &radios) {
        for (mode, is_keyed) in pick("AODV_MODE", "open,keyed", &[("open", false), ("keyed", true)])
        {
            for enabled in chosen("AODV_DEFENSES", "on") {
                let settings = match enabled.as_str() {
                    "on" => Settings::default(),
                    "off" => undefended(),
                    names => defenses(&format!("enabled = {:?}", Vec::from_iter(names.split('+')))),
                };
                let settings = if is_keyed { keyed(settings) } else { settings };
                variants.push((format!("{radio:3} {mode:5} {enabled}"), hardware, settings));
            }
        }
    }
    variants
}
