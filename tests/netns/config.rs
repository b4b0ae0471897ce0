//! `aodvd --check`, which needs no namespace because it touches nothing.

use std::fs;
use std::process::Command;

use crate::support::*;

fn check(home: &Home) -> Command {
    let mut command = Command::new(AODVD);
    command.args(["--check", "--config"]).arg(home.path("aodvd.toml"));
    command
}

#[test]
fn a_good_config_passes_and_nothing_is_created() -> Result<()> {
    let home = Home::new("interfaces = ['not-here0']")?;

    assert!(check(&home).output()?.status.success());

    assert_eq!(fs::read_dir(home.path(""))?.count(), 1);
    Ok(())
}

#[test]
fn a_bad_config_gets_file_line_and_remedy() -> Result<()> {
    let home = Home::new("[aodv]\nhello_intervall = '1s'")?;

    let message = refusal(check(&home))?;

    let path = home.path("aodvd.toml");
    assert_eq!(
        message,
        format!(
            "aodvd: {}:5: unknown key `hello_intervall`; did you mean `hello_interval`?\n",
            path.display()
        )
    );
    Ok(())
}

#[test]
fn a_missing_config_is_named() -> Result<()> {
    let home = Home::new("")?;
    fs::remove_file(home.path("aodvd.toml"))?;

    assert!(refusal(check(&home))?.contains("aodvd.toml: No such file"));
    Ok(())
}

#[test]
fn a_config_from_windows_notepad_runs_a_daemon() -> Result<()> {
    needs_namespaces!();
    let mesh = Mesh::builder(1).build()?;
    let home = Home::new("# Dachgeschoß\nprefix = \"10.77.0.0/16\"\n")?;
    let text =
        format!("\u{feff}{}", fs::read_to_string(home.path("aodvd.toml"))?.replace('\n', "\r\n"));
    fs::write(
        home.path("aodvd.toml"),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(),
    )?;

    let daemon = Daemon::launch(home.command(mesh.node(0), &[]), home)?;

    assert_eq!(daemon.json("status")["prefix"], "10.77.0.0/16");
    Ok(())
}
