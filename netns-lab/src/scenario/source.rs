//! The text of a file, and errors that point into it.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use aodvd::support::{Legacy, decode_text};
use serde::de::DeserializeOwned;
use toml::Spanned;

/// A file that has been read.
#[derive(Clone, Debug)]
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path)
            .map_err(|error| anyhow!("cannot read {}: {error}", path.display()))?;
        Ok(Self { path: path.into(), text: decode_text(&bytes, Legacy::AssumeLatin1) })
    }

    /// Reads a file that this one names.
    pub fn beside(&self, name: &Spanned<PathBuf>) -> Result<Self> {
        Self::read(&self.resolve(name.get_ref())).map_err(|error| {
            self.error(name, format!("{error}; the path starts at the scenario's folder"))
        })
    }

    pub fn resolve(&self, name: &Path) -> PathBuf {
        self.path.with_file_name("").join(name)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            self.error_at(error.span().unwrap_or_default(), explain(error.message()))
        })
    }

    /// An error on the line of `value`.
    pub fn error<T>(&self, value: &Spanned<T>, message: impl Display) -> Error {
        self.error_at(value.span(), message)
    }

    /// Fails on the line of `value` unless `holds`.
    pub fn require<T>(&self, holds: bool, value: &Spanned<T>, message: impl Display) -> Result<()> {
        if holds { Ok(()) } else { Err(self.error(value, message)) }
    }

    pub fn error_at(&self, span: Range<usize>, message: impl Display) -> Error {
        anyhow!("{}: {message}", self.place(span))
    }

    /// `file:line`.
    pub fn place(&self, span: Range<usize>) -> String {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        format!("{}:{line}", self.path.display())
    }
}

/// "did you mean …?" if one of `known` is close to `word`, else the whole list.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&word.to_lowercase(), name), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, name)) if likeness > 0.85 => format!("did you mean `{name}`?"),
        _ => format!("choose from {}", known.join(", ")),
    }
}

/// Puts serde's complaints in a scenario writer's words.
fn explain(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match (message.split(" `").next(), quoted.next()) {
        (Some("unknown field"), Some(key)) => {
            format!("unknown key `{key}`; {}", suggest(key, quoted))
        }
        (Some("unknown variant"), Some(value)) => {
            format!("unknown value `{value}`; {}", suggest(value, quoted))
        }
        (Some("missing field"), Some(key)) => format!("`{key}` is missing; add it"),
        _ => message.replace("usize", "a whole number").replace("f64", "a number"),
    }
}
