//! `aodvctl keys`: the mesh authority's work, which needs no daemon.

use std::fs::{self, DirBuilder};
use std::net::Ipv4Addr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, Subcommand};
use ipnet::Ipv4Net;
use serde_json::{Value, json};

use super::table::table;
use crate::config::key_files::{
    self, AuthorityFile, CertificateFile, IdentityFile, KeyFileError, RevocationFile,
};
use crate::routing::is_special;
use crate::trust::keys::{Application, Authority, fingerprint};
use crate::wire::codec::Hex;
use crate::wire::keyed::{CertificateBody, Revocation};

const AUTHORITY_FILE: &str = "authority.key";
const ISSUED: &str = "issued";
const REVOKED: &str = "revoked";

#[derive(Debug, Subcommand)]
pub(super) enum KeysCommand {
    #[command(flatten)]
    Offline(AuthorityCommand),
    /// Hand a revocation to the running daemon, which spreads it through the mesh
    Spread {
        /// A file from `keys revoke`
        file: PathBuf,
    },
}

#[derive(Debug, Subcommand)]
pub(super) enum AuthorityCommand {
    /// Make the mesh's authority; keep its directory off the mesh's nodes
    Init {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Make one node's identity file
    Issue(Issue),
    /// Show the authority's public key, and what it has issued
    List {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Revoke a node's key for good; `keys spread` then tells the mesh
    Revoke(Revoke),
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("holder").args(["address", "name"]).required(true).multiple(true)))]
pub(super) struct Issue {
    /// The authority's directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The node's address in the mesh
    #[arg(long, value_parser = host_address)]
    address: Option<Ipv4Addr>,
    /// The node's name; without --address, the node leases one
    #[arg(long, value_parser = node_name)]
    name: Option<String>,
    /// Make the node a seed of the backbone, which every node trusts
    #[arg(long)]
    seed: bool,
    /// Allow the node to offer its uplink to the mesh
    #[arg(long)]
    gateway: bool,
    /// Allow the node to answer for this subnet or second address; may be repeated
    #[arg(long = "subnet", value_name = "CIDR")]
    subnets: Vec<Ipv4Net>,
    /// The file to write, with mode 0600
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("holder").args(["address", "name", "key"]).required(true)))]
pub(super) struct Revoke {
    /// The authority's directory
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The address in the node's certificate
    #[arg(long)]
    address: Option<Ipv4Addr>,
    /// The name in the node's certificate
    #[arg(long)]
    name: Option<String>,
    /// The key's fingerprint, from `keys list`
    #[arg(long, value_name = "FINGERPRINT")]
    key: Option<String>,
}

/// What was done, for a program and for a person.
pub(super) struct Outcome {
    pub json: Value,
    pub text: String,
}

impl AuthorityCommand {
    pub(super) fn run(self) -> Result<Outcome, KeyFileError> {
        match self {
            Self::Init { directory } => init(&directory),
            Self::Issue(request) => issue(request),
            Self::List { directory } => list(&directory),
            Self::Revoke(request) => revoke(&request),
        }
    }
}

pub(super) fn read_revocation(path: &Path) -> Result<Hex<Revocation>, KeyFileError> {
    key_files::read(path).map(|file: RevocationFile| file.revocation)
}

fn init(directory: &Path) -> Result<Outcome, KeyFileError> {
    make_directory(directory)?;
    let secret = random_secret()?;
    let public = hex::encode(Authority::new(&secret).public_key());
    let comment =
        format!("The secret of the aodvd authority {public}. Whoever has it can join the mesh.");
    let file = AuthorityFile { authority_secret: Hex(secret) };
    key_files::create(&directory.join(AUTHORITY_FILE), &comment, &file)?;
    let shown = directory.display();
    let text = format!(
        "made the authority {public} in {shown}\n\
         next, for each node: aodvctl keys issue {shown} --address ADDRESS --out FILE\n"
    );
    Ok(Outcome { json: json!({ "authority": public }), text })
}

