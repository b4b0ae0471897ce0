//! TCP through aodvd's routes, beside routes set by hand.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Bench;
use super::sheet::{Sheet, percent};
use crate::measure::processor_time;
use crate::mesh::{INTERFACE, Mesh};

const NODES: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);
const CHUNK: usize = 1 << 16;

pub fn run(bench: &Bench) -> Result<Sheet> {
    let span = Duration::from_secs(bench.pick(5, 1));
    let mut sheet = Sheet::new(
        format!(
            "One connection along a line of four nodes for {} s, in open mode.",
            span.as_secs()
        ),
        &["Radios", "Static routes", "aodvd", "Share", "Busiest daemon, of a core"],
    );
    for (name, rate) in [("100 Mbit/s", Some(100_000_000)), ("Unlimited", None)] {
        let baseline = transfer(&with_static_routes()?, rate, span)?;
        let (speed, busiest) =
            bench.on_stage(&format!("duration = 1\ntopology.line = {NODES}"), |stage| {
                let spent = || stage.process_ids().into_iter().map(processor_time);
                let (before, begin): (Vec<_>, _) = (spent().collect(), Instant::now());
                let speed = transfer(stage.mesh(), rate, span)?;
                let most =
                    spent().zip(before).map(|(after, before)| after.saturating_sub(before)).max();
                Ok((speed, most.map(|most| most.div_duration_f64(begin.elapsed()))))
            })?;
        let speeds = [baseline, speed].map(|speed| format!("{:.1} Mbit/s", speed / 1e6));
        sheet.row(name, speeds.into_iter().chain([Some(speed / baseline), busiest].map(percent)));
    }
    Ok(sheet)
}

fn with_static_routes() -> Result<Mesh> {
    let mesh = Mesh::builder(NODES).line().build()?;
    for node in mesh.nodes() {
        node.set_sysctl("ipv4/ip_forward", "1")?;
        for interface in ["all", INTERFACE] {
            node.set_sysctl(&format!("ipv4/conf/{interface}/send_redirects"), "0")?;
        }
        let here = node.index();
        for far in (0..NODES).filter(|far| far.abs_diff(here) > 1) {
            let next_hop = mesh.address(if far > here { here + 1 } else { here - 1 });
            node.run(&format!("ip route add {} via {next_hop}", mesh.address(far)))?;
        }
    }
    Ok(mesh)
}

/// Bits a second that the last node receives from the first.
fn transfer(mesh: &Mesh, rate: Option<u64>, span: Duration) -> Result<f64> {
    if let Some(rate) = rate {
        mesh.nodes().iter().try_for_each(|node| node.set_rate(rate))?;
    }
    let listener = mesh.node(NODES - 1).enter(|| TcpListener::bind((Ipv4Addr::UNSPECIFIED, 0)))?;
    let target = SocketAddr::from((mesh.address(NODES - 1), listener.local_addr()?.port()));
    let sender = mesh.node(0).enter(|| TcpStream::connect_timeout(&target, PATIENCE));
    let mut sender = sender.context("cannot connect across the mesh")?;
    let (mut receiver, _) = listener.accept()?;
    sender.set_write_timeout(Some(PATIENCE))?;
    receiver.set_read_timeout(Some(PATIENCE))?;

    let begin = Instant::now();
    thread::scope(|scope| {
        scope.spawn(
            move || while begin.elapsed() < span && sender.write_all(&[0; CHUNK]).is_ok() {},
        );
        let (mut bytes, mut buffer) = (0, vec![0; CHUNK]);
        loop {
            match receiver.read(&mut buffer).context("the connection stalled")? {
                0 => return Ok(8.0 * bytes as f64 / begin.elapsed().as_secs_f64()),
                length => bytes += length,
            }
        }
    })
}
