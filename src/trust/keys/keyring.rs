//! Signing and checking, with a memory of what has been checked before.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ed25519_dalek::VerifyingKey;
use hmac::Mac;
use ipnet::Ipv4Net;
use zeroize::Zeroizing;

use super::{Keys, Purpose, Secret, certificate_id, digest, hmac, is_signed_by, labelled, sign};
use crate::support::{Discard, Outcome};
use crate::wire::codec::Field;
use crate::wire::keyed::{
    Certificate, CertificateBody, CertificateId, Credential, PublicKey, Revocation, Signature,
};

/// Only an authority can add to either table.
const MAX_CERTIFICATES: usize = 1024;
const MAX_REVOCATIONS: usize = 4096;
/// At least so many of the latest good signatures need no second check.
const RECENT_SIGNATURES: usize = 256;

/// The author of a statement whose signature has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signer {
    /// `None` if its certificate gives only a name.
    pub address: Option<Ipv4Addr>,
    pub key: PublicKey,
    pub is_seed: bool,
}

/// Every defense shares it, so what it remembers sits in cells.
pub struct Keyring {
    keys: Keys,
    known: RefCell<BTreeMap<PublicKey, Known>>,
    ids: RefCell<BTreeMap<CertificateId, PublicKey>>,
    /// Hashes of good signatures with their keys and statements: the newer ones, and the older.
    verified: RefCell<[BTreeSet<[u8; 32]>; 2]>,
    signature_checks: Cell<u64>,
    /// The certificate with which each neighbor last shook hands.
    neighbors: RefCell<BTreeMap<Ipv4Addr, PublicKey>>,
    /// The key whose certificate was last checked for each address.
    holders: RefCell<BTreeMap<Ipv4Addr, PublicKey>>,
    revocations: RefCell<BTreeMap<PublicKey, Revocation>>,
    /// The addresses of the keys whose certificates give only a name.
    leases: RefCell<BTreeMap<PublicKey, Ipv4Addr>>,
}

struct Known {
    certificate: Certificate,
    pair_key: Option<Secret>,
}

impl Keyring {
    /// Revocations by an authority that is not trusted have no effect.
    pub fn new(keys: Keys, revocations: &[Revocation]) -> Self {
        let keyring = Self {
            keys,
            known: RefCell::default(),
            ids: RefCell::default(),
            verified: RefCell::default(),
            signature_checks: Cell::default(),
            neighbors: RefCell::default(),
            holders: RefCell::default(),
            revocations: RefCell::default(),
            leases: RefCell::default(),
        };
        for revocation in keyring.keys.revocations.iter().chain(revocations) {
            keyring.revoke(revocation).ok();
        }
        keyring
    }

    pub fn certificate(&self) -> &Certificate {
        &self.keys.identity.certificate
    }

    pub fn accepts_open(&self) -> bool {
        self.keys.accept_open
    }

    pub fn accepts_legacy(&self) -> bool {
        !self.keys.refuse_legacy
    }

    /// How many signatures it has had to check, which is most of what keyed mode costs.
    pub fn signature_checks(&self) -> u64 {
        self.signature_checks.get()
    }

    pub fn sign(&self, purpose: Purpose, statement: &impl Field) -> Credential {
        Credential {
            certificate: self.certificate().clone(),
            signature: self.sign_bytes(purpose, &statement.to_bytes()),
        }
    }

    pub fn sign_bytes(&self, purpose: Purpose, bytes: &[u8]) -> Signature {
        sign(&self.keys.identity.key, purpose, bytes)
    }

    pub fn verify(
        &self,
        purpose: Purpose,
        statement: &impl Field,
        credential: &Credential,
    ) -> Result<Signer, Discard> {
        let signer = self.check_certificate(&credential.certificate)?;
        let is_good =
            self.is_signed_by(&signer.key, purpose, &statement.to_bytes(), &credential.signature);
        is_good.then_some(signer).ok_or(Discard::BadSignature)
    }

    pub fn is_signed_by(
        &self,
        key: &PublicKey,
        purpose: Purpose,
        bytes: &[u8],
        signature: &Signature,
    ) -> bool {
        let hash = digest(&[key, &signature[..], &labelled(purpose, bytes)].concat());
        let [newer, older] = &mut *self.verified.borrow_mut();
        if !newer.contains(&hash) && !older.contains(&hash) {
            self.signature_checks.update(|count| count + 1);
            if !is_signed_by(key, purpose, bytes, signature) {
                return false;
            }
        }
        newer.insert(hash);
        if newer.len() >= RECENT_SIGNATURES {
            *older = std::mem::take(newer);
        }
        true
    }

