//! The daemon's settings: the config file, with the command line laid over it.

mod arguments;
mod explain;
pub(crate) mod key_files;
mod keys;
pub(crate) mod sensors;
mod values;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ipnet::Ipv4Net;
use serde::{Deserialize, Deserializer};

pub use arguments::Arguments;
pub use explain::ConfigError;
use explain::Source;

use crate::node;
use crate::routing;
use crate::support::{Legacy, decode_text};
use crate::trust::keys::Keys;

const DEFAULT_FILE: &str = "/etc/aodvd/aodvd.toml";
pub(crate) const DEFAULT_SOCKET: &str = "/run/aodvd/control";
pub(crate) const DEFAULT_STATE_DIR: &str = "/var/lib/aodvd";

/// Far beyond any real config; it keeps a wrong path from filling the memory.
const LARGEST_FILE: u64 = 1024 * 1024;

/// The key to point at, and the problem with its remedy.
type Problem = (String, String);

/// docs/configuration.md describes each key.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "interface_names")]
    pub interfaces: Vec<String>,
    #[serde(deserialize_with = "mesh_prefix")]
    pub(crate) prefix: Option<Ipv4Net>,
    #[serde(deserialize_with = "subnets")]
    pub(crate) subnets: Vec<Ipv4Net>,
    #[serde(deserialize_with = "subnets")]
    pub(crate) advertise: Vec<Ipv4Net>,
    pub(crate) gateway: Gateway,
    pub(crate) address: Address,
    pub(crate) broadcast: Broadcast,
    /// By mesh interface.
    monitors: BTreeMap<String, MonitorChoice>,
    #[serde(deserialize_with = "socket_path")]
    control_socket: Option<PathBuf>,
    pub(crate) control_group: Option<String>,
    #[serde(deserialize_with = "path")]
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) log_level: LogLevel,
    #[serde(deserialize_with = "path")]
    identity: Option<PathBuf>,
    #[serde(rename = "keys")]
    key_table: keys::Table,
    /// What `identity` and `[keys]` come to.
    #[serde(skip)]
    pub(crate) keys: Option<Keys>,
    pub(crate) sensors: sensors::Sensors,
    pub(crate) aodv: routing::Parameters,
    pub defense: crate::node::DefenseSettings,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Gateway {
    #[default]
    Off,
    /// Reach outside addresses through the nearest gateway, unless there is a default route.
    Use,
    /// Be a gateway while there is an uplink, and otherwise as `Use`.
    Offer,
}

/// Where the node's address comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Address {
    /// The administrator gives the interface one.
    #[default]
    Static,
    /// It is leased from the backbone.
    Auto,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Broadcast {
    /// As `Limited`, with a copy to the subnet while a neighbor uses only that address.
    #[default]
    Auto,
    /// To 255.255.255.255, as RFC 3561 says.
    Limited,
    Subnet,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

/// Where a wireless interface overhears.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum MonitorChoice {
    /// On a monitor interface that the daemon adds.
    #[default]
    Auto,
    Off,
    Named(String),
}

impl TryFrom<String> for MonitorChoice {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.as_str() {
            "auto" => Ok(Self::Auto),
            "off" => Ok(Self::Off),
            name => values::interface_name(name).map(Self::Named),
        }
    }
}

impl Config {
    /// Reads and checks the config. It looks at nothing but the file and the identity.
    pub fn load(arguments: &Arguments) -> Result<Self, ConfigError> {
        let path = arguments.config.as_deref().unwrap_or(Path::new(DEFAULT_FILE));
        match read(path) {
            Ok(bytes) => Self::parse(
                &Source { path: Some(path), text: &decode_text(&bytes, Legacy::Mark) },
                arguments,
            ),
            Err(error) if error.kind() == io::ErrorKind::NotFound && arguments.config.is_none() => {
                Self::parse(&Source { path: None, text: "" }, arguments)
            }
            Err(error) => Err(explain::unreadable(path, &error)),
        }
    }

    pub(crate) fn control_socket(&self) -> &Path {
        self.control_socket.as_deref().unwrap_or(Path::new(DEFAULT_SOCKET))
    }

