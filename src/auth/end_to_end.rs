//! Signatures on messages between nodes that need not be neighbors.

use crate::support::Discard;
use crate::trust::keys::{Keyring, Purpose};
use crate::wire::Message;
use crate::wire::audit::{Addressed, SenderSignature};

const PURPOSE: Purpose = "routed message";

pub fn sign(keyring: Option<&Keyring>, statement: Addressed) -> Message {
    match keyring.map(|keyring| keyring.sign(PURPOSE, &statement)) {
        Some(credential) => statement.message.with(&SenderSignature { credential }),
        None => statement.message,
    }
}

/// Freshness is left to the defenses, each of whose answers repeats its question's nonce.
pub fn verify(keyring: Option<&Keyring>, mut statement: Addressed) -> Result<Message, Discard> {
    let signature = statement.message.extensions.take::<SenderSignature>();
    if let Some(keyring) = keyring.filter(|keyring| !keyring.accepts_open()) {
        let credential = signature.ok_or(Discard::BadSignature)?.credential;
        if keyring.address_of(&credential.certificate.body) != Some(statement.source) {
            return Err(Discard::BadSignature);
        }
        keyring.verify(PURPOSE, &statement, &credential)?;
    }
    Ok(statement.message)
}
