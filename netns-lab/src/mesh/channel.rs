//! The lab's side of `radio/channel.cc`, which carries the nodes' frames over ns-3's 802.11.

use std::fmt::Write as _;
use std::io::{self, BufReader, PipeReader, PipeWriter, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::capture::Shared;
use super::pinned::Pinned;
use super::{Capture, Frame, Mesh, Process, Timebase};

/// The channel's step in simulated time.
const TICK: Duration = Duration::from_millis(1);

/// A frame that is held up for less could as well have waited behind a few others.
const HARMLESS_LAG: Duration = Duration::from_millis(50);

/// How one node's frames reach another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strength {
    pub mean_dbm: f32,
    /// The chance that a frame does not arrive at all.
    pub loss: f32,
}

/// How far the channel fell behind the wall clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lag {
    pub longest: Duration,
    /// For how long it was behind by enough to do harm.
    pub behind: Duration,
}

pub struct Channel {
    process: Process,
    strengths: PipeWriter,
    heard: Arc<Mutex<Heard>>,
    timebase: Timebase,
    _pinned: Option<Pinned>,
}

#[derive(Default)]
struct Heard {
    capture: Weak<Shared>,
    lag: Lag,
}

impl Channel {
    /// Runs `program` on an unbridged mesh, in which each of `monitors` first gets a `mon0`. Nobody
    /// hears anybody until [`Self::set_strengths`]. If `options` ask for lock-step, the calling
    /// thread must say so, and shares the channel's core from now on.
    pub fn start(
        mesh: &Mesh,
        monitors: &[usize],
        program: &Path,
        options: &[String],
        is_lock_step: bool,
    ) -> Result<Self> {
        let namespace = mesh.air().namespace();
        let mut script = String::new();
        for &node in monitors {
            // It needs room for the radiotap and 802.11 headers. The daemon sets it up.
            writeln!(
                script,
                "link add monitor{node} up mtu 2000 type veth peer name mon0 mtu 2000 netns {}",
                mesh.node(node).path()
            )?;
        }
        namespace.feed("ip -batch -", &script)?;

        let ((input, strengths), (records, output)) = (io::pipe()?, io::pipe()?);
        let mut command = namespace.command(program);
        let core = nix::sched::sched_getcpu()?;
        command
            .arg(format!("--core={core}"))
            .args(options)
            .stdin(input)
            .stdout(output)
            .process_group(0);
        let process = Process::spawn(command)?;
        let mut records = BufReader::with_capacity(1 << 16, records);
        let ready =
            read_record(&mut records).context("the radio channel did not start; see above")?;
        let heard = Arc::default();
        let _pinned = is_lock_step.then(|| Pinned::to(core)).transpose()?;
        let timebase =
            if is_lock_step { Timebase::stepped(ready.time) } else { Timebase::default() };
        let for_reader = (Arc::clone(&heard), timebase.clone());
        thread::spawn(move || listen(records, &for_reader.0, &for_reader.1));
        Ok(Self { process, strengths, heard, timebase, _pinned })
    }

    pub fn timebase(&self) -> &Timebase {
        &self.timebase
    }

    /// Takes a row for each sender, with an entry for each hearer.
    pub fn set_strengths(&mut self, matrix: &[Strength]) -> Result<()> {
        let numbers = matrix.iter().flat_map(|entry| [entry.mean_dbm, entry.loss]);
        let bytes: Vec<_> = numbers.flat_map(f32::to_ne_bytes).collect();
        self.strengths.write_all(&bytes).context("the radio channel has ended")
    }

    /// Starts to record every frame that goes on the air, in place of any earlier capture.
    pub fn capture(&self) -> Capture {
        let (capture, inlet) = Capture::with_inlet();
        lock(&self.heard).capture = inlet;
        capture
    }

    /// The lag since the last call.
    pub fn take_lag(&self) -> Lag {
        std::mem::take(&mut lock(&self.heard).lag)
    }

    /// Fails if the channel has ended.
    pub fn check(&mut self) -> Result<()> {
        let Some(status) = self.process.status() else { return Ok(()) };
        bail!("the radio channel ended ({status}); see what it said above")
    }
}

fn lock(heard: &Mutex<Heard>) -> MutexGuard<'_, Heard> {
    heard.lock().expect("the channel's reader does not panic")
}

fn listen(mut records: BufReader<PipeReader>, heard: &Mutex<Heard>, timebase: &Timebase) {
    while let Ok(frame) = read_record(&mut records) {
        let Heard { capture, lag } = &mut *lock(heard);
        // A record without a frame stands for a tick, and says how late that came.
        if frame.bytes.is_empty() {
            timebase.step_to(frame.time);
            lag.longest = lag.longest.max(frame.airtime);
            lag.behind += TICK * u32::from(frame.airtime > HARMLESS_LAG);
        } else if let Some(capture) = capture.upgrade() {
            capture.frames.lock().expect("takers do not panic").push(frame);
        }
    }
}

fn read_record(records: &mut impl Read) -> io::Result<Frame> {
    fn take<const N: usize>(records: &mut impl Read) -> io::Result<[u8; N]> {
        let mut field = [0; N];
        records.read_exact(&mut field).map(|()| field)
    }
    let time = Duration::from_nanos(u64::from_ne_bytes(take(records)?));
    let airtime = Duration::from_micros(u32::from_ne_bytes(take(records)?).into());
    let mut bytes = vec![0; u32::from_ne_bytes(take(records)?) as usize];
    records.read_exact(&mut bytes)?;
    Ok(Frame { time, bytes, airtime })
}
