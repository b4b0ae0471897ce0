//! The daemon's answers, worded for people.

use std::fmt::Display;

use serde_json::{Value, from_value};

use super::table::{columns, printable, table};
use super::{
    Check, ClientError, Discovery, Event, Explanation, InterfaceStatus, Neighbor, Outcome,
    Reloaded, Request, Status,
};
use crate::node::report::{BlacklistEntry, Finding, Record, Route};

pub(super) fn answer(request: &Request, value: Value) -> Result<String, ClientError> {
    Ok(match request {
        Request::Status => status(from_value(value)?),
        Request::Routes => routes(from_value(value)?),
        Request::Neighbors => neighbors(from_value(value)?),
        Request::Blacklist | Request::BlacklistAdd { .. } | Request::BlacklistRemove { .. } => {
            blacklist(from_value(value)?)
        }
        Request::Backbone => super::backbone::show(&from_value(value)?),
        Request::Suspects => suspects(from_value(value)?),
        Request::Why { .. } => why(from_value(value)?),
        Request::Stats => columns(counters("", &value)),
        Request::Discover { .. } => discovery(from_value(value)?),
        Request::Monitor if value["event"] == "missed" => {
            format!("missed {} events by reading too slowly\n", value["count"])
        }
        Request::Monitor => event(from_value(value)?),
        Request::Revoke { .. } => format!(
            "the revocation of key {} is spreading\n",
            value["key"].as_str().unwrap_or_default()
        ),
        Request::Doctor => checks(from_value(value)?),
        Request::Reload => reloaded(from_value(value)?),
    })
}

fn status(Status { version, node, interface_states, gateway }: Status) -> String {
    let address = match (node.address, node.prefix) {
        (Some(address), Some(prefix)) => format!("{address} in {prefix}"),
        _ => "none yet".into(),
    };
    let mut rows = vec![("address", address)];
    for interface in interface_states {
        let InterfaceStatus { name, address, mtu, problem, .. } = interface;
        let up = || format!("{name} is up: {}, MTU {}", or_dash(address), or_dash(mtu));
        rows.push(("interface", problem.unwrap_or_else(up)));
    }
    if node.reboot_wait_s > 0.0 {
        let wait = span(node.reboot_wait_s);
        let text = format!("{wait} more before it routes, in case neighbors remember its last run");
        rows.push(("waiting", text));
    }
    let mode = match (node.key, node.accepts_open) {
        (Some(key), true) => format!("keyed as {key}, but accepting open messages"),
        (Some(key), false) => format!("keyed as {key}, {} key(s) revoked", node.revoked_keys.len()),
        (None, _) => node.mode,
    };
    let defenses = node
        .defenses
        .iter()
        .filter_map(|name| Some(serde_json::to_value(name).ok()?.as_str()?.to_owned()));
    rows.extend([
        ("mode", mode),
        ("role", node.role),
        ("gateway", gateway.explanation().into()),
        ("defenses", list(defenses)),
        ("overhearing", if node.overhearing { "yes" } else { "no" }.into()),
        ("sequence", node.sequence.to_string()),
        ("queued packets", node.queued_packets.to_string()),
        ("uptime", span(node.uptime_s)),
        ("version", version),
    ]);
    columns(rows.into_iter().map(|(name, value)| [name.into(), value]))
}

fn routes(routes: Vec<Route>) -> String {
    let has_next_hop = |route: &Route| !route.next_hop.is_unspecified();
    let destination = |route: &Route| match route.prefix_length {
        32 => route.destination.to_string(),
        length => format!("{}/{length}", route.destination),
    };
    table(
        &routes,
        [
            ("DESTINATION", &destination),
            ("NEXT HOP", &|route| or_dash(has_next_hop(route).then_some(route.next_hop))),
            ("INTERFACE", &|route| or_dash(route.interface.as_ref())),
            ("HOPS", &|route| or_dash(has_next_hop(route).then_some(route.hops))),
            ("COST", &|route| two_decimals(route.cost)),
            ("SEQUENCE", &|route| or_dash(route.sequence_known.then_some(route.sequence))),
            ("STATE", &|route| if route.valid { "valid" } else { "invalid" }.into()),
            ("EXPIRES", &|route| span(route.expires_in_s)),
            ("PRECURSORS", &|route| list(&route.precursors)),
        ],
    )
}

fn neighbors(neighbors: Vec<Neighbor>) -> String {
    table(
        &neighbors,
        [
            ("ADDRESS", &|row| row.node.address.to_string()),
            ("INTERFACE", &|row| or_dash(row.node.interface.as_ref())),
            ("MAC", &|row| or_dash(row.node.mac.as_ref())),
            ("LINK", &|row| row.node.link.clone()),
            ("COST", &|row| two_decimals(row.node.cost)),
            ("SIGNAL", &|row| or_dash(row.signal_dbm.map(|signal| format!("{signal} dBm")))),
            ("HEARD", &|row| format!("{} ago", span(row.node.last_heard_s))),
            ("FORWARDED", &|row| row.node.forwarded.to_string()),
            ("OVERHEARD", &|row| row.node.overheard.to_string()),
            ("DROPCOUNT", &|row| row.node.dropcount.to_string()),
            ("MTV", &|row| two_decimals(row.node.mtv)),
        ],
    )
}

fn blacklist(entries: Vec<BlacklistEntry>) -> String {
    table(
        &entries,
        [
            ("ADDRESS", &|entry| entry.address.to_string()),
            ("DETECTOR", &|entry| entry.detector.clone()),
            ("EXPIRES", &|entry| span(entry.expires_in_s as f64)),
            ("REASON", &|entry| entry.reason.clone()),
        ],
    )
}

