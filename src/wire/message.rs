//! One UDP payload: a type, a body, and extensions.

use super::codec::Field;
use super::extension::Extension;
use super::private::{self, Content};
use super::{Extensions, PrivateMessage, Reply, Request, RouteError};
use crate::support::Discard;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub body: Body,
    pub extensions: Extensions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Request(Request),
    Reply(Reply),
    Error(RouteError),
    /// RREP-ACK (RFC 3561 section 5.4).
    Acknowledgment,
    Private(PrivateMessage),
}

impl Message {
    /// Refuses what is too long to pass on, or a padded request would silence its true copies. A
    /// RERR is never passed on as it is, and may name 255 destinations.
    pub fn from_datagram(bytes: &[u8]) -> Result<Self, Discard> {
        const LONGEST_ERROR: usize = 4 + 255 * 8 + 255;
        let longest = match bytes.first() {
            Some(3) => LONGEST_ERROR,
            _ => super::MAX_MESSAGE_LENGTH,
        };
        if bytes.len() > longest { Err(Discard::TooLong) } else { Self::from_bytes(bytes) }
    }

    pub fn new(body: Body) -> Self {
        Self { body, extensions: Extensions::default() }
    }

    pub fn private<C: Content>(contents: &C) -> Self {
        Self::new(Body::Private(PrivateMessage::new(contents)))
    }

    /// The length of [`to_bytes`](Field::to_bytes), without making them.
    pub fn wire_length(&self) -> usize {
        let body = match &self.body {
            Body::Request(_) => 24,
            Body::Reply(_) => 20,
            Body::Error(error) => 4 + 8 * error.unreachable.len(),
            Body::Acknowledgment => 2,
            Body::Private(private) => 4 + private.contents.0.len(),
        };
        body + self.extensions.0.iter().map(|(_, data)| 2 + data.len()).sum::<usize>()
    }

    #[must_use]
    pub fn with<E: Extension>(mut self, extension: &E) -> Self {
        self.extensions.set(extension);
        self
    }

    /// `None` if this is not a private message of the type asked for.
    pub fn open<C: Content>(&self) -> Option<Result<C, Discard>> {
        match &self.body {
            Body::Private(private) => private.open(),
            _ => None,
        }
    }
}

impl Field for Message {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let body = match u8::parse(input)? {
            1 => Body::Request(Field::parse(input)?),
            2 => Body::Reply(Field::parse(input)?),
            3 => Body::Error(Field::parse(input)?),
            4 => u8::parse(input).map(|_reserved| Body::Acknowledgment)?,
            kind if private::TYPES.contains(&kind) => {
                Body::Private(PrivateMessage::parse(kind, input)?)
            }
            _ => return Err(Discard::UnknownType),
        };
        Ok(Self { body, extensions: Field::parse(input)? })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        match &self.body {
            Body::Request(request) => {
                output.push(1);
                request.emit(output);
            }
            Body::Reply(reply) => {
                output.push(2);
                reply.emit(output);
            }
            Body::Error(error) => {
                output.push(3);
                error.emit(output);
            }
            Body::Acknowledgment => output.extend([4, 0]),
            Body::Private(private) => {
                output.push(private.kind);
                private.emit(output);
            }
        }
        self.extensions.emit(output);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::wire::extension::{AvoidList, Avoided, HelloInterval};
    use crate::wire::private::Alert;
    use crate::wire::{SequenceNumber, Unreachable};

