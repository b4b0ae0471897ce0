//! The mesh's authority, which certifies and revokes keys. No node needs its secret.

use std::net::Ipv4Addr;

use ed25519_dalek::SigningKey;
use ipnet::Ipv4Net;

use super::identity::{CERTIFICATE, Identity, REVOCATION};
use super::{authority_id, sign};
use crate::wire::codec::{Field, bit};
use crate::wire::keyed::{Certificate, CertificateBody, PublicKey, Revocation, Revoked};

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

    pub fn revoke(&self, certificate: &CertificateBody) -> Revocation {
        let CertificateBody { key, address, .. } = *certificate;
        let revoked = Revoked { authority: authority_id(&self.public_key()), key, address };
        Revocation { signature: sign(&self.0, REVOCATION, &revoked.to_bytes()), revoked }
    }
}
