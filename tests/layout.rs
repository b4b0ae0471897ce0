//! Holds the one-way imports between the folders of `src/`.
//!
//! It reads tokens rather than a syntax tree, so that it sees the paths inside macros too.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Each folder may import only those before it.
const FOLDERS: [&str; 14] = [
    "support", "wire", "routing", "trust", "auth", "observe", "defense", "backbone", "node",
    "linux", "config", "control", "daemon", "bin",
];
/// The modules of `defense/` that any defense may use. Every other one is a defense.
const SHARED_BY_DEFENSES: [&str; 3] = ["context", "readings", "probe"];
/// In these folders no files import each other in a circle, unit tests aside.
const WITHOUT_CIRCLES: [&str; 7] =
    ["support", "wire", "trust", "linux", "config", "control", "daemon"];

/// The segments of a path from the crate's root.
type Name = Vec<String>;

#[derive(Default)]
struct Crate {
    modules: BTreeSet<Name>,
    /// Each path in the source, after the module that it is written in.
    mentions: BTreeSet<(Name, Name)>,
    /// What each name that a `use` declares stands for.
    aliases: BTreeMap<Name, Name>,
    faults: BTreeSet<String>,
}

impl Crate {
    fn add_file(&mut self, file: &str, text: &str) {
        let path = file.trim_end_matches(".rs").trim_end_matches("/mod");
        let module: Name = path.split('/').map(String::from).collect();
        if FOLDERS.contains(&&*module[0]) {
            self.scan(&module, text.parse().expect(file));
            self.modules.insert(module);
        } else if file != "lib.rs" {
            self.faults.insert(format!("{file} is in no folder of the layout"));
        }
    }

    fn scan(&mut self, module: &Name, stream: TokenStream) {
        let tokens: Vec<TokenTree> = stream.into_iter().collect();
        let mut rest = &tokens[..];
        while let [first, after @ ..] = rest {
            rest = match (first, after) {
                (
                    TokenTree::Ident(word),
                    [TokenTree::Ident(name), TokenTree::Group(body), after @ ..],
                ) if word == "mod" => {
                    self.scan(&join(module, name), body.stream());
                    after
                }
                (TokenTree::Ident(word), _) if word == "use" => {
                    self.read_path(module, module.clone(), after, true)
                }
                (TokenTree::Ident(word), _) if word == "unsafe" && module[0] != "linux" => {
                    self.faults.insert(format!("{} has unsafe code", module.join("::")));
                    after
                }
                (TokenTree::Ident(_), _) if after_colons(after).is_some() => {
                    self.read_path(module, module.clone(), rest, false)
                }
                (TokenTree::Group(group), _) => {
                    self.scan(module, group.stream());
                    after
                }
                _ => after,
            };
        }
    }