    const A: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
    const B: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    fn vectors() -> Vec<(Message, Vec<u8>)> {
        let request = Request {
            join: true,
            repair: false,
            gratuitous: true,
            destination_only: false,
            unknown_sequence: true,
            hop_count: 3,
            id: 7,
            destination: B,
            destination_sequence: SequenceNumber(8),
            originator: A,
            originator_sequence: SequenceNumber(0x0102_0304),
        };
        let reply = Reply {
            acknowledge: true,
            prefix_size: 28,
            hop_count: 2,
            ..Reply::from_destination(B, SequenceNumber(9), A, Duration::from_secs(6))
        };
        let unreachable = vec![Unreachable { destination: B, sequence: SequenceNumber(5) }];
        let avoided = vec![Avoided::Node(A), Avoided::link(B, A)];
        vec![
            (
                Message::new(Body::Request(request)).with(&AvoidList { avoided }),
                [
                    &[1, 0xa8, 0, 3, 0, 0, 0, 7, 10, 0, 0, 2, 0, 0, 0, 8, 10, 0, 0, 1, 1, 2, 3, 4],
                    &[100, 17, 2, 10, 0, 0, 1, 0, 0, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2][..],
                ]
                .concat(),
            ),
            (
                Message::new(Body::Reply(reply))
                    .with(&HelloInterval { interval: Duration::from_millis(500) }),
                [
                    &[2, 0x40, 28, 2, 10, 0, 0, 2, 0, 0, 0, 9, 10, 0, 0, 1, 0, 0, 0x17, 0x70],
                    &[1, 4, 0, 0, 1, 0xf4][..],
                ]
                .concat(),
            ),
            (
                Message::new(Body::Error(RouteError { no_delete: true, unreachable })),
                vec![3, 0x80, 0, 1, 10, 0, 0, 2, 0, 0, 0, 5],
            ),
            (Message::new(Body::Acknowledgment), vec![4, 0]),
            (
                Message::private(&Alert { accuser: A, accused: B }),
                vec![101, 0, 0, 8, 10, 0, 0, 1, 10, 0, 0, 2],
            ),
        ]
    }

    #[test]
    fn literal_vectors_hold_both_ways() {
        for (message, bytes) in vectors() {
            assert_eq!(message.to_bytes(), bytes);
            assert_eq!(message.wire_length(), bytes.len());
            assert_eq!(Message::from_bytes(&bytes), Ok(message));
        }
    }

    #[test]
    fn each_kind_of_damage_has_its_own_reason() {
        for (bytes, reason) in [
            (&[][..], Discard::Truncated),
            (&[1, 0, 0, 0], Discard::Truncated),
            (&[3, 0, 0, 2, 10, 0, 0, 2, 0, 0, 0, 5], Discard::Truncated),
            (&[3, 0, 0, 0], Discard::BadField),
            (&[9, 0], Discard::UnknownType),
            (&[4, 0, 7], Discard::BadExtension),
            (&[4, 0, 7, 2, 0], Discard::BadExtension),
            (&[4, 0, 128, 1, 0], Discard::MandatoryExtension),
        ] {
            assert_eq!(Message::from_bytes(bytes), Err(reason), "{bytes:?}");
        }
    }

    #[test]
    fn padding_and_hello_interval_of_aodv_uu_are_understood() {
        let padded = [&[4][..], &[0; 49]].concat();
        assert_eq!(Message::from_bytes(&padded), Ok(Message::new(Body::Acknowledgment)));
        let extensions = Extensions::from_bytes(&[2, 4, 0, 0, 3, 0xe8]).unwrap();
        assert_eq!(extensions.hello_interval(), Some(Duration::from_secs(1)));
    }

    #[test]
    fn whatever_parses_after_random_damage_survives_a_round_trip() {
        let mut random = StdRng::seed_from_u64(1);
        let mut parsed = 0;
        for (_, original) in vectors().iter().cycle().take(20_000) {
            let mut bytes = original.clone();
            let index = random.random_range(0..bytes.len());
            bytes[index] = random.random();
            bytes.resize_with(random.random_range(0..bytes.len() + 4), || random.random());
            if let Ok(message) = Message::from_bytes(&bytes) {
                assert_eq!(Message::from_bytes(&message.to_bytes()), Ok(message));
                parsed += 1;
            }
        }
        assert!(parsed > 500);
    }
}
