//! A relay that a neighbor floods with junk and bogus requests.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aodvd::wire::frame::Mac;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::Bench;
use super::sheet::{Sheet, megabytes, percent};
use crate::attack::junk;
use crate::flow::Flow;
use crate::measure::resident_kb;
use crate::mesh::{INTERFACE, Mesh, packet_socket};
use crate::stage::Stage;

const RELAY: usize = 1;
const FLOODER: usize = 3;
const BURST: u32 = 50;
const BURST_SPACING: Duration = Duration::from_millis(5);

pub fn run(bench: &Bench) -> Result<Sheet> {
    let count = bench.pick(100_000, 10_000);
    let mut sheet = Sheet::new(
        format!(
            "A neighbor sends a relay {count} packets, 10,000 a second, from made-up addresses: half \
             bogus requests, half junk. One flow of 50 packets a second crosses the relay \
             throughout, and another seeks its route right after."
        ),
        &["Mode", "Datagrams read", "Delivery during", "Delivery after", "Memory before", "Growth"],
    );
    for mode in ["open", "keyed"] {
        let scenario = format!(
            "duration = 1\nwarm_up = 2\nvariants = [\"{mode}-defended\"]\n\
             topology.links = [[1, 2], [2, 3], [4, 2], [5, 2]]"
        );
        sheet.row(mode, bench.on_stage(&scenario, |stage| measure(stage, count))?);
    }
    Ok(sheet)
}

fn measure(stage: &Stage, count: u32) -> Result<[String; 5]> {
    let (mesh, relay) = (stage.mesh(), stage.process_ids()[RELAY]);
    Flow::new(0, 2).count(25).run(mesh)?;
    let (memory, read) = (resident_kb(relay), datagrams_read(mesh)?);

    let flow = Flow::new(0, 2).count(usize::MAX).start(mesh)?;
    flood(mesh, count)?;
    let during = flow.stop();
    let read = datagrams_read(mesh)? - read;
    let after = Flow::new(0, 4).count(100).run(mesh)?;
    Ok([
        read.to_string(),
        percent(Some(during.delivery())),
        percent(Some(after.delivery())),
        megabytes(memory),
        megabytes(resident_kb(relay).saturating_sub(memory)),
    ])
}

fn flood(mesh: &Mesh, count: u32) -> Result<()> {
    let socket = mesh.node(FLOODER).enter(|| packet_socket(INTERFACE))?;
    let unused: Vec<_> = mesh.prefix().hosts().skip(mesh.nodes().len()).collect();
    let [own, relay] = [FLOODER, RELAY].map(|node| Mac(mesh.air().mac(node)));
    let (mut random, begin) = (StdRng::seed_from_u64(1), Instant::now());
    for burst in 0..count / BURST {
        thread::sleep((BURST_SPACING * burst).saturating_sub(begin.elapsed()));
        for _ in 0..BURST {
            socket.send(&junk::frame(&mut random, own, (relay, mesh.address(RELAY)), &unused))?;
        }
    }
    Ok(())
}

/// What the relay's kernel dropped for want of buffer has tested nothing, so it is not counted.
fn datagrams_read(mesh: &Mesh) -> Result<u64> {
    let counters = mesh.node(RELAY).run("cat /proc/net/snmp")?;
    let mut udp = counters.lines().filter_map(|line| line.strip_prefix("Udp: "));
    udp.find_map(|line| line.split(' ').next()?.parse().ok()).context("the kernel counts no UDP")
}
