//! Identities and signatures. `docs/protocol.md` says what each signature covers.

mod accusations;
mod authority;
mod evidence;
mod identity;
mod keyring;
mod secret;

use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

pub use self::authority::{Application, Authority};
pub use self::evidence::{
    AUTH_TRAILER, LONGEST_RELAYED_REPLY, NEIGHBOR_TAG, SHORT_TRAILER, SignedRoute,
    authenticated_bytes, is_forgery, with_signature,
};
pub use self::identity::{Identity, Keys};
pub use self::keyring::{Keyring, Signer};
pub use self::secret::Secret;
use crate::support::{Discard, Outcome};
use crate::wire::codec::Field;
use crate::wire::keyed::{AuthorityId, Certificate, CertificateId, PublicKey, ShortTag, Signature};

/// Names what a signature is for, so that none can be passed off as one of another kind.
pub type Purpose = &'static str;

/// The first `N` bytes of the SHA-256, for `N` up to 32.
pub fn digest<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let hash = Sha256::digest(bytes);
    std::array::from_fn(|index| hash[index])
}

/// A short name for a key, for people to compare.
pub fn fingerprint(key: &PublicKey) -> String {
    hex::encode(digest::<8>(key))
}

pub fn certificate_id(certificate: &Certificate) -> CertificateId {
    digest(&certificate.to_bytes())
}

fn authority_id(key: &PublicKey) -> AuthorityId {
    digest(key)
}

fn labelled(purpose: Purpose, bytes: &[u8]) -> Vec<u8> {
    [b"aodvd ", purpose.as_bytes(), b"\0", bytes].concat()
}

fn sign(key: &SigningKey, purpose: Purpose, bytes: &[u8]) -> Signature {
    key.sign(&labelled(purpose, bytes)).to_bytes()
}

/// Strict, so that no two nodes can differ on whether a signature is good.
pub fn is_signed_by(
    key: &PublicKey,
    purpose: Purpose,
    bytes: &[u8],
    signature: &Signature,
) -> bool {
    let signature = ed25519_dalek::Signature::from_bytes(signature);
    VerifyingKey::from_bytes(key)
        .is_ok_and(|key| key.verify_strict(&labelled(purpose, bytes), &signature).is_ok())
}

fn check_signature(
    key: &PublicKey,
    purpose: Purpose,
    statement: &impl Field,
    signature: &Signature,
) -> Outcome {
    let is_good = is_signed_by(key, purpose, &statement.to_bytes(), signature);
    Discard::BadSignature.when(!is_good)
}

/// The MAC in an `AuthTrailer`, which is cheaper to check than its signature.
pub fn tag(key: &[u8; 32], bytes: &[u8]) -> [u8; 12] {
    let full = hmac(key, bytes).finalize().into_bytes();
    std::array::from_fn(|index| full[index])
}

/// In constant time.
pub fn check_tag(key: &[u8; 32], bytes: &[u8], tag: &[u8; 12]) -> Outcome {
    hmac(key, bytes).verify_truncated_left(tag).map_err(|_| Discard::BadTag)
}

/// Eight bytes are enough, as a guess can be tried only by sending it.
pub fn short_tag(key: &[u8; 32], purpose: Purpose, bytes: &[u8]) -> ShortTag {
    let full = hmac(key, &labelled(purpose, bytes)).finalize().into_bytes();
    std::array::from_fn(|index| full[index])
}

/// In constant time.
pub fn check_short_tag(key: &[u8; 32], purpose: Purpose, bytes: &[u8], tag: &ShortTag) -> Outcome {
    hmac(key, &labelled(purpose, bytes)).verify_truncated_left(tag).map_err(|_| Discard::BadTag)
}

fn hmac(key: &[u8; 32], bytes: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length").chain_update(bytes)
}
