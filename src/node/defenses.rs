//! The `[defense]` table, and the line of defenses that it calls for.

use serde::{Deserialize, Serialize};

use super::monitor as reliability;
use crate::auth::{neighbor as gate, revocation_sync as news, signatures};
use crate::backbone;
use crate::defense::{Defense, alert, audit, bait, integrity, peak, reverse, watchdog};
use crate::support::Invalid;
use crate::trust;
use crate::trust::keys::Keys;

/// A defense that the operator can switch on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Name {
    Peak,
    Bait,
    Watchdog,
    Audit,
    Integrity,
    Reverse,
    Signatures,
    Backbone,
}

impl Name {
    const ALL: &[Self] = &[
        Self::Peak,
        Self::Bait,
        Self::Watchdog,
        Self::Audit,
        Self::Integrity,
        Self::Reverse,
        Self::Signatures,
        Self::Backbone,
    ];

    pub fn needs_keys(self) -> bool {
        matches!(self, Self::Signatures | Self::Backbone)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Unset, it is all that the mode allows.
    pub enabled: Option<Vec<Name>>,
    pub ledger: trust::Settings,
    pub peak: peak::Settings,
    pub bait: bait::Settings,
    pub watchdog: watchdog::Settings,
    pub mtv: reliability::Settings,
    pub audit: audit::Settings,
    pub integrity: integrity::Settings,
    pub reverse: reverse::Settings,
    pub backbone: backbone::Settings,
}

/// One place in the line. A reload restarts a defense only if this value changes.
#[derive(Clone, Debug, PartialEq)]
pub enum StageConfig {
    /// New keys call for new handshakes.
    Gate(Box<Keys>),
    Signatures {
        is_enabled: bool,
    },
    News(news::Settings),
    Alert,
    Reliability(reliability::Settings),
    Watchdog(watchdog::Settings),
    Audit(audit::Settings),
    Backbone(backbone::Settings),
    Bait(bait::Settings),
    Peak(peak::Settings),
    Integrity(integrity::Settings),
    Reverse(reverse::Settings),
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        self.ledger.check()?;
        self.peak.check()?;
        self.watchdog.check()?;
        self.mtv.check()?;
        self.audit.check()?;
        self.integrity.check()?;
        self.reverse.check()?;
        self.backbone.check()?;
        self.bait.check()
    }

    pub fn active(&self, is_keyed: bool) -> Vec<Name> {
        let allowed = Name::ALL.iter().copied().filter(|name| is_keyed || !name.needs_keys());
        allowed.filter(|name| self.is_enabled(*name)).collect()
    }

    /// Whether the node takes part in the leasing of addresses.
    pub fn leases(&self, is_keyed: bool) -> bool {
        is_keyed && self.is_enabled(Name::Backbone)
    }

    pub fn is_enabled(&self, name: Name) -> bool {
        self.enabled.as_ref().is_none_or(|enabled| enabled.contains(&name))
    }

    /// From the wire inward. `bait` is ahead of `peak`, which would take answers to bait for
    /// routes.
    pub fn line(&self, keys: Option<&Keys>) -> Vec<StageConfig> {
        let defends = !self.active(keys.is_some()).is_empty();
        let news = news::Settings { convicts: defends, proof_lifetime: self.ledger.blacklist_time };
        [
            keys.map(|keys| StageConfig::Gate(Box::new(keys.clone()))),
            keys.map(|_| StageConfig::Signatures { is_enabled: self.is_enabled(Name::Signatures) }),
            keys.map(|_| StageConfig::News(news)),
            defends.then_some(StageConfig::Alert),
            (self.is_enabled(Name::Watchdog) || self.leases(keys.is_some()))
                .then(|| StageConfig::Reliability(self.mtv.clone())),
            self.is_enabled(Name::Watchdog).then(|| StageConfig::Watchdog(self.watchdog.clone())),
            self.is_enabled(Name::Audit).then(|| StageConfig::Audit(self.audit.clone())),
            keys.filter(|_| self.is_enabled(Name::Backbone))
                .map(|_| StageConfig::Backbone(self.backbone.clone())),
            self.is_enabled(Name::Bait).then(|| StageConfig::Bait(self.bait.clone())),
            self.is_enabled(Name::Peak).then(|| StageConfig::Peak(self.peak.clone())),
            self.is_enabled(Name::Integrity)
                .then(|| StageConfig::Integrity(self.integrity.clone())),
            self.is_enabled(Name::Reverse).then(|| StageConfig::Reverse(self.reverse.clone())),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

impl StageConfig {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Gate(_) => gate::NAME,
            Self::Signatures { .. } => signatures::NAME,
            Self::News(_) => news::NAME,
            Self::Alert => alert::NAME,
            Self::Reliability(_) => reliability::NAME,
            Self::Watchdog(_) => watchdog::NAME,
            Self::Audit(_) => audit::NAME,
            Self::Backbone(_) => backbone::NAME,
            Self::Bait(_) => bait::NAME,
            Self::Peak(_) => peak::NAME,
            Self::Integrity(_) => integrity::NAME,
            Self::Reverse(_) => reverse::NAME,
        }
    }

    pub fn build(&self) -> Box<dyn Defense> {
        match self.clone() {
            Self::Gate(_) => Box::new(gate::Gate::new()),
            Self::Signatures { is_enabled } => Box::new(signatures::Signatures::new(is_enabled)),
            Self::News(settings) => Box::new(news::News::new(settings)),
            Self::Alert => Box::new(alert::Alerts::new()),
            Self::Reliability(settings) => Box::new(reliability::Reliability::new(settings)),
            Self::Watchdog(settings) => Box::new(watchdog::Watchdog::new(settings)),
            Self::Audit(settings) => Box::new(audit::Audit::new(settings)),
            Self::Backbone(settings) => Box::new(backbone::Backbone::new(settings)),
            Self::Bait(settings) => Box::new(bait::Bait::new(settings)),
            Self::Peak(settings) => Box::new(peak::Peak::new(settings)),
            Self::Integrity(settings) => Box::new(integrity::Integrity::new(settings)),
            Self::Reverse(settings) => Box::new(reverse::ReverseSearch::new(settings)),
        }
    }
}