    /// This node's own, or one that has been checked.
    pub fn certificate_with_id(&self, id: &CertificateId) -> Option<Certificate> {
        let key = self.ids.borrow().get(id).copied();
        let known = key.and_then(|key| Some(self.known.borrow().get(&key)?.certificate.clone()));
        known.or_else(|| Some(self.certificate().clone()).filter(|own| certificate_id(own) == *id))
    }

    /// Whether [`check_certificate`](Self::check_certificate) would cost no signature check.
    pub fn knows(&self, certificate: &Certificate) -> bool {
        self.known
            .borrow()
            .get(&certificate.body.key)
            .is_some_and(|known| known.certificate == *certificate)
    }

    pub fn check_certificate(&self, certificate: &Certificate) -> Result<Signer, Discard> {
        let body = &certificate.body;
        Discard::Revoked.when(self.is_revoked(&body.key))?;
        if !self.knows(certificate) {
            self.signature_checks.update(|count| count + 1);
            self.keys.check_certificate(certificate)?;
            let known = Known { certificate: certificate.clone(), pair_key: None };
            let mut ids = self.ids.borrow_mut();
            if let Some(gone) = insert_bounded(&mut self.known.borrow_mut(), body.key, known) {
                ids.remove(&certificate_id(&gone.certificate));
            }
            ids.insert(certificate_id(certificate), body.key);
        }
        if let Some(address) = self.address_of(body) {
            insert_bounded(&mut self.holders.borrow_mut(), address, body.key);
        }
        Ok(Signer {
            address: self.address_of(body),
            key: body.key,
            is_seed: body.has(CertificateBody::SEED),
        })
    }

    pub fn address_of(&self, certificate: &CertificateBody) -> Option<Ipv4Addr> {
        certificate.fixed_address().or_else(|| self.leases.borrow().get(&certificate.key).copied())
    }

    /// Whether a certificate that is still good has been seen for this address.
    pub fn knows_a_holder_of(&self, address: Ipv4Addr) -> bool {
        !self.holders_of(address).is_empty()
    }

    /// The keys with a certificate for this address that has been seen and is still good.
    pub fn holders_of(&self, address: Ipv4Addr) -> Vec<PublicKey> {
        let known = self.known.borrow();
        let bodies = known.values().map(|known| &known.certificate.body);
        let holders = bodies.filter(|body| self.address_of(body) == Some(address));
        holders.map(|body| body.key).filter(|key| !self.is_revoked(key)).collect()
    }

    /// Whether a certificate for this key has been seen.
    pub fn knows_key(&self, key: &PublicKey) -> bool {
        self.known.borrow().contains_key(key)
    }

    pub fn is_leased(&self, address: Ipv4Addr) -> bool {
        self.leases.borrow().values().any(|leased| *leased == address)
    }

    /// Takes the holders of addresses, in ascending order and each with one address. A key
    /// that is not listed keeps its address until that goes to another.
    pub fn update_leases(&self, holders: &[(Ipv4Addr, PublicKey)]) {
        let mut leases = self.leases.borrow_mut();
        leases
            .retain(|_, held| holders.binary_search_by_key(held, |(address, _)| *address).is_err());
        leases.extend(holders.iter().map(|(address, key)| (*key, *address)));
    }

    /// Whether the holder of a checked certificate may speak for this host or subnet.
    pub fn check_authority_over(&self, holder: &CertificateBody, network: Ipv4Net) -> Outcome {
        match self.address_of(holder) {
            _ if network.prefix_len() == 0 => {
                holder.has(CertificateBody::GATEWAY).then_some(()).ok_or(Discard::WrongSigner)
            }
            _ if holder.has_subnet(network) => Ok(()),
            Some(address) if network == address.into() => Ok(()),
            _ if holder.fixed_address().is_some() => Err(Discard::WrongSigner),
            _ => Err(Discard::UnknownLease),
        }
    }

