//! The daemon's counters in Prometheus's text format.

use std::fmt::Write;
use std::path::Path;

use serde_json::Value;

use super::{ClientError, Request, ask};

/// A group of `stats`, the metric that it becomes, its label, and its help text.
const GROUPS: [[&str; 4]; 4] = [
    ["sent", "messages_sent", "kind", "AODV messages sent."],
    ["received", "messages_received", "kind", "AODV messages received."],
    ["dropped", "packets_dropped", "reason", "Packets that the daemon dropped."],
    ["events", "events", "event", "Events as aodvctl monitor shows them."],
];

pub(super) fn fetch(socket: &Path) -> Result<String, ClientError> {
    let status = &ask(socket, &Request::Status)?;
    let routes = &ask(socket, &Request::Routes)?;
    let neighbors = &ask(socket, &Request::Neighbors)?;
    let blacklist = &ask(socket, &Request::Blacklist)?;
    let stats = &ask(socket, &Request::Stats)?;

    let mut page = Page::default();
    let info = labels_of(status, ["version", "mode", "role", "address"]);
    page.family("info", "gauge", "What this node is.", [(info, 1.into())]);
    let overhearing = u8::from(status["overhearing"] == true);
    let valid_routes = items(routes).filter(|route| route["valid"] == true).count();
    for (name, help, value) in [
        ("uptime_seconds", "Time since the daemon started.", status["uptime_s"].clone()),
        ("overhearing", "Whether the node overhears its neighbors.", overhearing.into()),
        ("queued_packets", "Packets that wait for a route.", status["queued_packets"].clone()),
        ("routes", "Valid routes.", valid_routes.into()),
        ("neighbors", "Nodes that were lately heard directly.", items(neighbors).count().into()),
        ("blacklisted_nodes", "Nodes on the blacklist.", items(blacklist).count().into()),
    ] {
        page.family(name, "gauge", help, [(String::new(), value)]);
    }

    let states = items(&status["interface_states"]).map(|interface| {
        (labels_of(interface, ["name"]), u8::from(interface["state"] == "up").into())
    });
    page.family("interface_up", "gauge", "Whether a configured interface is in use.", states);
    let signals = items(neighbors).map(|neighbor| {
        (labels_of(neighbor, ["address", "interface"]), neighbor["signal_dbm"].clone())
    });
    page.family(
        "neighbor_signal_dbm",
        "gauge",
        "The strength of a neighbor's last frame.",
        signals,
    );

    for [group, name, label, help] in GROUPS {
        let samples =
            fields(&stats[group]).map(|(key, count)| (labels(&[(label, key)]), count.clone()));
        page.family(&format!("{name}_total"), "counter", help, samples);
    }
    let kernel = fields(&stats["kernel"]).map(|(key, count)| (format!("kernel.{key}"), count));
    for (key, count) in fields(stats).map(|(key, count)| (key.clone(), count)).chain(kernel) {
        let name = format!("{}_total", key.replace('.', "_"));
        let help = format!("The counter {key} of aodvctl stats.");
        page.family(&name, "counter", &help, [(String::new(), count.clone())]);
    }
    Ok(page.0)
}

#[derive(Default)]
struct Page(String);

impl Page {
    /// Leaves out what is not a number, and then a family that has nothing left.
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, Value)>,
    ) {
        for (index, (labels, value)) in
            samples.into_iter().filter(|(_, value)| value.is_number()).enumerate()
        {
            if index == 0 {
                let _ = writeln!(self.0, "# HELP aodvd_{name} {help}\n# TYPE aodvd_{name} {kind}");
            }
            let _ = writeln!(self.0, "aodvd_{name}{labels} {value}");
        }
    }
}

fn labels_of<const N: usize>(object: &Value, keys: [&str; N]) -> String {
    labels(&keys.map(|key| (key, object[key].as_str().unwrap_or_default())))
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let pairs: Vec<String> =
        pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect();
    format!("{{{}}}", pairs.join(","))
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_cannot_break_out_of_its_quotes() {
        assert_eq!(super::labels(&[("name", "a\"} 1\nb\\")]), r#"{name="a\"} 1\nb\\"}"#);
    }
}
