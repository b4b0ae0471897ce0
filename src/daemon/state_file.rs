//! What the daemon remembers across restarts: one JSON file, replaced in one step.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::config::{Config, DEFAULT_SOCKET, DEFAULT_STATE_DIR};
use crate::linux::sysctl::Originals;
use crate::linux::{Result, SystemError};
use crate::node::Saved;
use crate::routing::Start;

/// Raise this only for a change that an older daemon would misread. It skips keys that it does not
/// know.
const FORMAT: u64 = 1;

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Contents {
    format: u64,
    /// Absent until the protocol has saved something.
    node: Option<Saved>,
    /// The protocol's part was lost, and nothing has replaced it yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    lost: bool,
    #[serde(default)]
    sysctls: Originals,
}

pub struct StateFile {
    path: PathBuf,
    contents: Contents,
    /// The directory, held open for its lock.
    _lock: Option<File>,
    /// Whether the last write failed.
    pub(super) failing: bool,
    pub(super) failures: u64,
}

impl StateFile {
    /// `has_leftovers`: a daemon that was killed has left routes or its socket behind. If it could
    /// not write, nothing else tells of that.
    pub fn open(directory: &Path, has_leftovers: bool) -> Result<Self> {
        // If this fails, so does the first write, which warns.
        let _ = DirBuilder::new().recursive(true).mode(0o700).create(directory);
        let lock = File::open(directory).ok();
        if let Some(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock) {
            return Err(SystemError::new(
                format_args!("another aodvd keeps its state in {}", directory.display()),
                "give each daemon a `state_dir` of its own",
            ));
        }
        let path = directory.join("state.json");
        let (first, second) = (read(&path)?, read(&twin_of(&path))?);
        let do_agree = first == second;
        let best = [first, second]
            .into_iter()
            .flatten()
            .reduce(|first, second| if first.lost { second } else { first });
        let contents = Contents { format: FORMAT, ..best.unwrap_or_default() };
        let mut state = Self { path, contents, _lock: lock, failing: false, failures: 0 };
        // If we cannot write now, the last run may not have been able to either. Then the file
        // tells of the run before that.
        if do_agree && (state.contents.node.is_some() || has_leftovers) {
            state.save();
        }
        match &mut state.contents.node {
            Some(node) => {
                let claims_clean_stop = node.routing.destinations.is_some();
                if state.failing || !do_agree || has_leftovers && claims_clean_stop {
                    node.routing.distrust();
                }
            }
            None => state.contents.lost |= state.failing,
        }
        Ok(state)
    }

    /// What the protocol knows of its last run.
    pub fn start(&self) -> Start<Saved> {
        match &self.contents.node {
            Some(saved) => Start::Saved(saved.clone()),
            None if self.contents.lost => Start::Amnesia,
            None => Start::First,
        }
    }

    pub(super) fn sysctls(&self) -> &Originals {
        &self.contents.sysctls
    }

    pub(super) fn save_node(&mut self, node: Saved) {
        self.contents.node = Some(node);
        self.contents.lost = false;
        self.save();
    }

    pub(super) fn save_sysctls(&mut self, sysctls: &Originals) {
        if self.contents.sysctls != *sysctls {
            self.contents.sysctls = sysctls.clone();
            self.save();
        }
    }

    /// A full or read-only disk must not take a node off the air, so failure is only a warning.
    pub(super) fn save(&mut self) {
        let result = self.write_both();
        let path = self.path.display();
        match (&result, self.failing) {
            (Err(error), false) => warn!(
                "cannot write {path}: {error}; routing goes on, but this node leases no address to others, and a restart forgets sequence numbers and the blacklist, \
                 so make `state_dir` writable or set `reboot_wait = \"always\"` under [aodv]"
            ),
            (Ok(()), true) => info!("{path} can be written again"),
            _ => {}
        }
        self.failing = result.is_err();
        self.failures += u64::from(self.failing);
    }

    /// There are two copies, so that damage to one loses nothing. They agree only if the last
    /// write succeeded: a full disk still lets us remove the second.
    fn write_both(&self) -> io::Result<()> {
        let (bytes, twin) = (serde_json::to_vec_pretty(&self.contents)?, twin_of(&self.path));
        replace(&self.path, &bytes).and_then(|()| replace(&twin, &bytes)).inspect_err(|_| {
            // Unless it is the only good copy.
            if fs::read(&self.path)
                .is_ok_and(|first| serde_json::from_slice::<Contents>(&first).is_ok())
            {
                let _ = fs::remove_file(&twin);
            }
        })
    }
}

fn twin_of(path: &Path) -> PathBuf {
    path.with_extension("json.copy")
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_file_name("state.json.new");
    let mut file = File::create(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    // The rename itself is durable only once the directory is.
    File::open(path.with_file_name("."))?.sync_all()
}

/// Where this daemon keeps its state.
///
/// Daemons in different network namespaces share the default directory unless told otherwise. What
/// must differ between them, and stays the same across a restart, is the control socket.
pub(super) fn directory(config: &Config) -> PathBuf {
    if let Some(directory) = &config.state_dir {
        return directory.clone();
    }
    let socket = config.control_socket();
    if socket == Path::new(DEFAULT_SOCKET) {
        return DEFAULT_STATE_DIR.into();
    }
    let socket = std::path::absolute(socket).unwrap_or_else(|_| socket.to_owned());
    // FNV-1a, because the standard library's hash may change between releases.
    let bytes = socket.as_os_str().as_bytes().iter();
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    Path::new(DEFAULT_STATE_DIR).join(format!("instance-{hash:016x}"))
}

/// `None` if there is no such file.
fn read(path: &Path) -> Result<Option<Contents>> {
    #[derive(Deserialize)]
    struct Version {
        format: u64,
    }

    let damage = match fs::read(path) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            return Ok(None);
        }
        Err(error) => error.to_string(),
        Ok(bytes) => {
            if let Ok(Version { format }) = serde_json::from_slice(&bytes)
                && format > FORMAT
            {
                return Err(SystemError::new(
                    format_args!(
                        "{} has format {format}, and this aodvd reads up to {FORMAT}",
                        path.display()
                    ),
                    "run the newer aodvd that wrote it, or move the file away to start afresh",
                ));
            }
            match serde_json::from_slice(&bytes) {
                Ok(contents) => return Ok(Some(contents)),
                Err(error) => error.to_string(),
            }
        }
    };
    let aside = path.with_file_name("state.json.damaged");
    // A copy, so that a crash right now does not make the next start look like a first one.
    let kept = fs::copy(path, &aside).map(drop).or_else(|_| fs::hard_link(path, &aside));
    let kept =
        kept.map(|()| format!(", and keeping it as {}", aside.display())).unwrap_or_default();
    warn!("cannot read {}: {damage}; starting as after a crash{kept}", path.display());
    Ok(Some(Contents { lost: true, ..Contents::default() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newer_format_is_refused_and_left_alone() {
        let directory = tempfile::tempdir().unwrap();
        let (path, text) = (directory.path().join("state.json"), r#"{"format": 2}"#);
        fs::write(&path, text).unwrap();
        let error = StateFile::open(directory.path(), false).err().unwrap();
        assert!(error.to_string().contains("has format 2"), "{error}");
        assert_eq!(fs::read_to_string(path).unwrap(), text);
    }
}
