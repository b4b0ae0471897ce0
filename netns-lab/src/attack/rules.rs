//! An attacker's data plane as nftables rules, so that the kernel really does the harm.

use std::net::Ipv4Addr;

use aodvd::wire::ROUTED_PORT;

use super::{DataPlane, Fate, Messages, NOBODY, SPOILED_CHECKSUM};

/// The chance is drawn in steps of one part in this many.
const STEPS: f64 = 10_000.0;

/// The script that takes the rules away.
pub const REMOVE: &str = "delete table netdev attack\n";

/// The script for `nft -f` that puts `data` in force on `interface`, in place of any before it.
///
/// The rules come before routing, so a packet that is dropped or passed on never makes the node's
/// own daemon admit that it has no route.
pub fn script(data: &DataPlane, interface: &str, own_address: Ipv4Addr) -> String {
    let mut picked = format!("meta pkttype host ip daddr != {own_address}");
    if !data.victims.is_empty() {
        let victims = list(&data.victims);
        picked = format!(
            "{picked} ip saddr {{ {victims} }} goto pick\n{picked} ip daddr {{ {victims} }}"
        );
    }
    let spared = ((1.0 - data.chance) * STEPS).round();
    let spare = match spared {
        STEPS => "accept".into(),
        _ => format!("numgen random mod {STEPS} < {spared} accept"),
    };
    let harm = match data.fate {
        Fate::Forward => "accept".into(),
        Fate::Drop => "drop".into(),
        // The kernel mends the checksum after a write to `@ih`, the payload of TCP or UDP.
        Fate::Alter => "meta l4proto { tcp, udp } @ih,0,32 set 0xdeadbeef\n\
                        meta l4proto != { tcp, udp } @th,256,8 set 0xff"
            .into(),
        Fate::SpoilChecksum => {
            format!("udp checksum set {SPOILED_CHECKSUM}\ntcp checksum set {SPOILED_CHECKSUM}")
        }
        // Forwarding takes one more off.
        Fate::CutTtl => "ip ttl > 2 ip ttl set 2".into(),
        Fate::SendToNobody => {
            format!("ether saddr set ether daddr ether daddr set {NOBODY} fwd to \"{interface}\"")
        }
        Fate::PassTo(accomplice) => format!("fwd ip to {accomplice} device \"{interface}\""),
    };
    let conditions = conditions(data).join("\n");
    format!(
        "table netdev attack
         delete table netdev attack
         table netdev attack {{
             chain harm {{
                 {spare}
                 {harm}
             }}
             chain pick {{
                 {conditions}
             }}
             chain transit {{
                 type filter hook ingress device \"{interface}\" priority 0;
                 {picked} goto pick
             }}
         }}\n"
    )
}

/// The rules that send a victim's packet to the chain `harm`, or let it pass.
fn conditions(data: &DataPlane) -> Vec<String> {
    let mut rules = Vec::new();
    if !data.toward.is_empty() {
        rules.push(format!("ip daddr != {{ {} }} accept", list(&data.toward)));
    }
    let message = format!("udp sport {ROUTED_PORT} udp dport {ROUTED_PORT}");
    match data.messages {
        Messages::Alike => {}
        Messages::Spared => rules.push(format!("{message} accept")),
        Messages::Harmed => rules.push(format!("{message} goto harm")),
    }
    rules.extend(data.protocol.map(|only| format!("ip protocol != {} accept", only.number().0)));
    rules.extend(data.sizes.map(|[min, max]| format!("ip length != {min}-{max} accept")));
    match data.port {
        Some(port) => rules.extend(
            ["sport", "dport"]
                .map(|end| format!("meta l4proto {{ tcp, udp }} th {end} {port} goto harm")),
        ),
        None => rules.push("goto harm".into()),
    }
    rules
}

fn list(addresses: &[Ipv4Addr]) -> String {
    addresses.iter().map(Ipv4Addr::to_string).collect::<Vec<_>>().join(", ")
}
