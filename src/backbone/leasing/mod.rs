//! Leasing addresses from the seeds' pools. It is no defense: the node calls it directly, since
//! its messages must reach nodes that have no address yet and so cannot authenticate.

mod blocks;
mod client;
mod server;
mod store;
mod table;

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use self::client::LeaseClient;
use self::server::LeaseServer;
use self::store::LeaseStore;
use self::table::Title;
use super::budgets::Source;
use super::hierarchy::Hierarchy;
use super::replicator::broadcast;
use super::view::View;
use super::{Own, REVIEW_DELAY, Settings};
use crate::routing::{LocalConfig, Outgoing};
use crate::support::{Discard, Instant, earliest};
use crate::trust::keys::Keyring;
use crate::wire::Message;
use crate::wire::backbone::{Branch, Pool};
use crate::wire::keyed::PublicKey;
use crate::wire::lease::{Advice, Lease, LeaseRecord, Summary};
use crate::wire::statement::{Gossip, Inventory, Statement};

const SUMMARY_WHILE_WANTING: Duration = Duration::from_secs(1);
const SUMMARY_INTERVAL: Duration = Duration::from_secs(10);
/// Anybody can ask for a summary, so this bounds what an outsider can make us send.
const LEAST_SUMMARY_GAP: Duration = Duration::from_millis(500);
const REVIEW_WHILE_WANTING: Duration = Duration::from_millis(200);
const LARGEST_POOL: usize = 1024;

/// All that leasing reads of the backbone.
#[derive(Default)]
pub struct Outline {
    pub(super) hierarchy: Rc<Hierarchy>,
    pub(super) branch: Option<Branch>,
}

/// Where the backbone, which runs in a task of its own, and the node leave values for each other.
#[derive(Default)]
pub struct Exchange {
    /// From the backbone, after each of its reviews.
    pub outline: Cell<Option<Outline>>,
    /// From leasing, for a seed's heartbeat.
    pub pool: Cell<Option<Pool>>,
    /// A seed's clock: from the state file at the start, and then from the backbone.
    pub seed_clock: Cell<u32>,
}

pub struct Context<'a> {
    pub now: Instant,
    pub settings: &'a Settings,
    pub local: &'a LocalConfig,
    pub keyring: &'a Keyring,
    pub outline: &'a Outline,
    pub random: &'a mut StdRng,
    pub outputs: Vec<Output>,
}

impl Context<'_> {
    fn own(&self) -> Own {
        Own::new(self.local.address, self.keyring)
    }
}

/// To be carried out in order.
pub enum Output {
    Send(Outgoing),
    /// Send after a random delay, since the neighbors may be about to send the same.
    Flood(Outgoing),
    /// Store these in place of the last ones, and [say](Leasing::handle_saved) how that went.
    Save(Vec<Statement<LeaseRecord>>),
    /// The node is to have this address, or none.
    Address(Option<Ipv4Addr>),
    /// Which key has which address.
    Holders(Vec<(Ipv4Addr, PublicKey)>),
    /// The node has no address, and waits for this.
    Waiting(&'static str),
}

/// Call [`tick`](Self::tick) at the [`deadline`](Self::deadline), and [`review`](Self::review)
/// when there is a new outline or the node's interfaces change.
pub struct Leasing {
    store: LeaseStore,
    client: LeaseClient,
    server: LeaseServer,
    /// When the first interface came up.
    started: Instant,
    next_review: Option<Instant>,
    last_summary: Instant,
    next_summary: Option<Instant>,
}

impl Leasing {
    pub fn new() -> Self {
        Self {
            store: LeaseStore::default(),
            client: LeaseClient::default(),
            server: LeaseServer::default(),
            started: Instant::NEVER,
            next_review: None,
            last_summary: Instant::ORIGIN,
            next_summary: None,
        }
    }

    /// Takes what was last saved. Call it after a reload too, which may bring a new keyring.
    pub fn restore(&mut self, context: &mut Context, saved: Vec<Statement<LeaseRecord>>) {
        self.store.restore(context, saved);
        self.review(context);
    }

    /// Takes the outcome of the latest [`Output::Save`].
    pub fn handle_saved(&mut self, context: &mut Context, is_durable: bool) {
        if self.store.handle_saved(context, is_durable) {
            self.review_soon(context.now, false);
        }
    }

