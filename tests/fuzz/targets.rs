//! The fuzz targets. Each takes any bytes, and panics only on a bug.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use aodvd::config::{Arguments, Config};
use aodvd::daemon::StateFile;
use aodvd::node::Start;
use aodvd::wire::Message;
use aodvd::wire::codec::Field;
use aodvd::wire::frame::{Frame, LinkType};
use aodvd::wire::icmp;

#[path = "machine.rs"]
pub mod machine;
#[path = "members.rs"]
mod members;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 7] = [
    ("message", message),
    ("frame", frame),
    ("config", config),
    ("identity", identity),
    ("state", state),
    ("control", control),
    ("node", node),
];

fn message(bytes: &[u8]) {
    if let Ok(message) = Message::from_datagram(bytes) {
        assert_eq!(Message::from_bytes(&message.to_bytes()), Ok(message));
    }
}

fn frame(bytes: &[u8]) {
    for link_type in [LinkType::Ethernet, LinkType::Radiotap] {
        for frame in Frame::parse(link_type, bytes) {
            aodvd::wire::packet::digest(frame.bytes);
        }
    }
    icmp::host_unreachable([10, 0, 0, 1].into(), bytes);
}

/// Whatever config is accepted, a node can run with.
fn config(bytes: &[u8]) {
    if let Some(config) = load(bytes, b"") {
        machine::exercise(config.protocol(), Start::First, machine::ROUTINE);
    }
}

fn identity(bytes: &[u8]) {
    load(b"identity = 'node.id'", bytes);
}

fn state(bytes: &[u8]) {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("state.json"), bytes).unwrap();
    if let Ok(file) = StateFile::open(directory.path(), false) {
        // Without the last step, a wait that takes most of the time and reads nothing of the file.
        let script = &machine::ROUTINE[..machine::ROUTINE.len() - 2];
        machine::exercise(machine::settings(1), file.start(), script);
    }
}

fn control(bytes: &[u8]) {
    if let Ok(request) = serde_json::from_slice::<aodvd::control::Request>(bytes) {
        let again = serde_json::from_value(serde_json::to_value(&request).unwrap());
        assert_eq!(Some(request), again.ok());
    }
}

fn node(bytes: &[u8]) {
    if let Some((mode, script)) = bytes.split_first() {
        machine::exercise(machine::settings(*mode), Start::First, script);
    }
}

fn load(config: &[u8], identity: &[u8]) -> Option<Config> {
    let directory = tempfile::tempdir().unwrap();
    let (config_path, identity_path) =
        (directory.path().join("aodvd.toml"), directory.path().join("node.id"));
    fs::write(&config_path, config).unwrap();
    fs::write(&identity_path, identity).unwrap();
    fs::set_permissions(&identity_path, Permissions::from_mode(0o600)).unwrap();
    let arguments = Arguments {
        config: Some(config_path),
        interfaces: vec!["wlan0".into()],
        ..Arguments::default()
    };
    let outcome = Config::load(&arguments);
    outcome
        .inspect_err(|error| assert!(!error.to_string().contains('\n'), "one line: {error}"))
        .ok()
}