    /// Reads what `tokens` add to `path`, and returns the tokens after that. A path into another
    /// crate comes out as one below `module`, which no rule minds.
    fn read_path<'a>(
        &mut self,
        module: &Name,
        mut path: Name,
        tokens: &'a [TokenTree],
        is_use: bool,
    ) -> &'a [TokenTree] {
        let [first, rest @ ..] = tokens else { return tokens };
        match first {
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                let members: Vec<TokenTree> = group.stream().into_iter().collect();
                for member in members.split(|token| token.to_string() == ",") {
                    self.read_path(module, path.clone(), member, is_use);
                }
                return rest;
            }
            TokenTree::Ident(word) if word == "crate" || word == "aodvd" => path.clear(),
            TokenTree::Ident(word) if word == "super" => drop(path.pop()),
            TokenTree::Ident(word) if word == "self" => {}
            _ => path.push(first.to_string()),
        }
        if let Some(rest) = after_colons(rest) {
            return self.read_path(module, path, rest, is_use);
        }
        let alias = match rest {
            [TokenTree::Ident(word), alias, ..] if word == "as" => Some(alias.to_string()),
            _ => path.last().cloned(),
        };
        if let Some(alias) = alias.filter(|_| is_use) {
            self.aliases.insert(join(module, alias), path.clone());
        }
        self.mentions.insert((module.clone(), path));
        rest
    }

    /// Follows imports and re-exports to where the item is defined.
    fn resolve(&self, path: &Name) -> Name {
        let step = |path: &Name| {
            (1..=path.len())
                .filter(|&end| !self.modules.contains(&path[..end]))
                .find_map(|end| Some([self.aliases.get(&path[..end])?, &path[end..]].concat()))
        };
        // The limit is for the like of `use anyhow::anyhow`, which seems to lead to itself.
        std::iter::successors(Some(path.clone()), step).take(8).last().unwrap()
    }

    fn check(mut self) -> Vec<String> {
        let mut faults = std::mem::take(&mut self.faults);
        let mut between_siblings = BTreeSet::new();
        for (module, path) in &self.mentions {
            let (from, to) = (&*module[0], path.first().map_or("*", String::as_str));
            let rank = |name| FOLDERS.iter().position(|folder| *folder == name);
            let is_above = rank(to).is_some() && rank(to) < rank(from);
            if from != to && (!is_above || to == "linux" && from != "daemon") {
                faults.insert(format!("{} imports {to}", module.join("::")));
            }

            let target = self.resolve(path);
            let shared = module.iter().zip(&target).take_while(|(a, b)| a == b).count();
            let (Some(own), Some(sibling)) = (module.get(..=shared), target.get(..=shared)) else {
                continue;
            };
            let is_file = self.modules.contains(sibling);
            if from == "defense"
                && shared == 1
                && (is_file || sibling[1] == "*")
                && !SHARED_BY_DEFENSES.contains(&&*sibling[1])
            {
                faults.insert(format!("{} imports {}", module.join("::"), sibling.join("::")));
            }
            let is_test = module.iter().any(|segment| segment == "tests");
            if shared > 0 && is_file && !is_test && WITHOUT_CIRCLES.contains(&from) {
                between_siblings.insert((own.join("::"), sibling.join("::")));
            }
        }
        let circles = in_circles(between_siblings).into_iter();
        faults.extend(circles.map(|(from, to)| format!("circle: {from} imports {to}")));
        faults.into_iter().collect()
    }
}

fn join(module: &Name, name: impl ToString) -> Name {
    [&module[..], &[name.to_string()]].concat()
}

fn after_colons(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    let is_colon = |token: &_| matches!(token, TokenTree::Punct(mark) if mark.as_char() == ':');
    let (colons, rest) = tokens.split_at_checked(2)?;
    colons.iter().all(is_colon).then_some(rest)
}

/// Removes dead ends until only the edges in circles, and between them, are left.
fn in_circles(edges: BTreeSet<(String, String)>) -> BTreeSet<(String, String)> {
    let mut kept = edges.clone();
    kept.retain(|(from, to)| {
        edges.iter().any(|edge| edge.1 == *from) && edges.iter().any(|edge| edge.0 == *to)
    });
    if kept == edges { kept } else { in_circles(kept) }
}

fn add_folder(source: &mut Crate, root: &Path, folder: &Path) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            add_folder(source, root, &path);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let file = path.strip_prefix(root).unwrap().to_str().unwrap();
            source.add_file(file, &fs::read_to_string(&path).unwrap());
        }
    }
}

fn faults(files: &[(&str, &str)]) -> Vec<String> {
    let mut source = Crate::default();
    files.iter().for_each(|(file, text)| source.add_file(file, text));
    source.check()
}