    /// [`Discard::RateLimited`] means that the sender's budget is spent. Anybody can do that in its
    /// name, so the message may be given again once its seal has been checked.
    pub fn handle_message(
        &mut self,
        context: &mut Context,
        sender: Ipv4Addr,
        is_sealed: bool,
        message: &Message,
    ) -> Result<(), Discard> {
        let (now, records) = (context.now, &mut self.store.records);
        let source = match is_sealed {
            true => Source::Sealed(sender),
            false => Source::unsealed(context.keyring, sender),
        };
        if let Some(record) = message.open::<Gossip<_>>().transpose()? {
            // If we missed its flood others may have too, and will see that from our digest.
            let was_missed = !record.is_news;
            self.store.handle_record(context, source, record, message.extensions.get())?;
            self.review_soon(now, was_missed);
        } else if let Some(asked) = message.open::<Inventory<_>>().transpose()? {
            if asked.target == context.local.address {
                records.answer(now, source, &asked, |entry| usize::from(!entry.is_by_seed()))?;
            }
        } else if let Some(Summary { digest, advice }) = message.open().transpose()? {
            self.client.handle_advice(now, advice);
            let can_help = !context.outline.hierarchy.is_empty() || records.db.digest() != 0;
            if can_help && (advice == Advice::Wanted || records.should_show(now, digest)) {
                self.review_soon(now, true);
            }
            if !sender.is_unspecified() {
                let inventories = self.store.records.compare(now, source, sender, digest)?;
                context.outputs.extend(inventories.into_iter().map(Output::Send));
            }
        }
        Ok(())
    }

    pub fn tick(&mut self, context: &mut Context) {
        if let Some(entry) = self.store.records.poll(context.now) {
            context.outputs.push(Output::Send(self.store.gossip(context.now, &entry, false)));
        }
        if self.next_review.is_some_and(|due| due <= context.now) {
            self.review(context);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.next_review, self.store.records.deadline()])
    }

    pub fn review(&mut self, context: &mut Context) {
        let now = context.now;
        self.store.expire(context);
        self.client.review_lease(context, &self.store);
        if context.local.interfaces.is_empty() {
            (self.started, self.next_review) = (Instant::NEVER, None);
            return;
        }
        self.started = self.started.min(now);
        self.client.apply(context, &mut self.store, self.started);
        if !context.local.address.is_unspecified() {
            self.claim_static_address(context);
            self.server.act(context, &mut self.store, self.started);
        }
        self.send_summary_if_due(context);
        self.next_review =
            self.client.is_wanting().then(|| now + REVIEW_WHILE_WANTING).or(self.next_summary);
    }

    /// A seed's own.
    pub fn pool(&self) -> Option<Pool> {
        self.server.pool()?.ok()
    }

    /// Adds its part to what `aodvctl backbone` shows.
    pub fn describe(&self, view: View) -> View {
        let disk = self.store.cannot_save().then_some(
            "a state file that it can write, without which it leases no address; make `state_dir` writable",
        );
        let own = self
            .client
            .waiting_for()
            .or(disk)
            .map(String::from)
            .or_else(|| self.server.pool()?.err());
        let leases = self.store.table().leases().count();
        View { leases, waiting_for: own.or(view.waiting_for), ..view }
    }

    fn review_soon(&mut self, now: Instant, with_summary: bool) {
        let summary = with_summary.then(|| now.max(self.last_summary + LEAST_SUMMARY_GAP));
        self.next_summary = earliest([self.next_summary, summary]);
        self.next_review = earliest([self.next_review, Some(now + REVIEW_DELAY)]);
    }

    /// A node with a static address inside a pool says so, and nobody is given that address.
    fn claim_static_address(&mut self, context: &mut Context) {
        let Some(address) = context.keyring.certificate().body.fixed_address() else { return };
        let key = context.own().key;
        let title = self.store.table().title(address);
        let is_in = |pool: Pool| (pool.first..=pool.last).contains(&address);
        let is_pooled =
            context.outline.hierarchy.members().filter_map(|held| held.pool()).any(is_in);
        if title.map_or(is_pooled, |title| title != Title::Static) {
            self.store.originate(context, LeaseRecord::Lease(Lease { address, key }));
        }
    }

    fn send_summary_if_due(&mut self, context: &mut Context) {
        let (now, digest) = (context.now, self.store.records.db.digest());
        let is_wanting = self.client.is_wanting();
        let interval = if is_wanting { SUMMARY_WHILE_WANTING } else { SUMMARY_INTERVAL };
        let next = (is_wanting || digest != 0)
            .then(|| now + interval.mul_f32(context.random.random_range(0.75..1.0)));
        if self.next_summary.map_or(next.is_some(), |due| due <= now) {
            let advice = match is_wanting {
                true => Advice::Wanted,
                false => server::advice(context, self.store.table()),
            };
            context.outputs.push(Output::Flood(broadcast(&Summary { digest, advice })));
            (self.last_summary, self.next_summary) = (now, next);
        } else {
            self.next_summary = earliest([self.next_summary, next]);
        }
    }
}

pub(super) fn addresses(pool: Pool) -> impl Iterator<Item = Ipv4Addr> {
    (pool.first.to_bits()..=pool.last.to_bits()).take(LARGEST_POOL).map(Ipv4Addr::from)
}
