//! The variants to compare: built-in ones, and `[variant.NAME]` tables.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use toml::{Spanned, Value};

use super::source::{Source, suggest};

const BUILT_IN: [&str; 8] = [
    "no-attack",
    "undefended",
    "defended",
    "babeld",
    "babeld-no-attack",
    "babeld-tuned",
    "static",
    "ns3-aodv",
];

/// Settings of `aodvd` that differ by node, or that keep a run off the host's files.
pub const SET_BY_THE_LAB: [&str; 5] =
    ["interfaces", "prefix", "control_socket", "state_dir", "identity"];

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    #[default]
    Aodvd,
    Babeld,
    /// babeld with short timers.
    BabeldTuned,
    /// The cheapest paths at the start, set by the lab.
    Static,
    /// ns-3's own AODV, inside the radio channel.
    Ns3Aodv,
}

impl Protocol {
    pub fn is_babel(self) -> bool {
        matches!(self, Self::Babeld | Self::BabeldTuned)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    #[serde(default)]
    router: Protocol,
    program: Option<Spanned<PathBuf>>,
    keyed: Option<bool>,
    attackers: Option<usize>,
    defenses: Option<Vec<String>>,
    config: Option<Spanned<toml::Table>>,
}

/// One way to run a scenario.
#[derive(Clone, Debug)]
pub struct Variant {
    pub name: String,
    pub protocol: Protocol,
    /// An `aodvd` to run in place of the one that was built with the lab.
    pub program: Option<PathBuf>,
    /// Whether the nodes have identities.
    pub keyed: bool,
    /// How many of the scenario's attackers attack. The rest are honest nodes.
    pub attackers: usize,
    /// The settings of `aodvd` that all nodes share.
    pub config: toml::Table,
    /// The file and line to blame if `aodvd` refuses them.
    pub config_place: String,
}

impl Variant {
    pub fn set_program(&mut self, program: &Path) -> Result<()> {
        let remedy = || format!("cannot find {}; give the path of an aodvd", program.display());
        self.program = Some(program.canonicalize().with_context(remedy)?);
        Ok(())
    }
}

/// All that a scenario says about variants.
#[derive(Clone)]
pub struct Catalog {
    pub source: Source,
    pub custom: BTreeMap<Spanned<String>, Table>,
    pub config: Option<Spanned<toml::Table>>,
    pub attackers: usize,
    pub keyed: bool,
    pub has_radio: bool,
}

impl Catalog {
    /// Checks the tables, and returns the variants that run unless others are asked for.
    pub fn read(&self, listed: Option<&Spanned<Vec<Spanned<String>>>>) -> Result<Vec<Variant>> {
        self.check()?;
        let Some(listed) = listed else {
            let mut custom: Vec<_> = self.custom.keys().collect();
            custom.sort_by_key(|name| name.span().start);
            let names = match (custom.len(), self.attackers) {
                (0, 0) => vec!["defended"],
                (0, _) => BUILT_IN[..3].to_vec(),
                _ => custom.iter().map(|name| name.get_ref().as_str()).collect(),
            };
            return names.into_iter().map(|name| self.find(name)).collect();
        };
        self.source.require(!listed.get_ref().is_empty(), listed, "name at least one variant")?;
        let mut variants: Vec<Variant> = Vec::new();
        for name in listed.get_ref() {
            let is_new = variants.iter().all(|variant| variant.name != *name.get_ref());
            self.source.require(is_new, name, "this variant is listed twice; remove one")?;
            variants.push(self.find(name.get_ref()).map_err(|why| self.source.error(name, why))?);
        }
        Ok(variants)
    }

