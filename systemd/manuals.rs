//! Writes the man pages and shell completions into a directory laid out like /usr/share.
//!
//! They are made from the command-line definitions and from docs/, so they cannot fall behind.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use aodvd::config::Arguments;
use aodvd::control::Invocation;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

const SEE_ALSO: &str =
    ".SH SEE ALSO\naodvd(8), aodvctl(8), aodvd.toml(5), and the pages in /usr/share/doc/aodvd\n";

fn main() -> Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: manuals DIRECTORY")?);
    let pages = [
        (Arguments::command(), include_str!("../docs/kernel.md")),
        (Invocation::command(), include_str!("../docs/aodvctl.md")),
    ];
    for (mut command, details) in pages {
        let name = command.get_name().to_owned();
        write(&share, &format!("man/man8/{name}.8"), command_page(&command, details)?)?;
        for (shell, path) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            write(&share, &path, script)?;
        }
    }
    let head = ".TH aodvd.toml 5 \"\" aodvd\n.SH NAME\naodvd.toml \\- the settings of aodvd\n.SH DESCRIPTION\n";
    write(
        &share,
        "man/man5/aodvd.toml.5",
        format!("{head}{}{SEE_ALSO}", roff(include_str!("../docs/configuration.md"))),
    )
}

fn command_page(command: &Command, details: &str) -> Result<Vec<u8>> {
    let manual = clap_mangen::Man::new(command.clone()).section("8");
    let mut page = Vec::new();
    manual.render_title(&mut page)?;
    manual.render_name_section(&mut page)?;
    manual.render_synopsis_section(&mut page)?;
    manual.render_description_section(&mut page)?;
    manual.render_options_section(&mut page)?;
    page.extend(format!(".SH DETAILS\n{}{SEE_ALSO}", roff(details)).into_bytes());
    Ok(page)
}

fn write(share: &Path, name: &str, contents: impl AsRef<[u8]>) -> Result<()> {
    let path = share.join(name);
    fs::create_dir_all(path.with_file_name(""))?;
    fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))
}

/// Converts the Markdown that docs/ uses. A table becomes a list, which fits a terminal.
fn roff(markdown: &str) -> String {
    let (mut page, mut headings, mut in_code) = (Vec::new(), Vec::new(), false);
    for line in markdown.lines() {
        if line.starts_with("```") {
            in_code = !in_code;
            page.push(if in_code { ".RS\n.nf" } else { ".fi\n.RE" }.into());
        } else if in_code {
            page.push(format!("\\&{}", escape(line)));
        } else if let Some(row) = line.strip_prefix('|') {
            let cells: Vec<&str> = row.trim_end_matches('|').split('|').map(str::trim).collect();
            if headings.is_empty() {
                headings = cells;
            } else if !row.starts_with('-') {
                page.push(table_row(&headings, &cells));
            }
        } else {
            headings.clear();
            page.extend(match line.split_once(' ') {
                None if line.is_empty() => Some(".PP".into()),
                Some(("#", _)) => None,
                Some(("##", title)) => Some(format!(".SH {}", inline(title))),
                Some(("###", title)) => Some(format!(".SS {}", inline(title))),
                Some(("-", item)) => Some(format!(".IP \\(bu 2\n{}", inline(item))),
                _ => Some(inline(line.trim_start())),
            });
        }
    }
    page.join("\n") + "\n"
}

fn table_row(headings: &[&str], cells: &[&str]) -> String {
    let mut filled = headings.iter().zip(cells).filter(|(_, cell)| !cell.is_empty());
    let term = filled.next().map_or("", |(_, cell)| cell);
    let lines: Vec<String> =
        filled
            .map(|(heading, cell)| {
                if headings.len() > 2 {
                    format!("{heading}: {}", inline(cell))
                } else {
                    inline(cell)
                }
            })
            .collect();
    format!(".TP\n{}\n{}", inline(term), lines.join("\n.br\n"))
}

/// Code turns bold, and a link keeps only its text.
fn inline(text: &str) -> String {
    let mut text = text.replace("**", "");
    while let Some(middle) = text.find("](")
        && let (Some(start), Some(length)) = (text[..middle].rfind('['), text[middle..].find(')'))
    {
        text.replace_range(middle..=middle + length, "");
        text.remove(start);
    }
    let styled = text.split('`').enumerate().map(|(index, part)| match index % 2 {
        0 => escape(part),
        _ => format!("\\fB{}\\fR", escape(part)),
    });
    format!("\\&{}", styled.collect::<String>())
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\e").replace('-', "\\-")
}
