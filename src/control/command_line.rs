//! The command line of `aodvctl`.

use std::error::Error;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Parser, Subcommand};

use super::keys::{self, KeysCommand};
use super::{Connection, Request, ask, metrics, netjson, show};
use crate::config::{Arguments, DEFAULT_SOCKET};
use crate::daemon::doctor::examine_without_daemon;

/// Queries and steers a running aodvd.
#[derive(Debug, Parser)]
#[command(name = "aodvctl", version)]
pub struct Invocation {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    socket: PathBuf,

    /// Print one JSON value instead of a table; `monitor` prints one a line
    #[arg(long, global = true)]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    #[command(flatten)]
    Query(Query),
    /// Check the radio, the kernel and the config, also while the daemon is down
    Doctor {
        /// The config to check if the daemon is down [default: /etc/aodvd/aodvd.toml]
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// An interface to check if the daemon is down, in place of the config's
        #[arg(short, long = "interface", value_name = "NAME")]
        interfaces: Vec<String>,
    },
    /// Print the counters in Prometheus's text format
    Metrics,
    /// Print the neighbors as a NetJSON NetworkGraph
    Netjson {
        /// Print the routing table as NetworkRoutes instead
        #[arg(long)]
        routes: bool,
    },
    /// Make the authority of a keyed mesh, and issue and revoke identities
    #[command(subcommand)]
    Keys(KeysCommand),
}

/// The commands that are one request to the daemon.
#[derive(Debug, Subcommand)]
enum Query {
    /// Show the node's address, interfaces and defenses
    Status,
    /// List the routing table, with the invalid entries
    Routes,
    /// List the nodes that were heard directly
    Neighbors,
    /// List or change the nodes that are ignored
    Blacklist {
        #[command(subcommand)]
        change: Option<BlacklistChange>,
    },
    /// Show the backbone's hierarchy, and this node's place in it
    Backbone,
    /// List the nodes that a defense has a finding on
    Suspects,
    /// Explain the findings on one node
    Why { address: Ipv4Addr },
    /// Show the counters, with every reason for a dropped packet
    Stats,
    /// Search for a route, and wait for the outcome
    Discover { address: Ipv4Addr },
    /// Print events as they happen
    Monitor,
    /// Read the config file again
    Reload,
}

#[derive(Debug, Subcommand)]
enum BlacklistChange {
    /// Ignore a node, and drop the routes through it
    Add {
        address: Ipv4Addr,
        /// For how long, such as 90s or 2h [default: the config's blacklist_time]
        #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
        duration: Option<Duration>,
        /// A note to keep with the entry
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// Take a node off the blacklist, and forget the findings on it
    Remove { address: Ipv4Addr },
}

impl Invocation {
    pub fn run(self, output: &mut impl Write) -> Result<(), Box<dyn Error>> {
        let request = match self.command {
            Command::Keys(KeysCommand::Offline(command)) => {
                let outcome = command.run()?;
                let text = if self.json { format!("{}\n", outcome.json) } else { outcome.text };
                return Ok(output.write_all(text.as_bytes())?);
            }
            Command::Keys(KeysCommand::Spread { file }) => {
                Request::Revoke { revocation: keys::read_revocation(&file)? }
            }
            Command::Doctor { config, interfaces } => {
                let arguments = Arguments { config, interfaces, ..Arguments::default() };
                return doctor(&self.socket, &arguments, self.json, output);
            }
            Command::Metrics if self.json => Request::Stats,
            Command::Metrics => return print(output, &metrics::fetch(&self.socket)?),
            Command::Netjson { routes } => {
                return print(output, &format!("{}\n", netjson::fetch(&self.socket, routes)?));
            }
            Command::Query(query) => query.into(),
        };
        let mut connection = Connection::open(&self.socket, &request)?;
        let streaming = request == Request::Monitor;
        if streaming {
            connection.next_reply()?;
        }
        loop {
            let answer = connection.next_reply()?;
            let text =
                if self.json { format!("{answer}\n") } else { show::answer(&request, answer)? };
            match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
                Ok(()) if streaming => {}
                // As after `| head`: the reader has all that it wanted.
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                result => return Ok(result?),
            }
        }
    }
}

fn doctor(
    socket: &Path,
    arguments: &Arguments,
    json: bool,
    output: &mut impl Write,
) -> Result<(), Box<dyn Error>> {
    let checks = match ask(socket, &Request::Doctor) {
        Ok(checks) => checks,
        Err(absence) => serde_json::to_value(examine_without_daemon(arguments, absence))?,
    };
    let failures = checks
        .as_array()
        .into_iter()
        .flatten()
        .filter(|check| check["outcome"] == "failure")
        .count();
    print(
        output,
        &if json { format!("{checks}\n") } else { show::answer(&Request::Doctor, checks)? },
    )?;
    match failures {
        0 => Ok(()),
        _ => Err(format!("{failures} check(s) failed; each has its remedy beside it").into()),
    }
}

fn print(output: &mut impl Write, text: &str) -> Result<(), Box<dyn Error>> {
    match output.write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl From<Query> for Request {
    fn from(query: Query) -> Self {
        match query {
            Query::Status => Self::Status,
            Query::Routes => Self::Routes,
            Query::Neighbors => Self::Neighbors,
            Query::Blacklist { change: None } => Self::Blacklist,
            Query::Blacklist {
                change: Some(BlacklistChange::Add { address, duration, reason }),
            } => Self::BlacklistAdd { address, duration, reason },
            Query::Blacklist { change: Some(BlacklistChange::Remove { address }) } => {
                Self::BlacklistRemove { address }
            }
            Query::Backbone => Self::Backbone,
            Query::Suspects => Self::Suspects,
            Query::Why { address } => Self::Why { address },
            Query::Stats => Self::Stats,
            Query::Discover { address } => Self::Discover { address },
            Query::Monitor => Self::Monitor,
            Query::Reload => Self::Reload,
        }
    }
}
