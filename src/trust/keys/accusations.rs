//! Accusations carry their accuser's signature, so that nobody can speak in another's name.

use std::net::Ipv4Addr;

use super::{Keyring, Purpose};
use crate::support::{Discard, Outcome};
use crate::wire::Message;
use crate::wire::keyed::Credential;
use crate::wire::private::{Alert, DoNotConsider};

const ACCUSATION: Purpose = "accusation";

impl Keyring {
    /// Passes any message that is no accusation.
    pub fn check_accusation(&self, message: &Message) -> Outcome {
        let Some(accuser) = accuser(message).filter(|_| !self.accepts_open()) else {
            return Ok(());
        };
        let credential = message.extensions.get::<Credential>().ok_or(Discard::Unsigned)?;
        let signer = self.verify(ACCUSATION, &Message::new(message.body.clone()), &credential)?;
        if signer.address == Some(accuser) { Ok(()) } else { Err(Discard::WrongSigner) }
    }

    /// Signs the message if it is an accusation of this node's own.
    pub fn sign_accusation(&self, message: &mut Message) {
        if accuser(message)
            .is_some_and(|accuser| self.address_of(&self.certificate().body) == Some(accuser))
        {
            message.extensions.set(&self.sign(ACCUSATION, &Message::new(message.body.clone())));
        }
    }
}

fn accuser(message: &Message) -> Option<Ipv4Addr> {
    let alerted = message.open::<Alert>().and_then(Result::ok).map(|alert| alert.accuser);
    alerted.or_else(|| message.open::<DoNotConsider>()?.ok().map(|mark| mark.witness))
}
