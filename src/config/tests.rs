use std::time::Duration;

use clap::Parser;

use super::*;

const EXAMPLE: &str = include_str!("../../config/aodvd.toml");

fn parse(bytes: &[u8], flags: &[&str]) -> Result<Config, String> {
    let arguments = Arguments::parse_from(["aodvd"].iter().chain(flags));
    let source =
        Source { path: Some(Path::new("mesh.toml")), text: &decode_text(bytes, Legacy::Mark) };
    Config::parse(&source, &arguments).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_error(text: &str, line: usize, words: &str) {
    let error = parse(text.as_bytes(), &["--interface", "wlan0"]).unwrap_err();
    assert!(error.starts_with(&format!("mesh.toml:{line}: ")) && error.contains(words), "{error}");
    assert!(error.contains("; ") && !error.contains('\n'), "not one line with a remedy: {error}");
}

#[test]
fn the_example_is_valid_and_shows_the_true_defaults() {
    let plain = parse(EXAMPLE.as_bytes(), &[]).unwrap();
    assert_eq!(plain, parse(b"", &["--interface", "wlan0"]).unwrap());

    // A line that starts with `#` and no space is a setting at its default, or else an example.
    let is_setting =
        |line: &&str| line.starts_with(|first: char| first.is_ascii_lowercase() || first == '[');
    let lines: Vec<&str> = EXAMPLE
        .lines()
        .map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line))
        .collect();
    let full = parse(lines.join("\n").as_bytes(), &[]).unwrap();
    assert_eq!(full.defense, plain.defense);
    assert_eq!(
        (full.control_socket(), full.broadcast, full.log_level),
        (plain.control_socket(), plain.broadcast, plain.log_level)
    );
    assert_eq!(full.aodv, plain.aodv);
}

#[test]
fn flags_take_precedence_over_the_file() {
    let file = b"interfaces = ['eth0']\nprefix = '10.1.0.0/16'\ncontrol_socket = '/a'\n[aodv]\nhello_interval = '500ms'";
    let config = parse(
        file,
        &[
            "--interface",
            "wlan0",
            "--interface",
            "wlan1",
            "--prefix",
            "10.2.0.0/24",
            "--socket",
            "/b",
        ],
    )
    .unwrap();
    assert_eq!(config.interfaces, ["wlan0", "wlan1"]);
    assert_eq!(config.prefix, "10.2.0.0/24".parse().ok());
    assert_eq!(config.control_socket(), Path::new("/b"));
    assert_eq!(config.aodv.hello_interval, Duration::from_millis(500));
}

#[test]
fn a_pasted_address_stands_for_its_subnet_and_a_repeated_interface_counts_once() {
    let config = parse(b"interfaces = ['wlan0', 'wlan0']\nprefix = '10.77.0.5/24'", &[]).unwrap();
    assert_eq!(config.interfaces, ["wlan0"]);
    assert_eq!(config.prefix, "10.77.0.0/24".parse().ok());
}

#[test]
fn every_encoding_reads_like_the_clean_file() {
    let text = "# Zürich, café\ninterfaces = [\"wlan0\"] # Straße\n[aodv]\nttl_start = 3\n";
    let clean = parse(text.as_bytes(), &[]).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let variants: [Vec<u8>; 4] = [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.chars().map(|letter| letter as u8).collect(),
    ];
    for bytes in variants {
        assert_eq!(parse(&bytes, &[]).as_ref(), Ok(&clean));
    }
}

#[test]
fn a_latin_1_letter_in_a_value_is_not_guessed() {
    for line in [&b"state_dir = '/var/z\xfcrich'"[..], b"interfaces = ['funk\xfc']"] {
        let error = parse(line, &[]).unwrap_err();
        assert!(
            error.starts_with("mesh.toml:1: ") && error.contains("save the file as UTF-8"),
            "{error}"
        );
    }
}

#[test]
fn a_wrong_name_gets_a_suggestion() {
    assert_error("interface = ['wlan0']", 1, "did you mean `interfaces`?");
    assert_error("[aodv]\n\nHELLO_INTERVAL = '1s'", 3, "did you mean `hello_interval`?");
    assert_error("[defence]", 1, "did you mean `defense`?");
    assert_error("[defense]\nenabled = ['peek']", 2, "did you mean \"peak\"?");
    assert_error("broadcast = 'everyone'", 1, "use one of auto, limited, subnet");
    assert_error("zzz = 1", 1, "use one of interfaces, prefix");
}

#[test]
fn a_key_in_the_wrong_table_is_sent_to_its_own() {
    assert_error("hello_interval = '1s'", 1, "move it under [aodv]");
    assert_error("[aodv]\nenabled = []", 2, "move it under [defense]");
    assert_error("[aodv]\nprefix = '10.77.0.0/24'", 2, "move it to the top");
}

