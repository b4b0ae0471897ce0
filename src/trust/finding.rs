//! What a defense reports, and what the ledger makes of it.

use std::net::Ipv4Addr;

use crate::wire::keyed::PublicKey;

/// A node, or a link when it is not known which of its ends is at fault.
pub use crate::wire::extension::Avoided as Subject;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub subject: Subject,
    /// The name of the defense.
    pub detector: &'static str,
    pub severity: Severity,
    /// In plain words and with figures, to follow the subject's address.
    pub reason: String,
}

impl Finding {
    pub fn new(node: Ipv4Addr, detector: &'static str, severity: Severity, reason: String) -> Self {
        Self { subject: Subject::Node(node), detector, severity, reason }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// Another node says so. The subject is tested and avoided, however many say it.
    Hearsay { accuser: Ipv4Addr },
    /// Another node has said so under its signature, though not when, nor of which key. The
    /// subject is tested.
    Accusation { accuser: Ipv4Addr },
    /// Asked just now, it says that it has caught this key itself. Enough votes make a quorum.
    Vote { accuser: Ipv4Addr, key: PublicKey },
    /// Enough others say so. As they may collude, the `quorum` setting decides what follows.
    Quorum,
    /// We saw something that may have an innocent cause. The subject is tested and avoided.
    Suspicion,
    /// We saw something that has none. The subject is blacklisted, and we announce that.
    Evidence,
    /// A seed of the backbone has convicted the subject on evidence of its own. The subject is blacklisted.
    SeedConviction,
    /// Every node can check it. The subject is blacklisted.
    Proof,
}

impl Severity {
    pub fn accuser(self) -> Option<Ipv4Addr> {
        match self {
            Self::Hearsay { accuser }
            | Self::Accusation { accuser }
            | Self::Vote { accuser, .. } => Some(accuser),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Hearsay { .. } => "hearsay",
            Self::Accusation { .. } => "accusation",
            Self::Vote { .. } => "vote",
            Self::Quorum => "quorum",
            Self::Suspicion => "suspicion",
            Self::Evidence => "evidence",
            Self::SeedConviction => "verdict",
            Self::Proof => "proof",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Suspected(Finding),
    Blacklisted {
        node: Ipv4Addr,
        detector: String,
        reason: String,
        on_own_evidence: bool,
    },
    Released(Ipv4Addr),
    /// The list of what to steer around has changed; the worst come first.
    Avoid(Vec<Subject>),
}
