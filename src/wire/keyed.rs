//! The layouts of keyed mode. Nothing here is checked: that is for `trust::keys`.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use zeroize::Zeroize;

use super::codec::{Blob, Field, record};
use super::extension::{Subnet, extension_types};
use super::private::private_types;
use super::{Extensions, SequenceNumber};
use crate::support::Discard;

pub type PublicKey = [u8; 32];
pub type Signature = [u8; 64];
/// The first bytes of the SHA-256 of an authority's key. It only picks the key to check with.
pub type AuthorityId = [u8; 4];
/// The first bytes of the SHA-256 of a whole [`Certificate`].
pub type CertificateId = [u8; 6];
pub type ShortTag = [u8; 8];

extension_types! {
    104 => AuthTrailer,
    105 => RouteSignature,
    106 => LastSigned,
    107 => Unverified,
    108 => Credential,
    109 => SyncDigest,
    111 => ShortTrailer,
    113 => ShortRouteSignature,
    114 => ShortLastSigned,
    115 => NeighborTags,
    116 => TagRequest,
}

impl Extensions {
    /// Removes those that are good for one hop only, and must never be passed on.
    pub fn remove_hop_by_hop(&mut self) {
        self.remove::<AuthTrailer>();
        self.remove::<ShortTrailer>();
        self.remove::<ShortRouteSignature>();
        self.remove::<ShortLastSigned>();
        self.remove::<NeighborTags>();
        self.remove::<TagRequest>();
    }
}

private_types! {
    102 => HandshakeMessage,
    103 => SyncSolicit,
    104 => Proof,
    105 => Revocation,
    106 => CertificateRequest,
    107 => Certificate,
}

record! {
    /// What an authority says of a key.
    pub struct CertificateBody {
        pub authority: AuthorityId,
        pub flags: u8,
        /// Unspecified for a node that leases its address.
        pub address: Ipv4Addr,
        /// UTF-8; may be empty.
        pub name: Vec<u8>,
        /// What the node may answer for beside its address.
        pub subnets: Vec<Subnet>,
        pub key: PublicKey,
    }
}

impl CertificateBody {
    pub const SEED: u8 = 0x01;
    pub const GATEWAY: u8 = 0x02;
    /// These two keep a credential within one extension.
    pub const LONGEST_NAME: usize = 32;
    pub const MOST_SUBNETS: usize = 6;

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn fixed_address(&self) -> Option<Ipv4Addr> {
        Some(self.address).filter(|address| !address.is_unspecified())
    }

    pub fn has_subnet(&self, network: Ipv4Net) -> bool {
        self.subnets.iter().filter_map(Subnet::to_network).any(|subnet| subnet.contains(&network))
    }
}

record! {
    pub struct Certificate {
        pub body: CertificateBody,
        pub signature: Signature,
    }
}

record! {
    /// A signature with all that a stranger needs to check it. As an extension, it signs a private
    /// message.
    pub struct Credential {
        pub certificate: Certificate,
        pub signature: Signature,
    }
}

record! {
    /// The last extension of a message between keyed neighbors, in the long form that every release
    /// reads.
    pub struct AuthTrailer {
        /// Random, and new at each start of the sender.
        pub epoch: u64,
        /// Microseconds into the epoch; never the same twice.
        pub timestamp: u64,
        /// Cheap to check, but every neighbor of the sender could make it.
        pub tag: [u8; 12],
        pub signature: Signature,
    }
}

record! {
    /// In place of an [`AuthTrailer`], between nodes that have told each other [`Secrets::SHORT_FORMS`].
    pub struct ShortTrailer {
        /// The low bits. The tag covers them all.
        pub epoch: u16,
        pub timestamp: [u8; 6],
        /// Covers the signature too. A unicast's is made with a key that only its two ends have.
        pub tag: ShortTag,
        /// That of the [`AuthTrailer`] which the message would have in the long form.
        pub signature: Option<Signature>,
    }
}

impl ShortTrailer {
    /// Almost nine years.
    pub const LAST_TIMESTAMP: u64 = (1 << 48) - 1;

    pub fn new(epoch: u64, timestamp: u64, tag: ShortTag, signature: Option<Signature>) -> Self {
        let [_, _, timestamp @ ..] = timestamp.to_be_bytes();
        Self { epoch: epoch as u16, timestamp, tag, signature }
    }

    pub fn timestamp(&self) -> u64 {
        self.timestamp.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
    }
}

record! {
    /// On a unicast: the sender wants a [`NeighborTag`] on the recipient's broadcasts.
    pub struct TagRequest {
        pub reserved: u8,
    }
}

