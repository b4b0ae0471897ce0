//! What every part of the backbone is given.

use std::net::Ipv4Addr;
use std::ops::{Deref, DerefMut};

use super::Settings;
use crate::defense::{Context, Readings};
use crate::support::Instant;
use crate::trust::keys::Keyring;
use crate::wire::keyed::{CertificateBody, PublicKey};

/// This node, as its certificate and its present address describe it.
#[derive(Clone, Copy)]
pub struct Own {
    /// Unspecified until the node has one.
    pub address: Ipv4Addr,
    pub key: PublicKey,
    pub is_seed: bool,
}

impl Own {
    pub fn new(address: Ipv4Addr, keyring: &Keyring) -> Self {
        let body = &keyring.certificate().body;
        let is_seed = body.has(CertificateBody::SEED) && body.fixed_address() == Some(address);
        Self { address, key: body.key, is_seed }
    }
}

/// A defense's [`Context`] in keyed mode, with the backbone's settings.
pub struct KeyedContext<'a, 'b> {
    pub inner: &'a mut Context<'b>,
    pub keyring: &'b Keyring,
    pub own: Own,
    pub settings: Settings,
    pub readings: Readings,
    /// When the first interface came up.
    pub started: Instant,
}

impl<'b> Deref for KeyedContext<'_, 'b> {
    type Target = Context<'b>;

    fn deref(&self) -> &Self::Target {
        self.inner
    }
}

impl DerefMut for KeyedContext<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.inner
    }
}
