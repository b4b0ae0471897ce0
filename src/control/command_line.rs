//! The command line of `aodvctl`.

use std::error::Error;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};
use serde_json::Value;

use super::keys::{self, KeysCommand};
use super::{Check, ClientError, Connection, Request, ask, metrics, netjson, show};
use crate::config::{Arguments, DEFAULT_SOCKET};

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
    /// `examine` makes the checks of `doctor` when no daemon answers.
    pub fn run(
        self,
        output: &mut impl Write,
        examine: fn(&Arguments, ClientError) -> Vec<Check>,
    ) -> Result<(), Box<dyn Error>> {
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
                let checks = ask(&self.socket, &Request::Doctor)
                    .or_else(|absence| serde_json::to_value(examine(&arguments, absence)))?;
                return report_checks(checks, self.json, output);
            }
            Command::Metrics if self.json => Request::Stats,
            Command::Metrics => return print(output, &metrics::fetch(&self.socket)?),
            Command::Netjson { routes } => {
                return print(output, &format!("{}\n", netjson::fetch(&self.socket, routes)?));
            }
            Command::Status => Request::Status,
            Command::Routes => Request::Routes,
            Command::Neighbors => Request::Neighbors,
            Command::Blacklist { change } => match change {
                None => Request::Blacklist,
                Some(BlacklistChange::Add { address, duration, reason }) => {
                    Request::BlacklistAdd { address, duration, reason }
                }
                Some(BlacklistChange::Remove { address }) => Request::BlacklistRemove { address },
            },
            Command::Backbone => Request::Backbone,
            Command::Suspects => Request::Suspects,
            Command::Why { address } => Request::Why { address },
            Command::Stats => Request::Stats,
            Command::Discover { address } => Request::Discover { address },
            Command::Monitor => Request::Monitor,
            Command::Reload => Request::Reload,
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

fn report_checks(checks: Value, json: bool, output: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let list = checks.as_array().into_iter().flatten();
    let failures = list.filter(|check| check["outcome"] == "failure").count();
    let text = if json { format!("{checks}\n") } else { show::answer(&Request::Doctor, checks)? };
    print(output, &text)?;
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