    pub(crate) fn identity_file(&self) -> Option<&Path> {
        self.identity.as_deref()
    }

    pub(crate) fn monitor_for(&self, interface: &str) -> MonitorChoice {
        self.monitors.get(interface).cloned().unwrap_or_default()
    }

    /// The part that the protocol uses.
    pub fn protocol(&self) -> node::Settings {
        node::Settings {
            aodv: self.aodv.clone(),
            defense: self.defense.clone(),
            keys: self.keys.clone(),
        }
    }

    /// Puts back the keys that only a restart can change, and names those that differed.
    pub(crate) fn keep_fixed_keys(&mut self, running: &Self) -> Vec<String> {
        let changes = [
            ("control_socket", self.control_socket() != running.control_socket()),
            ("address", self.address != running.address),
            ("state_dir", self.state_dir != running.state_dir),
        ];
        self.control_socket.clone_from(&running.control_socket);
        self.address = running.address;
        self.state_dir.clone_from(&running.state_dir);
        changes.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| key.to_owned()).collect()
    }

    fn parse(source: &Source<'_>, arguments: &Arguments) -> Result<Self, ConfigError> {
        let mut config: Self =
            toml::from_str(source.text).map_err(|error| source.explain(&error))?;
        if !arguments.interfaces.is_empty() {
            config.interfaces.clone_from(&arguments.interfaces);
        }
        config.prefix = arguments.prefix.or(config.prefix);
        config.control_socket = arguments.socket.clone().or(config.control_socket);
        let mut seen = std::collections::BTreeSet::new();
        config.interfaces.retain(|name| seen.insert(name.clone()));
        config.check().map_err(|(key, problem)| source.at_key(&key, problem))?;
        // A relative path starts where the config file is.
        let directory = source.path.and_then(Path::parent).unwrap_or(Path::new(""));
        config.identity = config.identity.map(|path| directory.join(path));
        config.keys =
            config.load_keys(directory).map_err(|(key, problem)| source.at_key(&key, problem))?;
        Ok(config)
    }

    /// Finds what is wrong between keys.
    fn check(&self) -> Result<(), Problem> {
        let fail = |key: &str, problem: &str| Err((key.to_owned(), problem.to_owned()));
        if let Some(prefix) = self.prefix
            && let Some(subnet) = self.advertise.iter().find(|subnet| subnet.contains(&prefix))
        {
            return fail(
                "advertise",
                &format!(
                    "{subnet} holds the whole mesh, {prefix}; advertise only a network behind this node"
                ),
            );
        }
        let protocol = self.aodv.check().and_then(|()| self.defense.check());
        protocol
            .and_then(|()| self.sensors.check())
            .map_err(|invalid| (format!("{}.{}", invalid.table, invalid.key), invalid.problem))?;
        if let Some(name) = self.monitors.keys().find(|name| !self.interfaces.contains(name)) {
            return fail(
                "monitors",
                &format!(
                    "{name} is not among `interfaces`; write the mesh interface first, as in `monitors = {{ wlan0 = \"mon0\" }}`"
                ),
            );
        }
        if self.interfaces.is_empty() {
            return fail(
                "interfaces",
                "no interface to route on; pass `--interface wlan0`, or set `interfaces = [\"wlan0\"]` in the config",
            );
        }
        Ok(())
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    Ok(bytes)
}

fn interface_names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    values::list(input, values::interface_name)
}

fn mesh_prefix<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Ipv4Net>, D::Error> {
    values::one(input, values::mesh_prefix).map(Some)
}

fn subnets<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Ipv4Net>, D::Error> {
    values::list(input, values::subnet)
}

fn path<'de, D: Deserializer<'de>>(input: D) -> Result<Option<PathBuf>, D::Error> {
    values::one(input, values::path).map(Some)
}

fn socket_path<'de, D: Deserializer<'de>>(input: D) -> Result<Option<PathBuf>, D::Error> {
    values::one(input, values::socket_path).map(Some)
}

#[cfg(test)]
mod tests;
