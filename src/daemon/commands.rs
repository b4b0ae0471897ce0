//! What the daemon does for the operator.

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::Duration;

use tokio::sync::oneshot;
use tracing::{debug, error, info, warn};

use super::control_socket::{self, Call};
use super::desired::DesiredState;
use super::event_loop::Daemon;
use super::sensors::Sensors;
use super::{BUG_REMEDY, logging, radios};
use crate::backbone::view::View;
use crate::config::Config;
use crate::control::{
    Discovery, Event, Explanation, InterfaceStatus, KernelStats, Neighbor, Reloaded, Reply,
    Request, Stats, Status,
};
use crate::linux::{Result, SystemError};
use crate::node::Input;
use crate::node::report::{self, Activity, Snapshot};
use crate::support::Discard;
use crate::trust::keys::fingerprint;
use crate::wire::keyed::Revocation;

const BACKBONE_IS_OFF: &str =
    "the backbone to be switched on; it needs `identity`, and a place in [defense] `enabled`";
const LONGEST_REASON: usize = 200;
const LONGEST_ENTRY: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

impl Daemon {
    pub(super) async fn answer(&mut self, (request, client): Call) -> Result<()> {
        let reply = match request {
            Request::Status => {
                let status = self.describe().await?.status;
                Reply::of(&self.status(status))
            }
            Request::Routes => Reply::of(&self.describe().await?.routes),
            Request::Neighbors => {
                let (neighbors, radios) =
                    (self.describe().await?.neighbors, self.host.radios.indexes());
                self.reply_aside(client, move || Reply::of(&with_signals(neighbors, &radios)));
                return Ok(());
            }
            Request::Doctor => {
                let finish = self.examine().await?;
                self.reply_aside(client, move || Reply::of(&finish()));
                return Ok(());
            }
            Request::Blacklist => Reply::of(&self.describe().await?.blacklist),
            Request::BlacklistAdd { address, duration, reason } => {
                self.blacklist(address, duration, reason).await?
            }
            Request::BlacklistRemove { address } => self.pardon(address).await?,
            Request::Backbone => match self.describe().await?.backbone {
                Some(view) => Reply::of(&view),
                None => Reply::of(&View {
                    waiting_for: Some(BACKBONE_IS_OFF.into()),
                    ..View::default()
                }),
            },
            Request::Suspects => Reply::of(&self.describe().await?.records),
            Request::Why { address } => {
                Reply::of(&Explanation::new(address, *self.describe().await?))
            }
            Request::Stats => Reply::of(&Stats {
                node: self.describe().await?.stats,
                kernel: self.kernel_stats(),
            }),
            Request::Revoke { revocation } => self.revoke(revocation.0).await?,
            Request::Reload => self.reload().await?,
            Request::Discover { address } => match self.check_discoverable(address) {
                Ok(target) => {
                    self.discoveries.entry(target).or_default().push(client);
                    return self.feed(Input::Discover(target)).await;
                }
                Err(problem) => Reply::Error(problem),
            },
            // The client's own task serves it.
            Request::Monitor => return Ok(()),
        };
        // The client may have left.
        let _ = client.send(reply);
        Ok(())
    }

    pub(super) async fn reload(&mut self) -> Result<Reply> {
        let mut config = match self.load_config().await {
            Ok(config) => config,
            Err(problem) => {
                let message = format!("{problem} (the old config keeps running)");
                error!("reload refused: {message}");
                return Ok(Reply::Error(message));
            }
        };
        let needs_restart = config.keep_fixed_keys(&self.config);
        logging::set_level(config.log_level);
        self.sensors = Sensors::start(config.sensors.clone());
        self.config = config;
        self.feed(Input::Configure(Box::new(self.config.protocol()))).await?;
        self.sync().await?;
        info!("reloaded the config");
        for key in &needs_restart {
            warn!("`{key}` has changed; restart aodvd for that to take effect");
        }
        Ok(Reply::of(&Reloaded { needs_restart }))
    }

    pub(super) fn end_discovery(&mut self, destination: Ipv4Addr, hops: Result<u8, Discard>) {
        for client in self.discoveries.remove(&destination).unwrap_or_default() {
            let _ = client.send(match hops {
                Ok(hops) => Reply::of(&Discovery { destination, next_hop: self.host.next_hop_to(destination), hops }),
                Err(reason) => Reply::Error(format!("no route to {destination}: {reason}; see `aodvctl status` and `aodvctl neighbors`, and try again")),
            });
        }
    }

    pub(super) fn announce(&self, activity: Activity) {
        let Activity { event, address, detail, detector, .. } = &activity;
        let detector = detector.as_deref();
        match event.as_str() {
            "blacklisted" => warn!(event, %address, detector, "{event} {address}: {detail}"),
            "unaddressed" => warn!("{detail}"),
            "role" => info!("this node's role in the backbone is now {detail}"),
            "suspected" | "link_suspected" | "released" | "link_lost" => {
                info!(event, %address, detector, "{event} {address}: {detail}")
            }
            _ => debug!("{event} {address} {detail}"),
        }
        if self.events.receiver_count() > 0
            && let Ok(event) = serde_json::to_value(Event {
                uptime_s: self.origin.elapsed().as_millis() as f64 / 1000.0,
                activity,
            })
        {
            let _ = self.events.send(event);
        }
    }

