//! The mesh's authority, which certifies and revokes keys. No node needs its secret.

use std::net::Ipv4Addr;

use ed25519_dalek::SigningKey;
use ipnet::Ipv4Net;

use super::{Identity, Purpose, authority_id, is_signed_by, sign};
use crate::wire::codec::{Field, bit};
use crate::wire::keyed::{Certificate, CertificateBody, PublicKey, Revocation, Revoked};

const CERTIFICATE: Purpose = "certificate";
const REVOCATION: Purpose = "revocation";

pub struct Authority(SigningKey);

/// What a new identity is to be good for.
#[derive(Clone, Debug, Default)]
pub struct Application {
    pub address: Option<Ipv4Addr>,
    pub name: String,
    pub is_seed: bool,
    pub is_gateway: bool,
    pub subnets: Vec<Ipv4Net>,
}

impl Authority {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(secret))
    }

    pub fn public_key(&self) -> PublicKey {
        self.0.verifying_key().to_bytes()
    }

    /// `secret` becomes the node's own.
    pub fn issue(&self, application: &Application, secret: &[u8; 32]) -> Identity {
        let key = SigningKey::from_bytes(secret);
        let body = CertificateBody {
            authority: authority_id(&self.public_key()),
            flags: bit(application.is_seed, CertificateBody::SEED)
                | bit(application.is_gateway, CertificateBody::GATEWAY),
            address: application.address.unwrap_or(Ipv4Addr::UNSPECIFIED),
            name: application.name.clone().into_bytes(),
            subnets: application.subnets.iter().map(|subnet| (*subnet).into()).collect(),
            key: key.verifying_key().to_bytes(),
        };
        let signature = sign(&self.0, CERTIFICATE, &body.to_bytes());
        Identity { key, certificate: Certificate { body, signature }, authority: self.public_key() }
    }

    pub fn revoke(&self, body: &CertificateBody) -> Revocation {
        let revoked = Revoked {
            authority: authority_id(&self.public_key()),
            key: body.key,
            address: body.address,
        };
        Revocation { signature: sign(&self.0, REVOCATION, &revoked.to_bytes()), revoked }
    }
}

pub(super) fn has_issued(authority: &PublicKey, certificate: &Certificate) -> bool {
    is_signed_by(authority, CERTIFICATE, &certificate.body.to_bytes(), &certificate.signature)
}

pub(super) fn has_revoked(authority: &PublicKey, revocation: &Revocation) -> bool {
    is_signed_by(authority, REVOCATION, &revocation.revoked.to_bytes(), &revocation.signature)
}