fn issue(request: Issue) -> Result<Outcome, KeyFileError> {
    let Issue { directory, address, name, seed, gateway, subnets, out } = request;
    if subnets.len() > CertificateBody::MOST_SUBNETS {
        let most = CertificateBody::MOST_SUBNETS;
        return Err(KeyFileError(format!(
            "a certificate holds at most {most} subnets; give one that covers several"
        )));
    }
    let authority = open(&directory)?;
    let application = Application {
        address,
        name: name.unwrap_or_default(),
        is_seed: seed,
        is_gateway: gateway,
        subnets,
    };
    let secret = random_secret()?;
    let certificate = authority.issue(&application, &secret).certificate().clone();
    let issued = certificate.body.clone();
    let holder = holder(&issued);

    // The copy comes first: an identity without it could never be revoked.
    make_directory(&directory.join(ISSUED))?;
    let copy = directory.join(ISSUED).join(format!("{}.cert", fingerprint(&issued.key)));
    let file = CertificateFile { certificate: Hex(certificate) };
    key_files::create(&copy, &format!("Issued to {holder}."), &file)?;
    let authority = Hex(authority.public_key());
    let identity = IdentityFile { authority, certificate: file.certificate, secret: Hex(secret) };
    key_files::create(&out, &format!("The aodvd identity of {holder}. Keep it secret."), &identity)
        .inspect_err(|_| drop(fs::remove_file(&copy)))?;
    let text = format!(
        "wrote {} for {holder}; copy it to that node, and name it as `identity` in the config\n",
        out.display()
    );
    Ok(Outcome { json: describe(&directory, &issued), text })
}

fn list(directory: &Path) -> Result<Outcome, KeyFileError> {
    let public = hex::encode(open(directory)?.public_key());
    let certificates = read_issued(directory)?;
    let rights = |issued: &CertificateBody| {
        let flags = [(CertificateBody::SEED, "seed"), (CertificateBody::GATEWAY, "gateway")];
        let flags =
            flags.into_iter().filter(|(flag, _)| issued.has(*flag)).map(|(_, name)| name.into());
        flags.chain(subnets(issued).iter().map(Ipv4Net::to_string)).collect::<Vec<_>>().join(", ")
    };
    let table = table(
        &certificates,
        [
            ("KEY", &|issued| fingerprint(&issued.key)),
            ("HOLDER", &holder),
            ("STANDING", &|issued| standing(directory, issued).into()),
            ("RIGHTS", &rights),
        ],
    );
    let text = format!("authority {public}\n{table}");
    let list: Vec<_> = certificates.iter().map(|issued| describe(directory, issued)).collect();
    Ok(Outcome { json: json!({ "authority": public, "issued": list }), text })
}

fn revoke(Revoke { directory, address, name, key }: &Revoke) -> Result<Outcome, KeyFileError> {
    let authority = open(directory)?;
    let mut certificates = read_issued(directory)?;
    certificates.retain(|issued| {
        address.is_some_and(|address| issued.fixed_address() == Some(address))
            || name.as_ref().is_some_and(|name| issued.name == name.as_bytes())
            || key.as_ref().is_some_and(|key| key.eq_ignore_ascii_case(&fingerprint(&issued.key)))
    });
    // Revoked keys count too, or repeating the command would revoke their replacement.
    let [issued] = &certificates[..] else {
        return Err(no_single_match(directory, &certificates));
    };
    let (path, holder) = (revocation_path(directory, issued), holder(issued));
    if !path.exists() {
        make_directory(&directory.join(REVOKED))?;
        let file = RevocationFile { revocation: Hex(authority.revoke(issued)) };
        let comment = format!("Revokes the key of {holder}. It holds no secret.");
        key_files::create(&path, &comment, &file)?;
    }
    let text = format!(
        "revoked the key of {holder}\nnext, on any node of the mesh: aodvctl keys spread {}\n",
        path.display()
    );
    let json = json!({ "key": fingerprint(&issued.key), "file": path.to_string_lossy() });
    Ok(Outcome { json, text })
}

fn no_single_match(directory: &Path, matches: &[CertificateBody]) -> KeyFileError {
    let describe = |issued: &CertificateBody| {
        format!("{} ({})", fingerprint(&issued.key), standing(directory, issued))
    };
    let keys: Vec<String> = matches.iter().map(describe).collect();
    KeyFileError(match keys.len() {
        0 => format!(
            "no key matches; pick one from `aodvctl keys list {}`, and give it with --key",
            directory.display()
        ),
        count => format!("{count} keys match: {}; give one with --key", keys.join(", ")),
    })
}

fn standing(directory: &Path, issued: &CertificateBody) -> &'static str {
    if revocation_path(directory, issued).exists() { "revoked" } else { "valid" }
}

