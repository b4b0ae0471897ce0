//! The command line of `aodvd`.

use std::path::PathBuf;

use ipnet::Ipv4Net;

use super::values;

/// Routes a mesh by AODV (RFC 3561), and finds and removes black holes.
///
/// Runs in the foreground. SIGTERM withdraws its routes and exits; SIGHUP reloads the config.
/// Flags take precedence over the config file.
#[derive(Clone, Debug, Default, clap::Parser)]
#[command(name = "aodvd", version)]
pub struct Arguments {
    /// The config file [default: /etc/aodvd/aodvd.toml, if it exists]
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// An interface to route on; repeat for several
    #[arg(short, long = "interface", value_name = "NAME", value_parser = values::interface_name)]
    pub interfaces: Vec<String>,

    /// The mesh's addresses, such as 10.77.0.0/24 [default: the interface's subnet]
    #[arg(long, value_name = "CIDR", value_parser = values::mesh_prefix)]
    pub prefix: Option<Ipv4Net>,

    /// Where to listen for aodvctl [default: /run/aodvd/control]
    #[arg(long, value_name = "PATH", value_parser = values::socket_path)]
    pub socket: Option<PathBuf>,

    /// Check the config and exit, without touching anything
    #[arg(long)]
    pub check: bool,
}
