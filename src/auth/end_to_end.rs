//! Authenticating messages between nodes that need not be neighbors.
//!
//! A signature brings its certificate along, and is long and slow. Once two nodes know each other, a
//! tag under the key that only they can work out does as well.

use crate::support::Discard;
use crate::trust::keys::{self, Keyring, Purpose};
use crate::wire::Message;
use crate::wire::audit::{Addressed, SenderSignature};
use crate::wire::codec::Field;
use crate::wire::receipts::{LinkFault, SenderTag};

const PURPOSE: Purpose = "routed message";
const LINK_FAULT: Purpose = "link fault";

/// A blank [`SenderTag`] on the message says that its destination can check one.
pub(crate) fn sign(keyring: Option<&Keyring>, mut statement: Addressed) -> Message {
    let wants_tag = statement.message.extensions.take::<SenderTag>().is_some();
    let Some(keyring) = keyring else { return statement.message };
    match keyring.pair_key_with(statement.destination).filter(|_| wants_tag) {
        Some(key) => {
            let tag = keys::tag(&key, &tagged_bytes(&statement));
            statement.message.with(&SenderTag { tag })
        }
        None => {
            let credential = keyring.sign(PURPOSE, &statement);
            statement.message.with(&SenderSignature { credential })
        }
    }
}

/// `has_budget` is told whether the message has a good tag, and is asked before any dearer check. A
/// good tag stays on the message. Freshness is left to the defenses, whose answers repeat a nonce.
pub(crate) fn verify(
    keyring: Option<&Keyring>,
    mut statement: Addressed,
    has_budget: impl FnOnce(bool) -> bool,
) -> Result<Message, Discard> {
    let signature = statement.message.extensions.take::<SenderSignature>();
    let tag = statement.message.extensions.take::<SenderTag>().filter(|tag| {
        let key = keyring.and_then(|keyring| keyring.pair_key_with(statement.source));
        key.is_some_and(|key| keys::check_tag(&key, &tagged_bytes(&statement), &tag.tag).is_ok())
    });
    if !has_budget(tag.is_some()) {
        return Err(Discard::RateLimited);
    }
    if let Some(tag) = tag {
        return Ok(statement.message.with(&tag));
    }
    if let Some(keyring) = keyring.filter(|keyring| !keyring.accepts_open()) {
        let credential = signature.ok_or(Discard::BadSignature)?.credential;
        if keyring.address_of(&credential.certificate.body) != Some(statement.source) {
            return Err(Discard::BadSignature);
        }
        keyring.verify(PURPOSE, &statement, &credential)?;
    }
    Ok(statement.message)
}

fn tagged_bytes(statement: &Addressed) -> Vec<u8> {
    [PURPOSE.as_bytes(), &statement.to_bytes()].concat()
}

pub fn sign_fault(keyring: Option<&Keyring>, fault: &LinkFault, message: &mut Message) {
    if let Some(keyring) = keyring {
        message.extensions.set(&SenderSignature { credential: keyring.sign(LINK_FAULT, fault) });
    }
}

pub(crate) fn verify_fault(
    keyring: Option<&Keyring>,
    fault: &LinkFault,
    message: &Message,
) -> Result<(), Discard> {
    let Some(keyring) = keyring.filter(|keyring| !keyring.accepts_open()) else { return Ok(()) };
    let SenderSignature { credential } = message.extensions.get().ok_or(Discard::Unsigned)?;
    let signer = keyring.verify(LINK_FAULT, fault, &credential)?;
    if signer.address == Some(fault.reporter) { Ok(()) } else { Err(Discard::WrongSigner) }
}
