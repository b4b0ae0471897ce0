//! The task that follows gpsd and the battery.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use serde::Deserialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::warn;

use crate::config::sensors::{self, FASTEST_M_S};
use crate::defense::Readings;
use crate::linux::power;
use crate::wire::Position;

const POWER_INTERVAL: Duration = Duration::from_secs(2);
const RECONNECT_AFTER: Duration = Duration::from_secs(2);
/// A receiver reports every second. After this long its last fix is no longer believed.
const SILENCE: Duration = Duration::from_secs(10);
const LONGEST_LINE: u64 = 64 * 1024;

/// Dropping it ends the task.
pub(super) struct Sensors {
    readings: watch::Receiver<Readings>,
    task: JoinHandle<()>,
}

impl Sensors {
    pub(super) fn start(config: sensors::Sensors) -> Self {
        let power = power::charge(&config.power_supplies);
        let (sender, mut readings) =
            watch::channel(Readings { position: config.position(), speed: config.speed, power });
        readings.mark_changed();
        let task = tokio::spawn(async move {
            tokio::join!(follow_power(&config, &sender), follow_gpsd(&config, &sender));
        });
        Self { readings, task }
    }

    /// The first readings, and then each change. `None` if the task has died.
    pub(super) async fn next(&mut self) -> Option<Readings> {
        self.readings.changed().await.ok()?;
        Some(*self.readings.borrow())
    }
}

impl Drop for Sensors {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn update(sender: &watch::Sender<Readings>, change: impl FnOnce(&mut Readings)) {
    sender.send_if_modified(|readings| {
        let before = *readings;
        change(readings);
        *readings != before
    });
}

async fn follow_power(config: &sensors::Sensors, sender: &watch::Sender<Readings>) {
    loop {
        sleep(POWER_INTERVAL).await;
        // A fuel gauge on a slow bus can take longer to answer than routing may stall.
        let supplies = config.power_supplies.clone();
        if std::fs::read_dir(&supplies).is_ok_and(|mut entries| entries.next().is_some())
            && let Ok(power) = tokio::task::spawn_blocking(move || power::charge(&supplies)).await
        {
            update(sender, |readings| readings.power = power);
        }
    }
}

async fn follow_gpsd(config: &sensors::Sensors, sender: &watch::Sender<Readings>) {
    let Some(address) = config.gpsd else { return };
    let report = |fix: Fix| {
        update(sender, |readings| {
            readings.position = fix.position().or(config.position());
            readings.speed = fix.speed().or(config.speed);
        });
    };
    let mut has_warned = false;
    loop {
        let Err(error) = watch_gpsd(address, |fix| {
            has_warned = false;
            report(fix);
        })
        .await;
        report(Fix::default());
        if !std::mem::replace(&mut has_warned, true) {
            warn!(
                "no position from gpsd at {address}: {error}; check gpsd and its receiver, or \
                 remove `gpsd` from [sensors]"
            );
        }
        sleep(RECONNECT_AFTER).await;
    }
}

async fn watch_gpsd(address: SocketAddr, mut report: impl FnMut(Fix)) -> io::Result<Infallible> {
    let mut stream = BufReader::new(timeout(SILENCE, TcpStream::connect(address)).await??);
    stream.write_all(b"?WATCH={\"enable\":true,\"json\":true};\n").await?;
    let mut deadline = Instant::now() + SILENCE;
    loop {
        let mut line = Vec::new();
        let mut limited = (&mut stream).take(LONGEST_LINE);
        let read = timeout_at(deadline, limited.read_until(b'\n', &mut line)).await;
        read.map_err(|_| io::Error::other("it reports none"))??;
        if !line.ends_with(b"\n") {
            return Err(io::Error::other("its output broke off"));
        }
        if let Some(fix) = Fix::parse(&line) {
            deadline = Instant::now() + SILENCE;
            report(fix);
        }
    }
}

/// What we use of gpsd's TPV report.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Fix {
    class: String,
    /// 2 and 3 are fixes in as many dimensions.
    mode: u8,
    lat: Option<f64>,
    lon: Option<f64>,
    speed: Option<f64>,
}

impl Fix {
    fn parse(line: &[u8]) -> Option<Self> {
        serde_json::from_slice(line).ok().filter(|fix: &Self| fix.class == "TPV")
    }

    fn position(&self) -> Option<Position> {
        Position::from_degrees(self.lat?, self.lon?).filter(|_| self.mode >= 2)
    }

    fn speed(&self) -> Option<f64> {
        self.speed.filter(|speed| self.mode >= 2 && (0.0..=FASTEST_M_S).contains(speed))
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_fix_replaces_the_fixed_values_until_gpsd_goes_away() {
        let gpsd = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let table = format!("gpsd = '{}'\nspeed = 1", gpsd.local_addr().unwrap());
        let mut sensors = Sensors::start(toml::from_str(&table).unwrap());
        assert_eq!(sensors.next().await.unwrap().speed, Some(1.0));

        let (mut stream, _) = gpsd.accept().await.unwrap();
        let lines = concat!(
            "{\"class\":\"VERSION\"}\r\nnot JSON\n",
            "{\"class\":\"TPV\",\"mode\":1,\"lat\":1,\"lon\":1,\"speed\":3}\r\n",
            "{\"class\":\"TPV\",\"mode\":3,\"lat\":45.5,\"lon\":-7.25,\"speed\":12.5}\r\n",
        );
        stream.write_all(lines.as_bytes()).await.unwrap();
        let Readings { position, speed, .. } = sensors.next().await.unwrap();
        assert_eq!((position, speed), (Position::from_degrees(45.5, -7.25), Some(12.5)));

        drop(stream);
        let Readings { position, speed, .. } = sensors.next().await.unwrap();
        assert_eq!((position, speed), (None, Some(1.0)));
    }
}
