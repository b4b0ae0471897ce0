//! A node as its administrator and its applications see it.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::Result;
use netns_lab::mesh::Node;
use serde_json::Value;

use super::PATIENCE;

/// Succeeds once three pings are answered. `options` may be empty.
pub fn ping(node: &Node, target: Ipv4Addr, options: &str) -> Result<()> {
    node.run(&format!("ping -n -q -c 3 -i 0.2 -w {} {options} {target}", PATIENCE.as_secs()))
        .map(drop)
}

/// Sends two megabytes over TCP, and checks that the same bytes arrive.
pub fn tcp_transfer(from: &Node, to: &Node) -> Result<()> {
    let data: Vec<u8> = (0..500_000_u32).flat_map(u32::to_be_bytes).collect();
    let listener = to.enter(|| TcpListener::bind((to.address(), 0)))?;
    let address = listener.local_addr()?;
    let mut sender = from.enter(|| TcpStream::connect_timeout(&address, PATIENCE))?;
    sender.set_write_timeout(Some(PATIENCE))?;
    let (mut receiver, _) = listener.accept()?;
    receiver.set_read_timeout(Some(PATIENCE))?;
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || sender.write_all(data));
        receiver.read_to_end(&mut received)
    })?;
    assert!(received == data, "{} of {} bytes arrived", received.len(), data.len());
    Ok(())
}

/// The kernel's routes under the daemon's protocol number, one a line.
pub fn own_routes(node: &Node) -> String {
    node.run("ip route show proto 165").expect("ip lists routes")
}

/// The neighbor to which the kernel would send a packet, if the daemon has a route for it.
pub fn next_hop(node: &Node, destination: Ipv4Addr) -> Option<Ipv4Addr> {
    let routes: Value = serde_json::from_str(
        &node.run(&format!("ip -json route show {destination} proto 165")).ok()?,
    )
    .ok()?;
    match routes.get(0)?["gateway"].as_str() {
        Some(gateway) => gateway.parse().ok(),
        None => Some(destination),
    }
}

pub fn sysctl(node: &Node, name: &str) -> String {
    node.enter(|| fs::read_to_string(format!("/proc/sys/net/{name}")))
        .expect("the sysctl exists")
        .trim()
        .to_owned()
}

/// Routes, rules, links, addresses and sysctls, each under the name of where it was read.
pub fn kernel_state(node: &Node) -> Result<BTreeMap<String, String>> {
    // Asking for a link by name makes the kernel settle its pending carrier change.
    let _ = node.run("ip link show dev wlan0");
    let mut state = BTreeMap::new();
    for command in ["ip route show table all", "ip rule", "ip -details link", "ip address"] {
        state.insert(command.to_owned(), node.run(command)?);
    }
    state.insert("ip_forward".to_owned(), sysctl(node, "ipv4/ip_forward"));
    node.enter(|| {
        let families = ["/proc/sys/net/ipv4/conf", "/proc/sys/net/ipv6/conf"]
            .into_iter()
            .flat_map(fs::read_dir);
        for interface in families.flatten() {
            for setting in fs::read_dir(interface?.path())? {
                let path = setting?.path();
                state.insert(
                    path.display().to_string(),
                    fs::read_to_string(&path).unwrap_or_default(),
                );
            }
        }
        Ok(state)
    })
}
