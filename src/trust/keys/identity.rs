//! A node's own key, and whom it trusts.

use std::fmt;

use ed25519_dalek::SigningKey;

use super::{Purpose, authority_id, check_signature, fingerprint};
use crate::support::{Discard, Outcome};
use crate::wire::keyed::{AuthorityId, Certificate, PublicKey, Revocation};

pub(super) const CERTIFICATE: Purpose = "certificate";
pub(super) const REVOCATION: Purpose = "revocation";

/// A secret key with a certificate for it that its authority has signed.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub(super) key: SigningKey,
    pub(super) certificate: Certificate,
    pub(super) authority: PublicKey,
}

impl Identity {
    /// `None` unless the three belong together.
    pub fn new(secret: &[u8; 32], certificate: Certificate, authority: PublicKey) -> Option<Self> {
        let key = SigningKey::from_bytes(secret);
        let fits = key.verifying_key().to_bytes() == certificate.body.key
            && check_signature(&authority, CERTIFICATE, &certificate.body, &certificate.signature)
                .is_ok();
        fits.then_some(Self { key, certificate, authority })
    }

    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    pub fn authority(&self) -> PublicKey {
        self.authority
    }
}

/// Leaves out the secret.
impl fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Identity({})", fingerprint(&self.certificate.body.key))
    }
}

/// The settings of keyed mode.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    pub identity: Identity,
    /// Authorities beside the identity's own, for the move to a new one.
    pub also_trust: Vec<PublicKey>,
    /// Those of the config, which hold even if the node has lost its state.
    pub revocations: Vec<Revocation>,
    /// Take unauthenticated messages too, for the move from an open mesh.
    pub accept_open: bool,
    /// Shake hands with no node that knows only the long forms, once all have been upgraded.
    pub refuse_legacy: bool,
}

impl Keys {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            also_trust: Vec::new(),
            revocations: Vec::new(),
            accept_open: false,
            refuse_legacy: false,
        }
    }

    pub fn check_revocation(&self, revocation: &Revocation) -> Outcome {
        let authority = self.authority(revocation.revoked.authority)?;
        check_signature(authority, REVOCATION, &revocation.revoked, &revocation.signature)
    }

    pub(super) fn check_certificate(&self, certificate: &Certificate) -> Outcome {
        let authority = self.authority(certificate.body.authority)?;
        check_signature(authority, CERTIFICATE, &certificate.body, &certificate.signature)
    }

    fn authority(&self, id: AuthorityId) -> Result<&PublicKey, Discard> {
        let mut trusted = [&self.identity.authority].into_iter().chain(&self.also_trust);
        trusted.find(|key| authority_id(key) == id).ok_or(Discard::UnknownAuthority)
    }
}