record! {
    /// On a broadcast, for the neighbors that have asked.
    pub struct NeighborTags {
        pub tags: Vec<NeighborTag>,
    }
}

record! {
    pub struct NeighborTag {
        pub neighbor: Ipv4Addr,
        /// Made with the key that only this neighbor and the sender have.
        pub tag: ShortTag,
    }
}

record! {
    /// The IP fields that an [`AuthTrailer`] covers, ahead of the message itself.
    pub struct PseudoHeader {
        pub sender: Ipv4Addr,
        /// 255.255.255.255 for a broadcast.
        pub recipient: Ipv4Addr,
        pub ttl: u8,
    }
}

record! {
    /// On a RREP from its destination, and on a RREQ from its originator.
    pub struct RouteSignature {
        /// Of the request that it was made for, else zero. With it, a relay can answer from its
        /// reverse route with the signature that made the route.
        pub request_digest: [u8; 16],
        pub credential: Credential,
    }
}

record! {
    /// On a RREQ: the destination's own signature over the requested sequence number less one.
    pub struct LastSigned {
        pub prefix_size: u8,
        pub sequence: SequenceNumber,
        pub signature: RouteSignature,
    }
}

record! {
    /// A [`RouteSignature`] whose certificate has been sent before.
    pub struct ShortRouteSignature {
        pub certificate: CertificateId,
        pub signature: Signature,
        /// Absent if it is that of the request which carries it, or elsewhere if it is zero.
        pub request_digest: Option<[u8; 16]>,
    }
}

record! {
    /// A [`LastSigned`] whose certificate has been sent before.
    pub struct ShortLastSigned {
        pub prefix_size: u8,
        pub sequence: SequenceNumber,
        pub signature: ShortRouteSignature,
    }
}

record! {
    /// Asks a neighbor for a [`Certificate`] that it has referred to.
    pub struct CertificateRequest {
        pub id: CertificateId,
    }
}

record! {
    /// On a RREQ or RREP: the sender passes it on without vouching for its signature.
    pub struct Unverified {
        pub reserved: u8,
    }
}

record! {
    /// On any message: a hash of the proofs and revocations that the sender holds, if any.
    pub struct SyncDigest {
        pub digest: u32,
    }
}

record! {
    /// One step of the handshake between two neighbors.
    pub struct HandshakeMessage {
        pub target: Ipv4Addr,
        pub certificate: Certificate,
        /// For the target to echo.
        pub challenge: [u8; 16],
        /// A nonce and the encrypted [`Secrets`]; empty while there is no challenge to echo.
        pub secrets: Vec<u8>,
    }
}

/// What a step of the handshake carries encrypted, so that no outsider can read or change it.
pub struct Secrets {
    pub echo: [u8; 16],
    /// 1 if the sender has its session, and needs no answer.
    pub is_final: u8,
    pub mac: [u8; 6],
    pub epoch: u64,
    pub timestamp: u64,
    pub tag_key: [u8; 32],
    /// Earlier releases end before this field, and ignore it.
    pub features: u8,
}

impl Secrets {
    /// The sender reads short trailers and all that goes with them.
    pub const SHORT_FORMS: u8 = 0x01;

    pub fn is_legacy(&self) -> bool {
        self.features & Self::SHORT_FORMS == 0
    }
}

impl Field for Secrets {
    fn parse(input: &mut &[u8]) -> Result<Self, Discard> {
        let ((echo, is_final, mac), (epoch, timestamp, tag_key)) =
            (Field::parse(input)?, Field::parse(input)?);
        let features = u8::parse(input).unwrap_or(0);
        Ok(Self { echo, is_final, mac, epoch, timestamp, tag_key, features })
    }

    fn emit(&self, output: &mut Vec<u8>) {
        (self.echo, self.is_final, self.mac).emit(output);
        (self.epoch, self.timestamp, self.tag_key).emit(output);
        self.features.emit(output);
    }
}

impl Drop for Secrets {
    fn drop(&mut self) {
        self.tag_key.zeroize();
    }
}

record! {
    /// An empty message that triggers a handshake and a revocation sync.
    pub struct SyncSolicit {
        pub reserved: u8,
    }
}

record! {
    /// A forged reply with its sender's [`AuthTrailer`].
    pub struct Proof {
        pub certificate: Certificate,
        pub pseudo_header: PseudoHeader,
        pub message: Blob,
    }
}

record! {
    pub struct Revoked {
        pub authority: AuthorityId,
        pub key: PublicKey,
        /// The one in the key's certificate.
        pub address: Ipv4Addr,
    }
}

record! {
    pub struct Revocation {
        pub revoked: Revoked,
        pub signature: Signature,
    }
}