#[test]
fn a_value_of_the_wrong_form_is_shown_the_right_one() {
    assert_error("[aodv]\nhello_interval = 1000", 2, "such as \"1s\"");
    assert_error("[aodv]\nhello_interval = '1000'", 2, "such as \"1s\"");
    assert_error("[aodv]\nnet_diameter = '35'", 2, "without quotes");
    assert_error("[aodv]\nnet_diameter = 300", 2, "300");
    assert_error("interfaces = 'wlan0'", 1, "square brackets");
    assert_error("interfaces = ['wlan0, wlan1']", 1, "give one name");
    assert_error("\nprefix = 10.77.0.0/24", 2, "double quotes");
    assert_error("prefix = “10.77.0.0/24”", 1, "curly quotes");
    assert_error("prefix = '10.77.0.0'", 1, "an address and a length");
    assert_error("prefix = 'fd00::/64'", 1, "not an IPv4 prefix");
    assert_error("log_level = 'info'\nlog_level = 'warn'", 2, "keep only one");
    assert_error(&format!("control_socket = '/{}'", "x".repeat(110)), 1, "shorter");
}

#[test]
fn a_value_that_makes_no_sense_is_found_on_its_line() {
    assert_error("prefix = '10.77.0.5/32'", 1, "one node only");
    assert_error("monitors = { mon0 = 'wlan0' }", 1, "not among `interfaces`");
    assert_error("subnets = ['0.0.0.0/0']", 1, "cannot be routed");
    assert_error("prefix = '10.77.0.0/24'\nadvertise = ['10.0.0.0/8']", 2, "holds the whole mesh");
    assert_error("\n[aodv]\nttl_start = 1\nhello_interval = '0s'", 4, "out of range");
    assert_error("[sensors]\nlatitude = 47", 2, "set longitude too");
    assert_error("[sensors]\nspeed = nan", 2, "metres a second");
    assert_error("[sensors]\ngpsd = 'localhost'", 2, "127.0.0.1:2947");
    assert_error("aodv.ttl_start = 1\naodv.net_diameter = 0", 2, "between 1 and 254");
    assert_error("\n\nidentity = '/nonexistent/node.id'", 3, "aodvctl keys issue");
    assert_error("[defense]\nenabled = ['signatures']", 2, "needs keyed mode");
    assert_error("[keys]\nalso_trust = ['abc']", 2, "copy it again");
}

#[test]
fn a_node_without_state_refuses_the_keys_that_its_config_revokes() {
    use super::key_files::{IdentityFile, RevocationFile, create};
    use crate::support::Discard;
    use crate::trust::keys::{Application, Authority, Keyring};
    use crate::wire::codec::Hex;

    let (scratch, authority) = (tempfile::tempdir().unwrap(), Authority::new(&[1; 32]));
    let path = |name: &str| scratch.path().join(name);
    let [own, first, second, sound] = [2, 3, 4, 5].map(|host| {
        let application = Application { address: Some([10, 0, 0, host].into()), ..<_>::default() };
        authority.issue(&application, &[host; 32]).certificate().clone()
    });
    let (certificate, secret) = (Hex(own), Hex([2; 32]));
    let identity = IdentityFile { authority: Hex(authority.public_key()), certificate, secret };
    create(&path("node.id"), "", &identity).unwrap();
    std::fs::create_dir(path("revoked")).unwrap();
    for (name, revocation) in [
        ("one", authority.revoke(&first.body)),
        ("revoked/two.revocation", authority.revoke(&second.body)),
        ("foreign", Authority::new(&[9; 32]).revoke(&sound.body)),
    ] {
        create(&path(name), "", &RevocationFile { revocation: Hex(revocation) }).unwrap();
    }
    let load = |list: &str| {
        let text = format!("identity = 'node.id'\n[keys]\nrevocations = {list}");
        let source = Source { path: Some(&path("mesh.toml")), text: &text };
        let arguments = Arguments::parse_from(["aodvd", "--interface", "wlan0"]);
        Config::parse(&source, &arguments).map_err(|error| error.to_string())
    };

    let keyring = Keyring::new(load("['one', 'revoked']").unwrap().keys.unwrap(), &[]);
    let refusals = [first, second, sound].map(|held| keyring.check_certificate(&held).err());
    assert_eq!(refusals, [Some(Discard::Revoked), Some(Discard::Revoked), None]);
    for (list, words) in [("['foreign']", "also_trust"), ("['absent']", "keys revoke")] {
        let error = load(list).unwrap_err();
        assert!(error.contains("mesh.toml:3: ") && error.contains(words), "{error}");
    }
    assert_error("[keys]\nrevocations = ['one']", 2, "needs keyed mode");
}