fn open(directory: &Path) -> Result<Authority, KeyFileError> {
    let file: AuthorityFile = key_files::read(&directory.join(AUTHORITY_FILE))?;
    Ok(Authority::new(&file.authority_secret.0))
}

fn read_issued(directory: &Path) -> Result<Vec<CertificateBody>, KeyFileError> {
    let issued = directory.join(ISSUED);
    let paths = if issued.exists() { key_files::list(&issued, "cert")? } else { Vec::new() };
    let read =
        |path: PathBuf| key_files::read(&path).map(|file: CertificateFile| file.certificate.0.body);
    let mut certificates = paths.into_iter().map(read).collect::<Result<Vec<_>, _>>()?;
    certificates.sort_by(|one, other| (one.address, &one.name).cmp(&(other.address, &other.name)));
    Ok(certificates)
}

fn revocation_path(directory: &Path, issued: &CertificateBody) -> PathBuf {
    directory.join(REVOKED).join(format!("{}.revocation", fingerprint(&issued.key)))
}

fn describe(directory: &Path, issued: &CertificateBody) -> Value {
    json!({
        "key": fingerprint(&issued.key),
        "address": issued.fixed_address(),
        "name": Some(String::from_utf8_lossy(&issued.name)).filter(|name| !name.is_empty()),
        "seed": issued.has(CertificateBody::SEED),
        "gateway": issued.has(CertificateBody::GATEWAY),
        "subnets": subnets(issued),
        "revoked": revocation_path(directory, issued).exists(),
    })
}

fn subnets(issued: &CertificateBody) -> Vec<Ipv4Net> {
    issued.subnets.iter().filter_map(|subnet| subnet.to_network()).collect()
}

fn holder(issued: &CertificateBody) -> String {
    match (issued.fixed_address(), String::from_utf8_lossy(&issued.name)) {
        (Some(address), name) if name.is_empty() => address.to_string(),
        (Some(address), name) => format!("{name} at {address}"),
        (None, name) => name.into_owned(),
    }
}

fn make_directory(path: &Path) -> Result<(), KeyFileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| {
        KeyFileError(format!(
            "cannot make {}: {error}; choose a place that you may write to",
            path.display()
        ))
    })
}

fn random_secret() -> Result<[u8; 32], KeyFileError> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| {
        KeyFileError(format!("cannot get random numbers: {error}; let aodvctl call getrandom"))
    })?;
    Ok(secret)
}

fn host_address(text: &str) -> Result<Ipv4Addr, String> {
    let host = text.parse().ok().filter(|address| !is_special(*address));
    host.ok_or_else(|| "give one node's address, such as 10.77.0.5".into())
}

fn node_name(text: &str) -> Result<String, String> {
    let fits = (1..=CertificateBody::LONGEST_NAME).contains(&text.len())
        && !text.contains(char::is_control);
    fits.then(|| text.to_owned()).ok_or_else(|| {
        format!("give a name of 1 to {} bytes on one line", CertificateBody::LONGEST_NAME)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeating_a_revocation_by_address_spares_the_replacement() {
        let scratch = tempfile::tempdir().unwrap();
        let (directory, address) = (scratch.path().join("ca"), Some(Ipv4Addr::new(10, 77, 0, 5)));
        let issue_to = |file: &str| {
            let (directory, out) = (directory.clone(), scratch.path().join(file));
            let (name, subnets) = (None, Vec::new());
            issue(Issue { directory, address, name, seed: false, gateway: false, subnets, out })
        };
        let by_address = Revoke { directory: directory.clone(), address, name: None, key: None };
        init(&directory).unwrap();
        let stolen = issue_to("stolen.id").unwrap().json["key"].clone();
        assert_eq!(revoke(&by_address).unwrap().json["key"], stolen);
        assert_eq!(revoke(&by_address).unwrap().json["key"], stolen);

        let key = issue_to("replacement.id").unwrap().json["key"].as_str().map(String::from);
        let error = revoke(&by_address).err().expect("a refusal").0;
        assert!(error.contains("--key") && error.contains(key.as_ref().unwrap()), "{error}");
        assert_eq!(fs::read_dir(directory.join(REVOKED)).unwrap().count(), 1);
        revoke(&Revoke { address: None, key, ..by_address }).unwrap();
    }
}
