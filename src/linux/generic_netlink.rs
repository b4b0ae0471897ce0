//! Just enough generic netlink for nl80211: one blocking request at a time.
//!
//! The driver runs inside `send` and `read`, so a non-blocking socket would wait just as long.

use std::io::{self, Read};
use std::time::Duration;

use nix::libc;
use socket2::{Domain, Protocol, Socket, Type};

const HEADER: usize = 16;
const GENERIC_HEADER: usize = 4;

/// A list of netlink attributes.
#[derive(Clone, Debug, Default)]
pub(super) struct Attributes(Vec<u8>);

impl From<&[u8]> for Attributes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl Attributes {
    pub(super) fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend(((4 + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(super) fn with_number(self, kind: u16, value: u32) -> Self {
        self.with(kind, &value.to_ne_bytes())
    }

    pub(super) fn with_name(self, kind: u16, name: &str) -> Self {
        self.with(kind, &[name.as_bytes(), &[0]].concat())
    }

    pub(super) fn with_nested(self, kind: u16, inner: &Self) -> Self {
        self.with(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    pub(super) fn get(&self, wanted: u16) -> Option<&[u8]> {
        let mut rest = &self.0[..];
        loop {
            let &[a, b, c, d] = rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length)?;
            if u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16 == wanted {
                return Some(value);
            }
            rest = rest.get(length.next_multiple_of(4)..)?;
        }
    }

    pub(super) fn array<const N: usize>(&self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.try_into().ok()
    }

    pub(super) fn number(&self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub(super) fn nested(&self, kind: u16) -> Option<Self> {
        self.get(kind).map(Self::from)
    }
}

pub(super) struct Family {
    socket: Socket,
    id: u16,
}

impl Family {
    /// Fails with `NotFound` if the kernel lacks the family.
    pub(super) fn open(name: &str) -> io::Result<Self> {
        let socket = Socket::new(
            Domain::from(libc::AF_NETLINK),
            Type::RAW,
            Some(Protocol::from(libc::NETLINK_GENERIC)),
        )?;
        socket.set_read_timeout(Some(Duration::from_secs(1)))?;
        let controller = Self { socket, id: libc::GENL_ID_CTRL as u16 };
        let query = Attributes::default().with_name(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
        let answer = controller.ask(libc::CTRL_CMD_GETFAMILY as u8, &query)?;
        let id =
            answer.array(libc::CTRL_ATTR_FAMILY_ID as u16).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { id: u16::from_ne_bytes(id), ..controller })
    }

    /// The answer is empty for a command that has none.
    pub(super) fn ask(&self, command: u8, attributes: &Attributes) -> io::Result<Attributes> {
        Ok(self.exchange(command, libc::NLM_F_ACK, attributes)?.pop().unwrap_or_default())
    }

    pub(super) fn dump(&self, command: u8, attributes: &Attributes) -> io::Result<Vec<Attributes>> {
        self.exchange(command, libc::NLM_F_DUMP, attributes)
    }

    fn exchange(
        &self,
        command: u8,
        flags: libc::c_int,
        attributes: &Attributes,
    ) -> io::Result<Vec<Attributes>> {
        let length = (HEADER + GENERIC_HEADER + attributes.0.len()) as u32;
        let flags = (flags | libc::NLM_F_REQUEST) as u16;
        let request = [
            &length.to_ne_bytes()[..],
            &self.id.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &[0; 8],
            &[command, 1, 0, 0],
            &attributes.0,
        ];
        self.socket.send(&request.concat())?;

        let (mut answers, mut buffer) = (Vec::new(), vec![0; 32 * 1024]);
        loop {
            let received = match (&self.socket).read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            };
            let mut rest = &buffer[..received];
            while let Some(&[a, b, c, d, e, f]) = rest.first_chunk() {
                let length = u32::from_ne_bytes([a, b, c, d]) as usize;
                let message = rest.get(HEADER..length).and_then(<[u8]>::split_first_chunk);
                let (head, body) = message.ok_or(io::ErrorKind::InvalidData)?;
                if let libc::NLMSG_ERROR | libc::NLMSG_DONE = u16::from_ne_bytes([e, f]).into() {
                    return match i32::from_ne_bytes(*head) {
                        code @ ..0 => Err(io::Error::from_raw_os_error(-code)),
                        _ => Ok(answers),
                    };
                }
                answers.push(body.into());
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_are_found_past_padding_and_inside_others() {
        let inner = Attributes::default().with(7, &[0xd8]);
        let list =
            Attributes::default().with_name(4, "wlan0").with_nested(21, &inner).with_number(3, 9);
        assert_eq!(list.number(3), Some(9));
        assert_eq!(list.nested(21).and_then(|inner| inner.array(7)), Some([0xd8]));
        assert_eq!(list.get(5), None);
    }

    #[test]
    fn a_length_that_lies_ends_the_search() {
        for length in [0_u16, 3, 200] {
            assert_eq!(
                Attributes([&length.to_ne_bytes()[..], &[1, 0, 0, 0]].concat()).get(2),
                None
            );
        }
    }
}
