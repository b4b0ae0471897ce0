//! The files of keyed mode. They are TOML with a format number, are never overwritten, and are
//! never quoted in an error.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::support::{Legacy, decode_text};
use crate::trust::keys::Identity;
use crate::wire::codec::Hex;
use crate::wire::keyed::{Certificate, PublicKey, Revocation};

const FORMAT: u32 = 1;
const LARGEST_FILE: u64 = 64 * 1024;

/// What failed, with the path and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct KeyFileError(pub(crate) String);

/// The contents of one kind of file.
pub(crate) trait KeyFile: Serialize + DeserializeOwned {
    const WHAT: &str;
    /// The command that writes one.
    const MADE_BY: &str;
    const IS_SECRET: bool;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AuthorityFile {
    pub authority_secret: Hex<[u8; 32]>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct IdentityFile {
    pub authority: Hex<PublicKey>,
    pub certificate: Hex<Certificate>,
    pub secret: Hex<[u8; 32]>,
}

/// The authority's copy, by which it can revoke the key.
#[derive(Serialize, Deserialize)]
pub(crate) struct CertificateFile {
    pub certificate: Hex<Certificate>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RevocationFile {
    pub revocation: Hex<Revocation>,
}

macro_rules! key_files {
    ($($file:ty: $what:literal, $made_by:literal, $is_secret:literal;)*) => {$(
        impl KeyFile for $file {
            const WHAT: &str = $what;
            const MADE_BY: &str = $made_by;
            const IS_SECRET: bool = $is_secret;
        }
    )*};
}

key_files! {
    AuthorityFile: "an authority's key", "aodvctl keys init", true;
    IdentityFile: "an identity", "aodvctl keys issue", true;
    CertificateFile: "a certificate", "aodvctl keys issue", false;
    RevocationFile: "a revocation", "aodvctl keys revoke", false;
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

pub(crate) fn read_identity(path: &Path) -> Result<Identity, KeyFileError> {
    let mut file: IdentityFile = read(path)?;
    let identity = Identity::new(&file.secret.0, file.certificate.0, file.authority.0);
    file.secret.0.zeroize();
    identity.ok_or_else(|| damaged::<IdentityFile>(path))
}

pub(crate) fn read<F: KeyFile>(path: &Path) -> Result<F, KeyFileError> {
    let shown = path.display();
    // With room from the start, no copy is left behind by growing.
    let mut bytes = Zeroizing::new(Vec::with_capacity(LARGEST_FILE as usize));
    let mut open = || {
        let file = OpenOptions::new().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
        let mode = file.metadata()?.permissions().mode();
        file.take(LARGEST_FILE).read_to_end(&mut bytes).map(|_| mode)
    };
    let mode = open().map_err(|error| {
        let remedy = match error.kind() {
            io::ErrorKind::PermissionDenied => {
                "give the file to the user that reads it, with chown".into()
            }
            _ => format!("check the path, or make the file with `{}`", F::MADE_BY),
        };
        KeyFileError(format!("cannot read {shown}: {error}; {remedy}"))
    })?;
    if F::IS_SECRET && mode & forbidden_bits(path) != 0 {
        let mode = mode & 0o777;
        return Err(KeyFileError(format!(
            "{shown} holds a secret key, but its mode {mode:04o} lets others at it; run `chmod 600 {shown}`"
        )));
    }
    let text = Zeroizing::new(decode_text(&bytes, Legacy::Mark));
    match toml::from_str::<Header>(&text).map_err(|_| damaged::<F>(path))?.format {
        FORMAT => toml::from_str(&text).map_err(|_| damaged::<F>(path)),
        format => Err(KeyFileError(format!(
            "{shown} has format {format}, and this version reads format {FORMAT}; upgrade aodvd"
        ))),
    }
}

/// The files of a directory that have this extension, in the order of their names.
pub(crate) fn list(directory: &Path, extension: &str) -> Result<Vec<PathBuf>, KeyFileError> {
    let paths = fs::read_dir(directory)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>());
    let mut paths = paths.map_err(|error| {
        KeyFileError(format!(
            "cannot read {}: {error}; give the directory to the user that reads it, with chown",
            directory.display()
        ))
    })?;
    paths.retain(|path| path.extension().is_some_and(|ending| ending == extension));
    paths.sort();
    Ok(paths)
}

/// `comment` heads the file, for whoever opens it.
pub(crate) fn create<F: KeyFile>(
    path: &Path,
    comment: &str,
    contents: &F,
) -> Result<(), KeyFileError> {
    let failed = |error: io::Error| {
        let shown = path.display();
        KeyFileError(match error.kind() {
            io::ErrorKind::AlreadyExists => {
                format!("{shown} exists, and key files are never overwritten; choose another path")
            }
            _ => format!(
                "cannot write {shown}: {error}; choose a directory that exists and that you may write to"
            ),
        })
    };
    let text = toml::to_string(contents).map_err(|error| failed(io::Error::other(error)))?;
    let mode = if F::IS_SECRET { 0o600 } else { 0o644 };
    let mut file =
        OpenOptions::new().write(true).create_new(true).mode(mode).open(path).map_err(failed)?;
    let directory =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    write!(file, "# {comment}\nformat = {FORMAT}\n{text}")
        .and_then(|()| file.sync_all())
        .and_then(|()| File::open(directory)?.sync_all())
        // Half a file would stand in the way of the next try.
        .inspect_err(|_| drop(fs::remove_file(path)))
        .map_err(failed)
}

/// systemd grants a service its credentials by an ACL, which shows as a group permission.
fn forbidden_bits(path: &Path) -> u32 {
    let is_credential = std::env::var_os("CREDENTIALS_DIRECTORY")
        .is_some_and(|directory| path.starts_with(directory));
    if is_credential { 0o007 } else { 0o077 }
}

fn damaged<F: KeyFile>(path: &Path) -> KeyFileError {
    KeyFileError(format!(
        "{} is not {}, or is damaged; copy the file from `{}` again",
        path.display(),
        F::WHAT,
        F::MADE_BY
    ))
}