    /// `keyed-` or `open-` before any variant's name gives it in that mode.
    pub fn find(&self, full_name: &str) -> Result<Variant> {
        let (mode, name) = match full_name.split_once('-') {
            _ if self.custom.contains_key(full_name) => (None, full_name),
            Some(("keyed", name)) => (Some(true), name),
            Some(("open", name)) => (Some(false), name),
            _ => (None, full_name),
        };
        let Some(table) = self.custom.get(name).cloned().or_else(|| built_in(name)) else {
            let custom = self.custom.keys().map(|name| name.get_ref().as_str());
            let defenses = defenses(true);
            let known =
                BUILT_IN.into_iter().chain(defenses.iter().map(String::as_str)).chain(custom);
            anyhow::bail!("unknown variant `{name}`; {}", suggest(name, known));
        };
        let is_simulated = table.router == Protocol::Ns3Aodv;
        anyhow::ensure!(
            self.has_radio || !is_simulated,
            "ns-3's AODV runs inside the radio channel; add [radio]"
        );
        let mut config = toml::Table::new();
        let own_span = self.custom.get_key_value(name).map(|(name, _)| name.span());
        let span = own_span.or(self.config.as_ref().map(Spanned::span)).unwrap_or_default();
        for layer in [&self.config, &table.config].into_iter().flatten() {
            merge(&mut config, layer.get_ref().clone());
        }
        if let Some(defenses) = table.defenses {
            let enabled = toml::Table::from_iter([("enabled".into(), defenses.into())]);
            merge(&mut config, toml::Table::from_iter([("defense".into(), enabled.into())]));
        }
        Ok(Variant {
            name: full_name.into(),
            protocol: table.router,
            program: table
                .program
                .map(|program| Path::new(".").join(self.source.resolve(program.get_ref()))),
            keyed: table.router == Protocol::Aodvd && mode.or(table.keyed).unwrap_or(self.keyed),
            attackers: if is_simulated { 0 } else { table.attackers.unwrap_or(self.attackers) },
            config,
            config_place: self.source.place(span),
        })
    }

    fn check(&self) -> Result<()> {
        for (name, table) in &self.custom {
            // The name becomes part of file names.
            let is_plain = |letter: char| letter.is_alphanumeric() || "-_+".contains(letter);
            self.source.require(
                !name.get_ref().is_empty() && name.get_ref().chars().all(is_plain),
                name,
                "name a variant with letters, digits, `-`, `_` and `+`",
            )?;
            self.source.require(
                table.attackers.is_none_or(|count| count <= self.attackers),
                name,
                format!("lower `attackers`: the scenario has {}", self.attackers),
            )?;
            if let Some(program) = &table.program {
                let remedy = "`program` is another build of aodvd; remove it, or `router`";
                self.source.require(table.router == Protocol::Aodvd, program, remedy)?;
                let remedy = "there is no such program; the path starts at the scenario's folder";
                let exists = self.source.resolve(program.get_ref()).is_file();
                self.source.require(exists, program, remedy)?;
            }
        }
        let configs = self.custom.values().map(|table| &table.config).chain([&self.config]);
        for config in configs.flatten() {
            for key in SET_BY_THE_LAB {
                let remedy = format!("the lab sets `{key}` itself; remove it");
                self.source.require(!config.get_ref().contains_key(key), config, remedy)?;
            }
        }
        Ok(())
    }
}

fn built_in(name: &str) -> Option<Table> {
    let all = Table::default();
    let is_defense = |is_keyed| defenses(is_keyed).iter().any(|defense| defense == name);
    Some(match name {
        "defended" => all,
        "no-attack" => Table { attackers: Some(0), ..all },
        "undefended" => Table { defenses: Some(Vec::new()), ..all },
        "babeld" => Table { router: Protocol::Babeld, ..all },
        "babeld-no-attack" => Table { router: Protocol::Babeld, attackers: Some(0), ..all },
        "babeld-tuned" => Table { router: Protocol::BabeldTuned, ..all },
        "static" => Table { router: Protocol::Static, ..all },
        "ns3-aodv" => Table { router: Protocol::Ns3Aodv, ..all },
        _ if is_defense(true) => {
            let keyed = (!is_defense(false)).then_some(true);
            Table { defenses: Some(vec![name.into()]), keyed, ..all }
        }
        _ => return None,
    })
}

/// Each of these names a variant in which that defense works alone.
pub fn defenses(is_keyed: bool) -> Vec<String> {
    let all = Value::try_from(aodvd::node::DefenseSettings::default().active(is_keyed));
    all.ok().and_then(|all| all.try_into().ok()).expect("defenses have plain names")
}

fn merge(base: &mut toml::Table, layer: toml::Table) {
    for (key, value) in layer {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(value)) => merge(inner, value),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
