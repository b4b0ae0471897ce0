//! `identity` and the `[keys]` table.

use serde::Deserialize;
use std::net::Ipv4Addr;

use super::{Address, Config, Gateway, key_files};
use crate::trust::keys::Keys;
use crate::wire::codec::Hex;
use crate::wire::keyed::{CertificateBody, PublicKey};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    also_trust: Vec<Hex<PublicKey>>,
    accept_open: bool,
}

/// The key to point at, and the problem with its remedy.
type Problem = (String, String);

impl Config {
    pub(crate) fn certified_address(&self) -> Option<Ipv4Addr> {
        self.keys.as_ref()?.identity.certificate().body.fixed_address()
    }

    /// Reads the identity file. A relative path starts at the config file's directory.
    pub(super) fn load_keys(&self) -> Result<Option<Keys>, Problem> {
        let Some(path) = &self.identity else {
            return self.check_nothing_needs_keys().map(|()| None);
        };
        let identity =
            key_files::read_identity(path).map_err(|error| ("identity".into(), error.0))?;
        let body = &identity.certificate().body;
        self.check_address(body).map_err(|problem| ("address".into(), problem))?;
        if let Some(subnet) = self.advertise.iter().find(|subnet| !body.has_subnet(**subnet)) {
            let problem =
                format!("the identity does not allow {subnet}; issue one with `--subnet {subnet}`");
            return Err(("advertise".into(), problem));
        }
        if self.gateway == Gateway::Offer && !body.has(CertificateBody::GATEWAY) {
            return Err((
                "gateway".into(),
                "the identity does not allow a gateway; issue one with `--gateway`".into(),
            ));
        }
        let also_trust = self.key_table.also_trust.iter().map(|key| key.0).collect();
        Ok(Some(Keys { identity, also_trust, accept_open: self.key_table.accept_open }))
    }

    fn check_address(&self, body: &CertificateBody) -> Result<(), String> {
        Err(match (self.address, body.fixed_address()) {
            (Address::Static, Some(_)) => return Ok(()),
            (Address::Static, None) => "the identity names no address; set `address = \"auto\"` to lease one, or issue an identity with `--address`".into(),
            (Address::Auto, Some(address)) => format!("the identity is for {address} alone; remove `address`, or issue an identity with only `--name`"),
            (Address::Auto, None) if self.prefix.is_none() => "a node without an address cannot tell the mesh's extent; set `prefix = \"10.77.0.0/24\"` or the like".into(),
            (Address::Auto, None) if !self.defense.leases(true) => "addresses are leased by the backbone; add \"backbone\" to `enabled` in [defense]".into(),
            (Address::Auto, None) => return Ok(()),
        })
    }

    /// Ignoring these would run an open mesh for someone who asked for keys.
    fn check_nothing_needs_keys(&self) -> Result<(), Problem> {
        const REMEDY: &str = "set `identity` to a file from `aodvctl keys issue`";
        if self.address == Address::Auto {
            return Err((
                "address".into(),
                format!("leasing an address needs keyed mode; {REMEDY}"),
            ));
        }
        if !self.key_table.also_trust.is_empty() {
            return Err((
                "keys.also_trust".into(),
                format!("`also_trust` needs keyed mode; {REMEDY}"),
            ));
        }
        match self.defense.enabled.iter().flatten().find(|name| name.needs_keys()) {
            Some(name) => {
                let name = format!("{name:?}").to_lowercase();
                Err((
                    "defense.enabled".into(),
                    format!("`{name}` needs keyed mode; {REMEDY}, or take it off the list"),
                ))
            }
            None => Ok(()),
        }
    }
}
