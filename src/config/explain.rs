//! Turns a parser's complaint into one line with the file, the line and the remedy.

use std::io;
use std::path::Path;

use toml::de::DeTable;

use super::Config;

/// `FILE:LINE: problem; remedy`
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

pub(super) fn unreadable(path: &Path, error: &io::Error) -> ConfigError {
    ConfigError(format!(
        "cannot read {}: {error}; give --config a TOML file that aodvd's user may read",
        path.display()
    ))
}

/// A config file's text. There is no path when the command line is all there is.
pub(super) struct Source<'a> {
    pub(super) path: Option<&'a Path>,
    pub(super) text: &'a str,
}

impl Source<'_> {
    pub(super) fn explain(&self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line_of(span.start));
        let line_text = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
        let message = error.message().split_whitespace().collect::<Vec<_>>().join(" ");
        let problem = if let Some(rest) = message.strip_prefix("unknown field ") {
            unknown_key(rest)
        } else if let Some(rest) = message.strip_prefix("unknown variant ") {
            unknown_value(rest)
        } else if message.contains("; ") {
            // One of our own, which has its remedy.
            message
        } else {
            format!("{message}; {}", remedy(&message, line_text))
        };
        self.error(line, problem)
    }

    /// Points at a dotted key, or at as much of it as the file has.
    pub(super) fn at_key(&self, key: &str, problem: String) -> ConfigError {
        let document = DeTable::parse(self.text).ok();
        let mut table = document.as_ref().map(|document| document.get_ref());
        let mut line = None;
        for part in key.split('.') {
            let Some((name, value)) = table.and_then(|table| table.get_key_value(part)) else {
                break;
            };
            line = Some(self.line_of(name.span().start));
            table = value.get_ref().as_table();
        }
        self.error(line, problem)
    }

    fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    fn error(&self, line: Option<usize>, problem: String) -> ConfigError {
        ConfigError(match (self.path, line) {
            (Some(path), Some(line)) => format!("{}:{line}: {problem}", path.display()),
            (Some(path), None) => format!("{}: {problem}", path.display()),
            (None, _) => problem,
        })
    }
}

/// serde puts the offending name and then the valid ones in backquotes.
fn quoted(message: &str) -> (&str, Vec<&str>) {
    let mut names = message.split('`').skip(1).step_by(2);
    (names.next().unwrap_or_default(), names.collect())
}

fn unknown_key(message: &str) -> String {
    let (key, known) = quoted(message);
    let remedy = match (home_of(key), closest(key, &known)) {
        (Some(""), _) => "move it to the top of the file, above the first [table]".to_owned(),
        (Some(table), _) => format!("move it under [{table}]"),
        (None, Some(name)) => format!("did you mean `{name}`?"),
        (None, None) if known.is_empty() => "remove it".to_owned(),
        (None, None) => format!("remove it, or use one of {}", known.join(", ")),
    };
    format!("unknown key `{key}`; {remedy}")
}

fn unknown_value(message: &str) -> String {
    let (value, known) = quoted(message);
    match closest(value, &known) {
        Some(name) => format!("unknown value \"{value}\"; did you mean \"{name}\"?"),
        None => format!("unknown value \"{value}\"; use one of {}", known.join(", ")),
    }
}

fn closest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let name = name.to_lowercase();
    let scored = known.iter().map(|candidate| (strsim::jaro_winkler(&name, candidate), *candidate));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// The table in which `key` is valid. It is found by trying, so that no list of keys can go stale.
fn home_of(key: &str) -> Option<&'static str> {
    ["", "aodv", "defense", "sensors"].into_iter().find(|table| {
        let separator = if table.is_empty() { "" } else { "." };
        let trial = format!("{table}{separator}'{key}' = 0");
        let complaint = toml::from_str::<Config>(&trial).err();
        DeTable::parse(&trial).is_ok()
            && !complaint.is_some_and(|error| error.message().starts_with("unknown field"))
    })
}

fn remedy(message: &str, line: &str) -> &'static str {
    let code = line.split('#').next().unwrap_or_default();
    if code.contains(['“', '”', '„', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if !code.is_ascii() || code.contains('\0') {
        "retype the line, which has a character beyond ASCII that may be invisible, and save the file as UTF-8"
    } else if message.contains("duration") {
        "write a number and a unit in quotes, such as \"1s\" or \"250ms\""
    } else if message.contains("socket address") {
        "write an IP address and a port in quotes, such as \"127.0.0.1:2947\""
    } else if message.contains("expected a sequence") {
        "write a list in square brackets, even for one item"
    } else if message.contains("duplicate") {
        "keep only one of the two"
    } else if message.starts_with("invalid type: string") {
        "write the value without quotes"
    } else if message.starts_with("invalid type") || message.starts_with("invalid value") {
        "docs/configuration.md gives each key's type and range"
    } else {
        "write `key = value`, with text, prefixes and times in double quotes"
    }
}