fn suspects(records: Vec<Record>) -> String {
    let latest = |record: &Record| {
        let latest = record.findings.iter().min_by(|a, b| a.age_s.total_cmp(&b.age_s));
        or_dash(latest.map(|finding| format!("{}: {}", finding.detector, finding.reason)))
    };
    table(
        &records,
        [
            ("SUSPECT", &subject),
            ("STANDING", &|record| record.standing.clone()),
            ("FINDINGS", &|record| record.findings.len().to_string()),
            ("LATEST", &latest),
        ],
    )
}

fn why(explanation: Explanation) -> String {
    let address = explanation.address;
    let verdict = match &explanation.blacklist {
        Some(BlacklistEntry { detector, reason, expires_in_s, .. }) => {
            let left = span(*expires_in_s as f64);
            format!("{address} is blacklisted by {detector} for another {left}: {reason}")
        }
        None if explanation.has_record() => format!("{address} is {}.", explanation.standing),
        None => format!("Nothing is held against {address}."),
    };
    let mut text = printable(&verdict) + "\n" + &findings(explanation.findings);
    for link in explanation.links {
        text += &format!("The link {} is {}.\n", subject(&link), printable(&link.standing));
        text += &findings(link.findings);
    }
    text
}

fn findings(findings: Vec<Finding>) -> String {
    columns(findings.into_iter().map(|Finding { detector, weight, reason, times, age_s }| {
        let reason = if times > 1 { format!("{reason} ({times} times)") } else { reason };
        [String::new(), format!("{} ago", span(age_s)), weight, detector, reason]
    }))
}

/// Every counter under its dotted name, also those of a newer daemon.
fn counters(name: &str, value: &Value) -> Vec<[String; 2]> {
    match value.as_object() {
        Some(group) => group
            .iter()
            .flat_map(|(key, value)| {
                counters(format!("{name}.{key}").trim_start_matches('.'), value)
            })
            .collect(),
        None => vec![[name.into(), value.to_string()]],
    }
}

fn discovery(Discovery { destination, next_hop, hops }: Discovery) -> String {
    match hops {
        1 => format!("{destination} is 1 hop away\n"),
        _ => format!("{destination} is {hops} hops away, via {}\n", or_dash(next_hop)),
    }
}

fn event(Event { uptime_s, activity }: Event) -> String {
    let detector = activity.detector.map(|detector| format!("{detector}: ")).unwrap_or_default();
    let line = format!(
        "{uptime_s:10.3}  {:16}  {:15}  {detector}{}",
        activity.event, activity.address, activity.detail
    );
    printable(line.trim_end()) + "\n"
}

fn checks(checks: Vec<Check>) -> String {
    columns(checks.into_iter().flat_map(|Check { check, outcome, detail, remedy }| {
        let outcome = match outcome {
            Outcome::Ok => "ok",
            Outcome::Warning => "warning",
            Outcome::Failure => "FAILURE",
        };
        let remedy = remedy.map(|remedy| [String::new(), String::new(), format!("-> {remedy}")]);
        std::iter::once([outcome.into(), check, detail]).chain(remedy)
    }))
}

fn reloaded(Reloaded { needs_restart }: Reloaded) -> String {
    if needs_restart.is_empty() {
        return "Reloaded.\n".into();
    }
    format!("Reloaded, except for {}; restart aodvd to change that.\n", list(needs_restart))
}

fn subject(record: &Record) -> String {
    match record.link_to {
        Some(other) => format!("{} <-> {other}", record.address),
        None => record.address.to_string(),
    }
}

/// The two largest units, which is as exact as anyone reads.
fn span(seconds: f64) -> String {
    match seconds as u64 {
        0..60 => format!("{seconds:.1}s"),
        whole @ 60..3600 => format!("{}m{:02}s", whole / 60, whole % 60),
        whole @ 3600..86_400 => format!("{}h{:02}m", whole / 3600, whole / 60 % 60),
        whole => format!("{}d{:02}h", whole / 86_400, whole / 3600 % 24),
    }
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    or_dash((!items.is_empty()).then(|| items.join(", ")))
}

fn two_decimals(value: Option<f64>) -> String {
    or_dash(value.map(|value| format!("{value:.2}")))
}

fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn why_gives_each_finding_with_its_age_and_weight() {
        let explanation = json!({
            "address": "10.77.0.9",
            "standing": "blacklisted",
            "blacklist": {
                "address": "10.77.0.9", "detector": "bait", "reason": "forged", "expires_in_s": 598,
            },
            "findings": [
                { "detector": "peak", "weight": "suspicion", "reason": "30 above PEAK",
                  "times": 2, "age_s": 75.0 },
                { "detector": "bait", "weight": "evidence", "reason": "answered bait",
                  "times": 1, "age_s": 1.2 },
            ],
            "links": [],
        });

        let text = answer(&Request::Why { address: [10, 77, 0, 9].into() }, explanation).unwrap();

        let expected = [
            "10.77.0.9 is blacklisted by bait for another 9m58s: forged",
            "  1m15s ago  suspicion  peak  30 above PEAK (2 times)",
            "  1.2s ago   evidence   bait  answered bait",
        ];
        assert_eq!(text.lines().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn spans_show_their_two_largest_units() {
        assert_eq!(
            [0.04, 59.0, 600.0, 3660.0, 90_000.0].map(span),
            ["0.0s", "59.0s", "10m00s", "1h01m", "1d01h"]
        );
    }
}
