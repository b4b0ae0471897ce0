//! Which defenses there are, and the `[defense]` table that switches them on.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::monitor;
use crate::backbone::leasing::Exchange;
use crate::defense::{self, Defense, alert, probe};
use crate::observe::{Mtv, MtvSettings};
use crate::support::Invalid;
use crate::{auth, backbone, trust};

/// Makes everything that lists the defenses from one row for each: its [`Name`], its module, its
/// type, and its position in the pipeline. The module has a `NAME`, and `Settings` with a `check`.
macro_rules! defenses {
    ($($name:ident: $module:ident::$machine:ident at $position:literal,)*) => {
        /// A defense that the operator can switch on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        pub enum Name {
            $($name,)*
            Signatures,
            Backbone,
        }

        const ALL: &[Name] = &[$(Name::$name,)* Name::Signatures, Name::Backbone];

        #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct Settings {
            /// Unset, it is all that the mode allows.
            pub enabled: Option<Vec<Name>>,
            pub ledger: trust::Settings,
            $(pub $module: defense::$module::Settings,)*
            pub mtv: MtvSettings,
            pub backbone: backbone::Settings,
        }

        impl Settings {
            pub fn check(&self) -> Result<(), Invalid> {
                $(self.$module.check()?;)*
                self.ledger.check().and(self.mtv.check()).and(self.backbone.check())
            }

            fn enabled_defenses(&self) -> Vec<Option<StageConfig>> {
                vec![$(self.is_enabled(Name::$name).then(|| {
                    let new = defense::$module::$machine::new;
                    StageConfig::new($position, defense::$module::NAME, &self.$module, new)
                }),)*]
            }
        }
    };
}

// A message from the wire passes the lower positions first. `Settings::stages` uses 10, 20, 50 and 60.
defenses! {
    Peak: peak::Peak at 80,
    Bait: bait::Bait at 70,
    Watchdog: watchdog::Watchdog at 30,
    Audit: audit::Audit at 40,
    Integrity: integrity::Integrity at 90,
    Reverse: reverse::ReverseDiscovery at 100,
}

impl Name {
    pub fn needs_keys(self) -> bool {
        matches!(self, Self::Signatures | Self::Backbone)
    }
}

impl Settings {
    pub fn active(&self, is_keyed: bool) -> Vec<Name> {
        let allowed = ALL.iter().copied().filter(|name| is_keyed || !name.needs_keys());
        allowed.filter(|name| self.is_enabled(*name)).collect()
    }

    /// Whether the node runs the backbone, and so takes part in the leasing of addresses.
    pub fn leases(&self, is_keyed: bool) -> bool {
        is_keyed && self.is_enabled(Name::Backbone)
    }

    pub fn is_enabled(&self, name: Name) -> bool {
        self.enabled.as_ref().is_none_or(|enabled| enabled.contains(&name))
    }

    pub(super) fn auth(&self) -> auth::Settings {
        auth::Settings {
            requires_signatures: self.is_enabled(Name::Signatures),
            acts_on_proofs: ALL.iter().any(|name| self.is_enabled(*name)),
            proof_lifetime: self.ledger.blacklist_time,
        }
    }

    /// The enabled defenses and the stages that serve them, from the wire inward.
    pub(super) fn stages(&self, is_keyed: bool, leasing: &Rc<Exchange>) -> Vec<StageConfig> {
        let (defends, has_backbone) = (!self.active(is_keyed).is_empty(), self.leases(is_keyed));
        let prober = probe::Settings {
            addresses_to_convict: self.bait.addresses_to_convict,
            detector: self.is_enabled(Name::Bait).then_some(defense::bait::NAME),
        };
        let shared = [
            defends.then(|| {
                StageConfig::new(10, alert::NAME, &(), |()| alert::Alerts::new(defense::peak::NAME))
            }),
            (self.is_enabled(Name::Watchdog) || has_backbone)
                .then(|| StageConfig::new(20, monitor::NAME, &self.mtv, Mtv::new)),
            defends.then(|| StageConfig::new(50, probe::NAME, &prober, probe::Prober::new)),
            has_backbone.then(|| {
                let leasing = Rc::clone(leasing);
                let new = |settings| backbone::Backbone::new(settings, leasing);
                StageConfig::new(60, backbone::NAME, &self.backbone, new)
            }),
        ];
        let mut stages: Vec<_> =
            shared.into_iter().chain(self.enabled_defenses()).flatten().collect();
        stages.sort_by_key(|stage| stage.position);
        stages
    }
}

/// How to make one stage of the pipeline.
pub(super) struct StageConfig {
    position: u8,
    pub name: &'static str,
    /// Its settings in print. A reload restarts a stage only if they change.
    pub settings: String,
    pub build: Box<dyn FnOnce() -> Box<dyn Defense>>,
}

impl StageConfig {
    fn new<S: Clone + std::fmt::Debug + 'static, D: Defense + 'static>(
        position: u8,
        name: &'static str,
        settings: &S,
        new: impl FnOnce(S) -> D + 'static,
    ) -> Self {
        let (settings, own) = (format!("{settings:?}"), settings.clone());
        Self { position, name, settings, build: Box::new(move || Box::new(new(own))) }
    }
}
