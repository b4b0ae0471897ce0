//! Sequence numbers, which roll over (RFC 3561 section 6.1).

use std::fmt;

use serde::{Deserialize, Serialize};

use super::codec::encode_as;

/// It has no `Ord`, because "newer than" is not transitive on a circle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SequenceNumber(pub u32);

impl SequenceNumber {
    /// How far this number is ahead of `other`; negative if it is behind.
    pub fn ahead_of(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0).cast_signed()
    }

    pub fn is_newer_than(self, other: Self) -> bool {
        self.ahead_of(other) > 0
    }

    pub fn is_at_least(self, other: Self) -> bool {
        self.ahead_of(other) >= 0
    }

    #[must_use]
    pub fn plus(self, amount: u32) -> Self {
        Self(self.0.wrapping_add(amount))
    }

    #[must_use]
    pub fn next(self) -> Self {
        self.plus(1)
    }

    /// The newer of two numbers, either of which may be unknown.
    pub fn newest(first: Option<Self>, second: Option<Self>) -> Option<Self> {
        match (first, second) {
            (Some(first), Some(second)) if second.is_newer_than(first) => Some(second),
            _ => first.or(second),
        }
    }
}

impl fmt::Display for SequenceNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

encode_as!(SequenceNumber => u32, Self, |sequence| sequence.0);

#[cfg(test)]
mod tests {
    use super::SequenceNumber as Number;

    #[test]
    fn comparison_rolls_over() {
        assert_eq!(Number(u32::MAX).next(), Number(0));
        assert!(Number(0).is_newer_than(Number(u32::MAX)));
        assert!(Number(1 << 31).is_newer_than(Number((1 << 31) - 1)));
        assert!(!Number(u32::MAX).is_at_least(Number(5)));
    }

    #[test]
    fn of_two_opposite_numbers_neither_is_newer() {
        assert!(!Number(0).is_newer_than(Number(1 << 31)));
        assert!(!Number(1 << 31).is_newer_than(Number(0)));
    }
}
