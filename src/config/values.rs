//! Parsers of single values, shared by the config file and the command line.

use std::path::PathBuf;

use ipnet::Ipv4Net;
use serde::de::{Deserialize, Deserializer, Error};

/// The kernel's limits, less the closing zero byte.
const LONGEST_INTERFACE_NAME: usize = 15;
const LONGEST_SOCKET_PATH: usize = 107;

pub(super) fn interface_name(text: &str) -> Result<String, String> {
    decodable(text)?;
    let forbidden = |character: char| {
        character.is_whitespace() || character.is_control() || "/:".contains(character)
    };
    // `all` and `default` would name the wrong sysctls, which is why the kernel forbids them too.
    let reserved = ["", ".", "..", "all", "default"].contains(&text);
    if reserved || text.len() > LONGEST_INTERFACE_NAME || text.contains(forbidden) {
        return Err(format!(
            "{text:?} cannot be a mesh interface; give one name as `ip link` shows it, such as \"wlan0\""
        ));
    }
    Ok(text.to_owned())
}

/// Host bits are dropped, so the address that `ip address` shows can be pasted.
pub(super) fn subnet(text: &str) -> Result<Ipv4Net, String> {
    let subnet: Ipv4Net = text
        .trim()
        .parse()
        .map_err(|_| format!("{text:?} is not an IPv4 prefix; write an address and a length, such as \"10.77.0.0/24\""))?;
    let subnet = subnet.trunc();
    let first = subnet.network();
    if subnet.prefix_len() == 0
        || first.is_loopback()
        || first.is_multicast()
        || first.is_broadcast()
    {
        return Err(format!(
            "{subnet} holds addresses that cannot be routed; give a unicast prefix, such as \"10.77.0.0/24\""
        ));
    }
    Ok(subnet)
}

pub(super) fn mesh_prefix(text: &str) -> Result<Ipv4Net, String> {
    let prefix = subnet(text)?;
    if prefix.prefix_len() == 32 {
        return Err(format!(
            "{prefix} has room for one node only; give the prefix that holds all nodes, such as \"10.77.0.0/24\""
        ));
    }
    Ok(prefix)
}

pub(super) fn path(text: &str) -> Result<PathBuf, String> {
    decodable(text)?;
    if text.is_empty() || text.contains(char::is_control) {
        return Err(format!(
            "{text:?} is not a path; give one such as \"/var/lib/aodvd\", or remove the line"
        ));
    }
    Ok(text.into())
}

pub(super) fn socket_path(text: &str) -> Result<PathBuf, String> {
    if text.len() > LONGEST_SOCKET_PATH {
        return Err(format!(
            "a socket's path has at most {LONGEST_SOCKET_PATH} bytes and this one has {}; choose a shorter one",
            text.len()
        ));
    }
    path(text)
}

fn decodable(text: &str) -> Result<(), String> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(format!(
            "{text:?} has a letter in an unknown encoding; save the file as UTF-8"
        ));
    }
    Ok(())
}

/// Reads a string by way of `parse`.
pub(super) fn one<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    parse(&String::deserialize(input)?).map_err(D::Error::custom)
}

/// Reads a list of strings by way of `parse`.
pub(super) fn list<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, D::Error> {
    Vec::<String>::deserialize(input)?
        .iter()
        .map(|text| parse(text).map_err(D::Error::custom))
        .collect()
}
