//! Tells each node where it is, as gpsd would: JSON lines on 127.0.0.1:2947.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::SystemTime;

use anyhow::Result;
use serde_json::{Value, json};

use crate::mesh::Namespace;
use crate::world::Track;

const PORT: u16 = 2947;
const DEVICE: &str = "/dev/lab";
const MOST_CLIENTS: usize = 8;
const LONGEST_COMMAND: usize = 512;

/// The field's corner is at 45° north on the prime meridian, where WGS 84 has these scales.
const LATITUDE: f64 = 45.0;
const METRES_PER_DEGREE: [f64; 2] = [78_846.8, 111_131.8];

/// One node's gpsd. It never blocks, and works only inside [`Self::serve`].
pub struct Gpsd {
    listener: TcpListener,
    clients: Vec<Client>,
}

struct Client {
    stream: TcpStream,
    input: Vec<u8>,
    /// When the next report is due, if the client watches.
    next_report: Option<f64>,
}

impl Gpsd {
    pub fn listen(node: &Namespace) -> Result<Self> {
        let listener = node.enter(|| TcpListener::bind((Ipv4Addr::LOCALHOST, PORT)))?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, clients: Vec::new() })
    }

    /// Answers what is pending. `time` is the place on `track`, and `clock` a steady count of
    /// seconds that runs even while the nodes wait at their start.
    pub fn serve(&mut self, track: &Track, time: f64, clock: f64) {
        while let Ok((stream, _)) = self.listener.accept() {
            let mut client = Client { stream, input: Vec::new(), next_report: None };
            let version = json!({
                "class": "VERSION", "release": "netns-lab", "rev": env!("CARGO_PKG_VERSION"),
                "proto_major": 3, "proto_minor": 14,
            });
            if self.clients.len() < MOST_CLIENTS
                && client.stream.set_nonblocking(true).is_ok()
                && client.send(&version).is_some()
            {
                self.clients.push(client);
            }
        }
        self.clients.retain_mut(|client| client.serve(|| fix(track, time), clock).is_some());
    }
}

impl Client {
    /// `None` when the client is gone, or does not keep up.
    fn serve(&mut self, fix: impl Fn() -> Value, clock: f64) -> Option<()> {
        let mut buffer = [0; LONGEST_COMMAND];
        match self.stream.read(&mut buffer) {
            Ok(length @ 1..) => self.input.extend(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // A client that has only finished talking may still be listening.
            Ok(0) if self.next_report.is_some() => {}
            _ => return None,
        }
        while let Some(end) = self.input.iter().position(|byte| b";\n}".contains(byte)) {
            let command: Vec<_> = self.input.drain(..=end).collect();
            let command = String::from_utf8_lossy(&command).replace(char::is_whitespace, "");
            if command.starts_with("?WATCH") {
                let enable = !command.contains("\"enable\":false");
                self.next_report = enable.then_some(clock);
                let device = json!({"class": "DEVICE", "path": DEVICE});
                self.send(&json!({"class": "DEVICES", "devices": [device]}))?;
                self.send(&json!({"class": "WATCH", "enable": enable, "json": enable}))?;
            } else if command.starts_with("?POLL") {
                self.send(&json!({"class": "POLL", "active": 1, "tpv": [fix()], "sky": []}))?;
            }
        }
        if self.next_report.is_some_and(|due| due <= clock) {
            self.next_report = Some(clock + 1.0);
            self.send(&fix())?;
        }
        (self.input.len() <= LONGEST_COMMAND).then_some(())
    }

    fn send(&mut self, report: &Value) -> Option<()> {
        self.stream.write_all(format!("{report}\r\n").as_bytes()).ok()
    }
}

fn fix(track: &Track, time: f64) -> Value {
    let ([east, north], [eastward, northward]) = (track.at(time), track.velocity(time));
    json!({
        "class": "TPV",
        "device": DEVICE,
        "mode": 2,
        "time": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
        "lat": LATITUDE + north / METRES_PER_DEGREE[1],
        "lon": east / METRES_PER_DEGREE[0],
        "speed": eastward.hypot(northward),
        "track": eastward.atan2(northward).to_degrees().rem_euclid(360.0),
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::mesh::{Mesh, available, wait_for};

    #[test]
    fn a_watcher_is_told_position_and_speed() -> Result<()> {
        if !available() {
            return Ok(());
        }
        let mesh = Mesh::builder(1).build()?;
        let mut gpsd = Gpsd::listen(mesh.node(0))?;
        let mut track = Track::still([0.0, 0.0]);
        track.head_for(0.0, [0.0, 2000.0], 10.0);

        let mut client = mesh.node(0).enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, PORT)))?;
        client.write_all(b"?WATCH={\"enable\":true,\"json\":true};\n")?;
        client.set_nonblocking(true)?;
        let mut heard = String::new();
        let report = wait_for(Duration::from_secs(10), || {
            gpsd.serve(&track, 111.1318, 0.0);
            let _ = client.read_to_string(&mut heard);
            let mut reports = heard.lines().filter_map(|line| serde_json::from_str(line).ok());
            reports.find(|report: &Value| report["class"] == "TPV")
        });
        let report = report.expect("a position");
        assert!((report["lat"].as_f64().unwrap() - 45.01).abs() < 1e-9);
        assert_eq!((&report["speed"], &report["track"]), (&json!(10.0), &json!(0.0)));
        Ok(())
    }
}
