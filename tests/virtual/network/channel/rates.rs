//! 802.11b and g: how long a frame takes, and how much interference it survives.

use std::time::Duration;

/// With g too, as an ad hoc cell has no short slots.
pub(super) const SLOT: Duration = Duration::from_micros(20);
pub(super) const SIFS: Duration = Duration::from_micros(10);
pub(super) const DIFS: Duration = Duration::from_micros(50);
/// The MAC header, LLC/SNAP and the FCS.
pub(super) const FRAMING: usize = 36;
const ACK_LENGTH: usize = 14;
const LARGEST_WINDOW: u32 = 1024;

/// Each OFDM rate in Mbit/s, and the signal over noise and interference that it needs, in dB.
const OFDM: [(u8, f64); 7] =
    [(6, 1.0), (12, 4.0), (18, 6.5), (24, 10.0), (36, 13.0), (48, 17.0), (54, 18.5)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standard {
    /// Unicasts at a fixed 2 Mbit/s.
    B,
    /// Unicasts at 6 to 54 Mbit/s.
    G,
}

impl Standard {
    /// The number of slots from which a backoff is drawn.
    pub(super) fn window(self, retries: u8) -> u32 {
        let first = if self == Self::B { 32 } else { 16 };
        (first << retries).min(LARGEST_WINDOW)
    }

    /// In place of rate control, g takes the fastest rate that the usual signal bears, and one
    /// slower with each retry.
    pub(super) fn rate(self, usual_snr: f64, retries: u8) -> Rate {
        if self == Self::B {
            return Rate::Dqpsk;
        }
        let decibels = 10.0 * usual_snr.log10();
        let fastest = OFDM.iter().rposition(|(_, needed)| *needed <= decibels).unwrap_or(0);
        Rate::Ofdm(fastest.saturating_sub(retries.into()))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Rate {
    /// 1 Mbit/s, at which both standards broadcast.
    Dbpsk,
    /// 2 Mbit/s.
    Dqpsk,
    /// An index into [`OFDM`].
    Ofdm(usize),
}

impl Rate {
    pub fn airtime(self, length: usize) -> Duration {
        let bits = 8 * length as u64;
        Duration::from_micros(match self {
            Self::Dbpsk => 192 + bits,
            Self::Dqpsk => 192 + bits / 2,
            // Preamble and signal extension, and whole symbols with the service and tail bits.
            Self::Ofdm(index) => 26 + 4 * (bits + 22).div_ceil(4 * u64::from(OFDM[index].0)),
        })
    }

    /// The fastest mandatory rate that is no faster.
    pub fn of_ack(self) -> Self {
        match self {
            Self::Ofdm(3..) => Self::Ofdm(3),
            Self::Ofdm(1..) => Self::Ofdm(1),
            _ => self,
        }
    }

    pub fn ack_airtime(self) -> Duration {
        self.of_ack().airtime(ACK_LENGTH)
    }

    /// The chance that no bit is lost in `span`. Spreading lets the slow rates outlast an
    /// interferer that is as strong as the signal.
    pub fn survival(self, sinr: f64, span: Duration) -> f64 {
        let (megabits, bit_error) = match self {
            _ if span.is_zero() => return 1.0,
            Self::Ofdm(index) => return f64::from(10.0 * sinr.log10() >= OFDM[index].1),
            _ if sinr > 4.0 => return 1.0,
            Self::Dbpsk => (1.0, 0.5 * (-22.0 * sinr).exp()),
            Self::Dqpsk => (2.0, 0.405 / (11.0 * sinr).sqrt() * (-0.586 * 11.0 * sinr).exp()),
        };
        (1.0 - bit_error.min(0.5)).powf(megabits * span.as_micros() as f64)
    }
}
