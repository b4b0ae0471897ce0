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
    key_files::create(
        &directory.join(AUTHORITY_FILE),
        &comment,
        &AuthorityFile { authority_secret: Hex(secret) },
    )?;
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
    let body = certificate.body.clone();
    let holder = holder(&body);

    // The copy comes first: an identity without it could never be revoked.
    make_directory(&directory.join(ISSUED))?;
    let copy = directory.join(ISSUED).join(format!("{}.cert", fingerprint(&body.key)));
    let certificate = Hex(certificate);
    key_files::create(
        &copy,
        &format!("Issued to {holder}."),
        &CertificateFile { certificate: certificate.clone() },
    )?;
    let identity =
        IdentityFile { authority: Hex(authority.public_key()), certificate, secret: Hex(secret) };
    key_files::create(&out, &format!("The aodvd identity of {holder}. Keep it secret."), &identity)
        .inspect_err(|_| drop(fs::remove_file(&copy)))?;
    let text = format!(
        "wrote {} for {holder}; copy it to that node, and name it as `identity` in the config\n",
        out.display()
    );
    Ok(Outcome { json: describe(&directory, &body), text })
}

fn list(directory: &Path) -> Result<Outcome, KeyFileError> {
    let public = hex::encode(open(directory)?.public_key());
    let grants = issued(directory)?;
    let rows = grants.iter().map(|body| {
        let rights = [
            (body.has(CertificateBody::SEED), "seed"),
            (body.has(CertificateBody::GATEWAY), "gateway"),
        ];
        let rights = rights.into_iter().filter(|(has, _)| *has).map(|(_, right)| right.to_owned());
        let rights: Vec<_> = rights.chain(subnets(body).iter().map(Ipv4Net::to_string)).collect();
        let standing = if revocation_path(directory, body).exists() { "revoked" } else { "valid" };
        [fingerprint(&body.key), holder(body), standing.into(), rights.join(", ")]
    });
    let text =
        format!("authority {public}\n{}", table(["KEY", "HOLDER", "STANDING", "RIGHTS"], rows));
    let issued: Vec<_> = grants.iter().map(|body| describe(directory, body)).collect();
    Ok(Outcome { json: json!({ "authority": public, "issued": issued }), text })
}

fn revoke(request: &Revoke) -> Result<Outcome, KeyFileError> {
    let directory = &request.directory;
    let authority = open(directory)?;
    let mut grants = issued(directory)?;
    grants.retain(|body| {
        request.address.is_some_and(|address| body.fixed_address() == Some(address))
            || request.name.as_ref().is_some_and(|name| body.name == name.as_bytes())
            || request
                .key
                .as_ref()
                .is_some_and(|key| key.eq_ignore_ascii_case(&fingerprint(&body.key)))
    });
    if grants.len() > 1 {
        grants.retain(|body| !revocation_path(directory, body).exists());
    }
    let [body] = &grants[..] else {
        let (count, shown) = (grants.len(), directory.display());
        return Err(KeyFileError(format!(
            "{count} valid keys match; pick one from `aodvctl keys list {shown}`, and give it with --key"
        )));
    };
    let (path, holder) = (revocation_path(directory, body), holder(body));
    if !path.exists() {
        make_directory(&directory.join(REVOKED))?;
        let file = RevocationFile { revocation: Hex(authority.revoke(body)) };
        key_files::create(
            &path,
            &format!("Revokes the key of {holder}. It holds no secret."),
            &file,
        )?;
    }
    let text = format!(
        "revoked the key of {holder}\nnext, on any node of the mesh: aodvctl keys spread {}\n",
        path.display()
    );
    Ok(Outcome {
        json: json!({ "key": fingerprint(&body.key), "file": path.to_string_lossy() }),
        text,
    })
}

fn open(directory: &Path) -> Result<Authority, KeyFileError> {
    key_files::read_authority(&directory.join(AUTHORITY_FILE))
}

fn issued(directory: &Path) -> Result<Vec<CertificateBody>, KeyFileError> {
    let entries = fs::read_dir(directory.join(ISSUED)).into_iter().flatten().flatten();
    let paths = entries
        .map(|entry| entry.path())
        .filter(|path| path.extension().is_some_and(|ending| ending == "cert"));
    let read =
        |path: PathBuf| key_files::read(&path).map(|file: CertificateFile| file.certificate.0.body);
    let mut grants = paths.map(read).collect::<Result<Vec<_>, _>>()?;
    grants.sort_by(|one, other| (one.address, &one.name).cmp(&(other.address, &other.name)));
    Ok(grants)
}

fn revocation_path(directory: &Path, body: &CertificateBody) -> PathBuf {
    directory.join(REVOKED).join(format!("{}.revocation", fingerprint(&body.key)))
}

fn describe(directory: &Path, body: &CertificateBody) -> Value {
    json!({
        "key": fingerprint(&body.key),
        "address": body.fixed_address(),
        "name": Some(String::from_utf8_lossy(&body.name)).filter(|name| !name.is_empty()),
        "seed": body.has(CertificateBody::SEED),
        "gateway": body.has(CertificateBody::GATEWAY),
        "subnets": subnets(body),
        "revoked": revocation_path(directory, body).exists(),
    })
}

fn subnets(body: &CertificateBody) -> Vec<Ipv4Net> {
    body.subnets.iter().filter_map(|subnet| subnet.to_network()).collect()
}

fn holder(body: &CertificateBody) -> String {
    match (body.fixed_address(), String::from_utf8_lossy(&body.name)) {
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
    let is_host = |address: &Ipv4Addr| {
        !(address.is_unspecified()
            || address.is_loopback()
            || address.is_multicast()
            || address.is_broadcast())
    };
    text.parse()
        .ok()
        .filter(is_host)
        .ok_or_else(|| "give one node's address, such as 10.77.0.5".into())
}

fn node_name(text: &str) -> Result<String, String> {
    let fits = (1..=CertificateBody::LONGEST_NAME).contains(&text.len())
        && !text.contains(char::is_control);
    fits.then(|| text.to_owned()).ok_or_else(|| {
        format!("give a name of 1 to {} bytes on one line", CertificateBody::LONGEST_NAME)
    })
}