#[test]
fn the_source_keeps_to_the_layout() {
    let (mut source, root) = (Crate::default(), Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    add_folder(&mut source, &root, &root);
    for folder in FOLDERS {
        assert!(source.modules.iter().any(|module| module[0] == folder), "{folder} is missing");
    }
    let faults = source.check();
    assert!(faults.is_empty(), "see docs/architecture.md:\n{}", faults.join("\n"));
}

#[test]
fn an_import_from_below_is_caught_however_it_is_written() {
    for text in [
        "use crate::node::Node;",
        "use crate::{support::Instant, node::{self, Node}};",
        "use {std::io, crate::node as below};",
        "use super::super::node::Node;",
        "fn make() -> Vec<crate::node::Node> {}",
        "fn make() { Vec::<crate::node::Node>::new(); }",
        "fn make(node: super::super::node::Node) {}",
        "macro_rules! make { () => { $crate::node::Node::new() } }",
    ] {
        assert_eq!(faults(&[("wire/frame.rs", text)]), ["wire::frame imports node"], "{text}");
    }
    let nested = ("wire/mod.rs", "mod tests { use super::super::node; }");
    assert_eq!(faults(&[nested]), ["wire::tests imports node"]);
    for root in ["use crate::*;", "use crate as root;"] {
        assert_eq!(faults(&[("wire/frame.rs", root)]), ["wire::frame imports *"]);
    }
}

#[test]
fn imports_from_above_comments_and_strings_pass() {
    let text = r#"use crate::support::Instant; /** [`crate::node`] */ const A: &str = "unsafe";"#;
    assert_eq!(faults(&[("wire/frame.rs", text)]), [""; 0]);
}

#[test]
fn only_the_daemon_imports_linux_and_only_linux_is_unsafe() {
    let (import, code) = ("use crate::linux::tun;", "fn call() { unsafe {} }");
    assert_eq!(faults(&[("daemon/host.rs", import), ("linux/sys.rs", code)]), [""; 0]);
    assert_eq!(faults(&[("config/mod.rs", import)]), ["config imports linux"]);
    assert_eq!(faults(&[("bin/ctl.rs", "use aodvd::linux;")]), ["bin::ctl imports linux"]);
    assert_eq!(faults(&[("daemon/host.rs", code)]), ["daemon::host has unsafe code"]);
}

#[test]
fn a_defense_may_use_the_shared_files_and_no_other_defense() {
    let with_peak = |text| {
        faults(&[
            ("defense/mod.rs", "pub use bait::Bait; pub use context::Context;"),
            ("defense/bait/mod.rs", ""),
            ("defense/context.rs", ""),
            ("defense/probe/mod.rs", ""),
            ("defense/peak.rs", text),
        ])
    };
    assert_eq!(with_peak("use super::{Context, Defense, probe::Prober};"), [""; 0]);
    for text in [
        "use super::bait::Settings;",
        "use super::Bait;",
        "use crate::defense; type Other = defense::bait::Bait;",
    ] {
        assert_eq!(with_peak(text), ["defense::peak imports defense::bait"], "{text}");
    }
    assert_eq!(with_peak("use super::*;"), ["defense::peak imports defense::*"]);
}

#[test]
fn a_folder_outside_the_layout_is_caught() {
    assert_eq!(faults(&[("util/mod.rs", "")]), ["util/mod.rs is in no folder of the layout"]);
}

#[test]
fn a_circle_is_caught_through_a_re_export_and_a_subfolder() {
    let with_last = |text| {
        faults(&[
            ("wire/mod.rs", "pub use a::A;"),
            ("wire/a.rs", "use super::{b::B, leaf::Leaf};"),
            ("wire/b/mod.rs", ""),
            ("wire/b/inner.rs", "use crate::wire::c::C;"),
            ("wire/c.rs", text),
            ("wire/leaf.rs", ""),
        ])
    };
    assert_eq!(with_last("mod tests { use crate::wire::A; }"), [""; 0]);
    let circle = [
        "circle: wire::a imports wire::b",
        "circle: wire::b imports wire::c",
        "circle: wire::c imports wire::a",
    ];
    assert_eq!(with_last("use super::A;"), circle);
}