    /// All of a reload that can fail. Its one change comes last.
    async fn load_config(&self) -> Result<Config, Box<dyn Error>> {
        let config = Config::load(&self.arguments)?;
        let group = control_socket::find_group(config.control_group.as_deref())?;
        DesiredState::check(&config, &self.host.netlink.snapshot().await?.links)?;
        if config.control_group != self.config.control_group {
            self.socket_file.admit(group)?;
        }
        Ok(config)
    }

    pub(super) async fn describe(&mut self) -> Result<Box<Snapshot>> {
        self.feed(Input::Status).await?;
        self.snapshot
            .take()
            .ok_or_else(|| SystemError::new("the node did not describe itself", BUG_REMEDY))
    }

    fn status(&self, node: report::Status) -> Status {
        let interfaces = self.host.desired.interfaces.iter().map(|interface| InterfaceStatus {
            name: interface.name.clone(),
            state: interface.state,
            address: interface.address.map(|address| address.addr()),
            mtu: interface.link.as_ref().map(|link| link.mtu),
            problem: interface.trouble(self.host.desired.prefix).map(|trouble| trouble.to_string()),
        });
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            node,
            interface_states: interfaces.collect(),
            gateway: self.host.desired.gateway.into(),
        }
    }

    /// For a reply that waits for the radios' drivers. The client keeps its place at the control
    /// socket meanwhile, which bounds the threads.
    fn reply_aside(
        &self,
        client: oneshot::Sender<Reply>,
        reply: impl FnOnce() -> Reply + Send + 'static,
    ) {
        let send = move || drop(client.send(reply()));
        match self.host.radios.indexes().is_empty() {
            true => send(),
            false => drop(tokio::task::spawn_blocking(send)),
        }
    }

    fn kernel_stats(&self) -> KernelStats {
        KernelStats {
            routes_refused: self.host.routes.refusals,
            routes_restored: self.host.routes.restorations,
            state_write_failures: self.state.failures,
            ..self.stats
        }
    }

    async fn blacklist(
        &mut self,
        node: Ipv4Addr,
        duration: Option<Duration>,
        reason: Option<String>,
    ) -> Result<Reply> {
        let is_in_range = |time| (Duration::from_secs(1)..=LONGEST_ENTRY).contains(&time);
        let fits =
            |text: &str| text.chars().count() <= LONGEST_REASON && !text.contains(char::is_control);
        let problem = if let Some(local) = self.local.as_ref().filter(|local| !local.is_peer(node))
        {
            format!("{node} is not another node of {}; give the address of one", local.prefix)
        } else if !duration.is_none_or(is_in_range) {
            "that time is out of range; give one from 1s to 100years".into()
        } else if !reason.as_deref().is_none_or(fits) {
            format!("that reason does not fit; keep it to one line of {LONGEST_REASON} characters")
        } else {
            self.feed(Input::Blacklist { node, duration, reason }).await?;
            return Ok(Reply::of(&self.describe().await?.blacklist));
        };
        Ok(Reply::Error(problem))
    }

    async fn pardon(&mut self, node: Ipv4Addr) -> Result<Reply> {
        if !Explanation::new(node, *self.describe().await?).has_record() {
            return Ok(Reply::Error(format!(
                "{node} is neither blacklisted nor suspected; `aodvctl blacklist` shows who is"
            )));
        }
        self.feed(Input::Pardon(node)).await?;
        Ok(Reply::of(&self.describe().await?.blacklist))
    }

    async fn revoke(&mut self, revocation: Revocation) -> Result<Reply> {
        let Some(keys) = &self.config.keys else {
            return Ok(Reply::Error(
                "this node is in open mode; hand the revocation to a keyed one".into(),
            ));
        };
        if let Err(flaw) = keys.check_revocation(&revocation) {
            return Ok(Reply::Error(format!(
                "the revocation is no good: {flaw}; make it with this mesh's authority"
            )));
        }
        let key = fingerprint(&revocation.revoked.key);
        self.feed(Input::Revoke(revocation)).await?;
        Ok(Reply::of(&serde_json::json!({ "key": key })))
    }

    /// Returns the destination to discover.
    fn check_discoverable(&self, address: Ipv4Addr) -> Result<Ipv4Addr, String> {
        match &self.local {
            None => Err("no interface is up; `aodvctl status` says why".into()),
            Some(local) if local.is_own(address) => {
                Err(format!("{address} is this node; give the address of another"))
            }
            Some(local) if !local.is_remote_host(local.routed_as(address)) => Err(format!(
                "{address} is not a host in {}; give one that is, or see `subnets` and `gateway`",
                local.prefix
            )),
            Some(local) => Ok(local.routed_as(address)),
        }
    }
}

fn with_signals(neighbors: Vec<report::Neighbor>, radios: &[u32]) -> Vec<Neighbor> {
    let signals = radios::read_signals(radios);
    let with_signal = |node: report::Neighbor| {
        let heard = signals.iter().find(|(mac, _)| node.mac == Some(mac.to_string()));
        Neighbor { signal_dbm: heard.map(|(_, signal)| *signal), node }
    };
    neighbors.into_iter().map(with_signal).collect()
}
