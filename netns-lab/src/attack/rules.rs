//! An attacker's data plane as nftables rules, so that the kernel really does the harm.

use std::net::Ipv4Addr;

use super::{DataPlane, Fate, NOBODY};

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
        let victims: Vec<_> = data.victims.iter().map(Ipv4Addr::to_string).collect();
        let victims = victims.join(", ");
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
        // UDP lets a checksum be left out, so the receiver's kernel notices nothing.
        Fate::Alter => "meta l4proto udp @th,64,32 set 0xdeadbeef udp checksum set 0 accept\n\
                        @th,256,8 set 0xff"
            .into(),
        Fate::SendToNobody => {
            format!("ether saddr set ether daddr ether daddr set {NOBODY} fwd to \"{interface}\"")
        }
        Fate::PassTo(accomplice) => format!("fwd ip to {accomplice} device \"{interface}\""),
    };
    format!(
        "table netdev attack
         delete table netdev attack
         table netdev attack {{
             chain pick {{
                 {spare}
                 {harm}
             }}
             chain transit {{
                 type filter hook ingress device \"{interface}\" priority 0;
                 {picked} goto pick
             }}
         }}\n"
    )
}
