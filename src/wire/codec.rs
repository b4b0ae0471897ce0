//! The building blocks of every layout: big-endian fields, lists and records.

use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zeroize::Zeroizing;

use crate::support::Discard;

/// A value with one encoding on the wire.
pub trait Field: Sized {
    /// Takes the value off the front of `input`.
    fn parse(input: &mut &[u8]) -> Result<Self, Discard>;

    fn emit(&self, output: &mut Vec<u8>);

    fn to_bytes(&self) -> Vec<u8> {
        let mut output = Vec::new();
        self.emit(&mut output);
        output
    }

    /// Bytes after the value are ignored, which leaves room for fields in later versions.
    fn from_bytes(mut bytes: &[u8]) -> Result<Self, Discard> {
        Self::parse(&mut bytes)
    }
}

/// Takes `length` bytes off the front of `input`.
pub(crate) fn take<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8], Discard> {
    input.split_off(..length).ok_or(Discard::Truncated)
}

/// `mask` if the flag is set.
pub(crate) fn bit(flag: bool, mask: u8) -> u8 {
    if flag { mask } else { 0 }
}

impl<const N: usize> Field for [u8; N] {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        take(input, N)?.try_into().map_err(|_| Discard::Truncated)
    }

    fn emit(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(self);
    }
}

/// Encodes a type as another one, given the conversions from that and to it.
macro_rules! encode_as {
    ($name:ty => $encoding:ty, $from:expr, $to:expr) => {
        impl $crate::wire::codec::Field for $name {
            fn parse(input: &mut &[u8]) -> Result<Self, $crate::support::Discard> {
                <$encoding as $crate::wire::codec::Field>::parse(input).map($from)
            }

            fn emit(&self, output: &mut Vec<u8>) {
                let convert: fn(Self) -> $encoding = $to;
                $crate::wire::codec::Field::emit(&convert(*self), output);
            }
        }
    };
}
pub(super) use encode_as;

encode_as!(u8 => [u8; 1], Self::from_be_bytes, Self::to_be_bytes);
encode_as!(u16 => [u8; 2], Self::from_be_bytes, Self::to_be_bytes);
encode_as!(u32 => [u8; 4], Self::from_be_bytes, Self::to_be_bytes);
encode_as!(u64 => [u8; 8], Self::from_be_bytes, Self::to_be_bytes);
encode_as!(Ipv4Addr => u32, Self::from_bits, Self::to_bits);
encode_as!(
    Duration => u32,
    |milliseconds| Self::from_millis(milliseconds.into()),
    |span| span.as_millis().try_into().unwrap_or(u32::MAX)
);

impl<T> Field for PhantomData<T> {
    fn parse(_: &mut &[u8]) -> Result<Self, Discard> {
        Ok(Self)
    }

    fn emit(&self, _: &mut Vec<u8>) {}
}

/// A count of one byte, then the items. Items beyond the 255th are not sent.
impl<T: Field> Field for Vec<T> {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        (0..u8::parse(input)?).map(|_| T::parse(input)).collect()
    }

    fn emit(&self, output: &mut Vec<u8>) {
        let count = u8::try_from(self.len()).unwrap_or(u8::MAX);
        count.emit(output);
        self.iter().take(count.into()).for_each(|item| item.emit(output));
    }
}

/// A length of two bytes, then that many bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blob(pub Vec<u8>);

impl Field for Blob {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let length = u16::parse(input)?;
        take(input, length.into()).map(|bytes| Self(bytes.to_vec()))
    }

    fn emit(&self, output: &mut Vec<u8>) {
        let length = u16::try_from(self.0.len()).unwrap_or(u16::MAX);
        length.emit(output);
        output.extend_from_slice(&self.0[..length.into()]);
    }
}

/// A value in a text file: its encoding, in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hex<T>(pub T);

impl<T: Field> Serialize for Hex<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(self.0.to_bytes()))
    }
}

impl<'de, T: Field> Deserialize<'de> for Hex<T> {
    /// The error does not quote the text, which may be a secret.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::new(String::deserialize(deserializer)?);
        let mut bytes = Zeroizing::new(vec![0; text.trim().len() / 2]);
        let value = hex::decode_to_slice(text.trim(), &mut bytes).ok().and_then(|()| {
            T::from_bytes(&bytes).ok().filter(|value| Zeroizing::new(value.to_bytes()) == bytes)
        });
        value.map(Self).ok_or_else(|| {
            D::Error::custom("this is not the whole hexadecimal value; copy it again")
        })
    }
}

impl<A: Field, B: Field, C: Field> Field for (A, B, C) {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        Ok((A::parse(input)?, B::parse(input)?, C::parse(input)?))
    }

    fn emit(&self, output: &mut Vec<u8>) {
        self.0.emit(output);
        self.1.emit(output);
        self.2.emit(output);
    }
}

/// Declares a struct whose encoding is that of its fields, in order, with no padding.
macro_rules! record {
    ($(#[$attribute:meta])* pub struct $name:ident $(<$generic:ident>)? {
        $($(#[$field_attribute:meta])* pub $field:ident: $kind:ty,)*
    }) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name $(<$generic>)? {
            $($(#[$field_attribute])* pub $field: $kind,)*
        }

        impl $(<$generic: Field>)? $crate::wire::codec::Field for $name $(<$generic>)? {
            fn parse(input: &mut &[u8]) -> Result<Self, $crate::support::Discard> {
                Ok(Self { $($field: $crate::wire::codec::Field::parse(input)?,)* })
            }

            fn emit(&self, output: &mut Vec<u8>) {
                $($crate::wire::codec::Field::emit(&self.$field, output);)*
            }
        }
    };
}

pub(crate) use record;

/// One byte, 0 or 1.
impl Field for bool {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        u8::parse(input)
            .and_then(|byte| if byte <= 1 { Ok(byte == 1) } else { Err(Discard::BadField) })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        u8::from(*self).emit(output);
    }
}

/// A byte that says whether the value follows.
impl<T: Field> Field for Option<T> {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        bool::parse(input)?.then(|| T::parse(input)).transpose()
    }

    fn emit(&self, output: &mut Vec<u8>) {
        self.is_some().emit(output);
        self.iter().for_each(|value| value.emit(output));
    }
}

/// Declares an enum whose encoding is one byte for the variant, then its contents if it has any.
macro_rules! choice {
    ($(#[$attribute:meta])* pub enum $name:ident {
        $($(#[$variant_attribute:meta])* $variant:ident $(($binding:ident: $kind:ty))? = $tag:literal,)*
    }) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_attribute])* $variant $(($kind))?,)*
        }

        impl $crate::wire::codec::Field for $name {
            fn parse(input: &mut &[u8]) -> Result<Self, $crate::support::Discard> {
                match <u8 as $crate::wire::codec::Field>::parse(input)? {
                    $($tag => Ok(Self::$variant $((<$kind as $crate::wire::codec::Field>::parse(input)?))?),)*
                    _ => Err($crate::support::Discard::BadField),
                }
            }

            fn emit(&self, output: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($binding))? => {
                        output.push($tag);
                        $($crate::wire::codec::Field::emit($binding, output);)?
                    })*
                }
            }
        }
    };
}

pub(crate) use choice;
