//! Identities for keyed meshes.

use aodvd::node::Settings;
use aodvd::trust::keys::{Application, Authority, Keys};

use super::address;

pub fn authority() -> Authority {
    Authority::new(&[0xaa; 32])
}

pub fn keys_for(node: usize) -> Keys {
    keys_from(&authority(), node, 0)
}

/// Each `generation` has a key of its own.
pub fn keys_from(authority: &Authority, node: usize, generation: u8) -> Keys {
    let application = Application { address: Some(address(node)), ..Application::default() };
    let mut secret = [generation; 32];
    secret[0] = node as u8;
    Keys::new(authority.issue(&application, &secret))
}

/// A network made with these settings gives each node its own identity.
pub fn keyed(settings: Settings) -> Settings {
    Settings { keys: Some(keys_for(0)), ..settings }
}

pub fn both_modes(settings: Settings) -> [Settings; 2] {
    [settings.clone(), keyed(settings)]
}
