//! Every reason for which a packet is dropped.

macro_rules! reasons {
    ($($variant:ident = $name:literal: $meaning:literal,)*) => {
        /// Why a packet was dropped. The names are the keys of `dropped` in `aodvctl stats`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
        pub enum Discard {
            $(#[error($meaning)] $variant,)*
        }

        impl Discard {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

/// `Err` says why a message or packet was dropped.
pub type Outcome<T = ()> = Result<T, Discard>;

impl Discard {
    /// Fails for this reason if the condition holds.
    pub(crate) fn when(self, condition: bool) -> Outcome {
        if condition { Err(self) } else { Ok(()) }
    }
}

reasons! {
    Truncated = "truncated": "the message ends before its last field",
    UnknownType = "unknown_type": "the message type is unknown",
    BadField = "bad_field": "a field has a value that its format rules out",
    BadExtension = "bad_extension": "an extension runs past the end of the message",
    MandatoryExtension = "mandatory_extension": "an unknown extension may not be skipped",
    TooLong = "too_long": "the message is too long to pass on",
    BadSender = "bad_sender": "the sender's address cannot be a neighbor's",
    BadAddress = "bad_address": "the message names an address that gets no route",
    TooManyHops = "too_many_hops": "the hop count is beyond net_diameter",
    Duplicate = "duplicate": "the message was seen before",
    Stale = "stale": "the sequence number is older than the stored one",
    NoReverseRoute = "no_reverse_route": "there is no way back to the originator",
    Unrequested = "unrequested": "the reply answers no request that went through this node",
    OneWayLink = "one_way_link": "the sender does not hear this node",
    PoorLink = "poor_link": "the request's ring is too small for the link that it came by",
    Avoided = "avoided": "the search avoids the sender",
    Blacklisted = "blacklisted": "the sender is blacklisted",
    RateLimited = "rate_limited": "the sender exceeds its share of messages",
    TableFull = "table_full": "a table is at its limit",
    RebootWait = "reboot_wait": "the node is waiting after an unclean stop",
    NoInterface = "no_interface": "no interface is ready",
    BadPacket = "bad_packet": "the data packet is not IPv4 to an address in the mesh",
    NoRoute = "no_route": "there is no route for a packet in transit",
    SearchFailed = "search_failed": "the search for a route got no reply",
    RouteRefused = "route_refused": "the kernel refused the route",
    QueueFull = "queue_full": "too many packets are waiting for routes",
    Unauthenticated = "unauthenticated": "the message has no seal",
    UnknownSession = "unknown_session": "no handshake with the sender came about",
    BadTag = "bad_tag": "the message is not from the node that it names",
    SharedTag = "shared_tag": "the sender's tag key has been misused, and the message has no pairwise tag",
    Legacy = "legacy": "the sender runs an earlier release, and refuse_legacy is set",
    UnknownCertificate = "unknown_certificate": "a certificate that the message refers to could not be had",
    Overloaded = "overloaded": "requests arrive faster than the node can check them",
    Replayed = "replayed": "the sealed message has come before",
    Expired = "expired": "the sealed message is too old",
    Unsigned = "unsigned": "a route or an accusation has no signature",
    BadSignature = "bad_signature": "a signature is false",
    WrongSigner = "wrong_signer": "the certificate is for another address",
    UnknownAuthority = "unknown_authority": "the certificate is from an authority that is not trusted",
    NoAuthority = "no_authority": "the author of a backbone statement has no right to make it",
    UnknownLease = "unknown_lease": "the signer's address is not known",
    Revoked = "revoked": "the key has been revoked",
    BadProof = "bad_proof": "the proof shows no forgery",
    AbovePeak = "above_peak": "the reply's sequence number is above PEAK and was not confirmed",
    BaitAnswer = "bait_answer": "the reply answers a bait request",
    FailedTest = "failed_test": "the sender of a held reply answered bait",
    PassedOver = "passed_over": "a later reply to the same search was preferred",
}
