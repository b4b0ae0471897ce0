//! `identity` and the `[keys]` table.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::key_files::RevocationFile;
use super::{Address, Config, Gateway, Problem, key_files};
use crate::trust::keys::Keys;
use crate::wire::codec::Hex;
use crate::wire::keyed::{CertificateBody, PublicKey};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    also_trust: Vec<Hex<PublicKey>>,
    accept_open: bool,
    revocations: Vec<PathBuf>,
    refuse_legacy: bool,
}

impl Config {
    pub(crate) fn certified_address(&self) -> Option<Ipv4Addr> {
        self.keys.as_ref()?.identity.certificate().body.fixed_address()
    }

    /// Reads the key files. A relative path starts at `directory`, the config file's.
    pub(super) fn load_keys(&self, directory: &Path) -> Result<Option<Keys>, Problem> {
        let Some(path) = &self.identity else {
            return self.check_nothing_needs_keys().map(|()| None);
        };
        let identity =
            key_files::read_identity(path).map_err(|error| ("identity".into(), error.0))?;
        let certificate = &identity.certificate().body;
        self.check_address(certificate).map_err(|problem| ("address".into(), problem))?;
        if let Some(subnet) = self.advertise.iter().find(|subnet| !certificate.has_subnet(**subnet))
        {
            let problem =
                format!("the identity does not allow {subnet}; issue one with `--subnet {subnet}`");
            return Err(("advertise".into(), problem));
        }
        if self.gateway == Gateway::Offer && !certificate.has(CertificateBody::GATEWAY) {
            let problem = "the identity does not allow a gateway; issue one with `--gateway`";
            return Err(("gateway".into(), problem.into()));
        }
        let also_trust = self.key_table.also_trust.iter().map(|key| key.0).collect();
        let Table { accept_open, refuse_legacy, .. } = self.key_table;
        let mut keys = Keys { also_trust, accept_open, refuse_legacy, ..Keys::new(identity) };
        for path in &self.key_table.revocations {
            add_revocations(&mut keys, &directory.join(path))
                .map_err(|problem| ("keys.revocations".into(), problem))?;
        }
        Ok(Some(keys))
    }

    fn check_address(&self, certificate: &CertificateBody) -> Result<(), String> {
        Err(match (self.address, certificate.fixed_address()) {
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
        let refuse = |key: &str, what: &str, alternative: &str| {
            let remedy = "set `identity` to a file from `aodvctl keys issue`";
            Err((key.into(), format!("{what} needs keyed mode; {remedy}{alternative}")))
        };
        if self.address == Address::Auto {
            return refuse("address", "leasing an address", "");
        }
        if !self.key_table.also_trust.is_empty() {
            return refuse("keys.also_trust", "`also_trust`", "");
        }
        if !self.key_table.revocations.is_empty() {
            return refuse("keys.revocations", "`revocations`", "");
        }
        let keyed = self.defense.enabled.iter().flatten().find(|name| name.needs_keys());
        keyed.map_or(Ok(()), |name| {
            let name = format!("`{name:?}`").to_lowercase();
            refuse("defense.enabled", &name, ", or take it off the list")
        })
    }
}

/// `path` is a file from `aodvctl keys revoke`, or a directory of them.
fn add_revocations(keys: &mut Keys, path: &Path) -> Result<(), String> {
    let files = match path.is_dir() {
        true => key_files::list(path, "revocation").map_err(|error| error.0)?,
        false => vec![path.to_owned()],
    };
    for file in files {
        let RevocationFile { revocation } = key_files::read(&file).map_err(|error| error.0)?;
        keys.check_revocation(&revocation.0).map_err(|_| {
            format!(
                "{} is not signed by an authority that this node trusts; remove it, or add its authority to `also_trust`",
                file.display()
            )
        })?;
        keys.revocations.push(revocation.0);
    }
    Ok(())
}