    /// The secret that only this node and the holder of a checked certificate can work out:
    /// X25519 between the two Ed25519 keys, through HMAC.
    pub fn pair_key(&self, other: &PublicKey) -> Option<[u8; 32]> {
        let mut known = self.known.borrow_mut();
        let cached = &mut known.get_mut(other)?.pair_key;
        if cached.is_none() {
            let own = &self.certificate().body.key;
            let point =
                VerifyingKey::from_bytes(other).ok().filter(|key| !key.is_weak())?.to_montgomery();
            let scalar = Zeroizing::new(self.keys.identity.key.to_scalar_bytes());
            let shared = Zeroizing::new(point.mul_clamped(*scalar));
            let both = [*own.min(other), *own.max(other)].concat();

            let key = hmac(shared.as_bytes(), &labelled("pair key", &both)).finalize();
            *cached = Some(Secret::new(key.into_bytes().into()));
        }
        cached.as_deref().copied()
    }

    /// For the tags that no third node can make.
    pub fn pairwise_tag_key(&self, other: &PublicKey) -> Option<Secret> {
        let key = hmac(&Zeroizing::new(self.pair_key(other)?), &labelled("tag key", &[]));
        Some(Secret::new(key.finalize().into_bytes().into()))
    }

    pub fn pair_key_with(&self, address: Ipv4Addr) -> Option<[u8; 32]> {
        self.pair_key(&self.key_at(address)?)
    }

    /// The key that has last shown a good certificate for the address, if it still holds that.
    pub fn key_at(&self, address: Ipv4Addr) -> Option<PublicKey> {
        let key = *self.holders.borrow().get(&address)?;
        (self.address_of_key(&key) == Some(address) && !self.is_revoked(&key)).then_some(key)
    }

    /// Whether the node at `address` is certified to route for the network.
    pub fn is_router_for(&self, address: Ipv4Addr, network: Ipv4Net) -> bool {
        let known = self.known.borrow();
        let holder = self.key_at(address).and_then(|key| known.get(&key));
        holder.is_some_and(|holder| {
            self.check_authority_over(&holder.certificate.body, network).is_ok()
        })
    }

    pub fn address_of_key(&self, key: &PublicKey) -> Option<Ipv4Addr> {
        self.address_of(&self.known.borrow().get(key)?.certificate.body)
    }

    pub fn note_neighbor(&self, address: Ipv4Addr, certificate: &Certificate) {
        insert_bounded(&mut self.neighbors.borrow_mut(), address, certificate.body.key);
    }

    pub fn neighbor_certificate(&self, address: Ipv4Addr) -> Option<Certificate> {
        let key = *self.neighbors.borrow().get(&address)?;
        self.known.borrow().get(&key).map(|known| known.certificate.clone())
    }

    pub fn neighbor_key(&self, address: Ipv4Addr) -> Option<PublicKey> {
        self.neighbors.borrow().get(&address).copied()
    }

    pub fn neighbor_with_key(&self, key: &PublicKey) -> Option<Ipv4Addr> {
        self.neighbors.borrow().iter().find_map(|(address, held)| (held == key).then_some(*address))
    }

    /// Fails for a revocation that is not good, or not new.
    pub fn revoke(&self, revocation: &Revocation) -> Outcome {
        Discard::Duplicate.when(self.is_revoked(&revocation.revoked.key))?;
        self.keys.check_revocation(revocation)?;
        let mut revocations = self.revocations.borrow_mut();
        Discard::TableFull.when(revocations.len() >= MAX_REVOCATIONS)?;
        revocations.insert(revocation.revoked.key, revocation.clone());
        Ok(())
    }

    pub fn is_revoked(&self, key: &PublicKey) -> bool {
        self.revocations.borrow().contains_key(key)
    }

    pub fn revocation_count(&self) -> usize {
        self.revocations.borrow().len()
    }

    pub fn revocations(&self) -> Vec<Revocation> {
        self.revocations.borrow().values().cloned().collect()
    }
}

/// Returns the value that it replaced or evicted. Keys are random, so the next one up is as good to
/// evict as any.
fn insert_bounded<K: Ord + Copy, V>(map: &mut BTreeMap<K, V>, key: K, value: V) -> Option<V> {
    let is_full = map.len() >= MAX_CERTIFICATES;
    let next = map.range(key..).chain(&*map).next().map(|(next, _)| *next);
    let evicted = next.filter(|_| is_full).and_then(|next| map.remove(&next));
    map.insert(key, value).or(evicted)
}
