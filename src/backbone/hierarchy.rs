//! Who has which role. Every node works that out for itself from its copy of the records, along
//! chains of appointments that begin with a seed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use super::database::{Entry, StatementDb};
use super::equations::Standing;
use crate::wire::backbone::{Appointment, BackboneRecord, Charge, Heartbeat, Pool, Report, Role};
use crate::wire::keyed::PublicKey;
use crate::wire::statement::StatementId;

/// Trust has all but vanished long before.
const LOWEST_LEVEL: u8 = 12;
const MAX_ASSIGNMENTS: usize = 2048;

type Records = StatementDb<BackboneRecord>;
type Members = BTreeMap<Ipv4Addr, RoleAssignment>;

/// What one appointment gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RoleAssignment {
    pub node: Ipv4Addr,
    pub key: PublicKey,
    pub role: Role,
    pub cluster: Ipv4Addr,
    pub term: u32,
    pub standing: Standing,
    /// A seed, and a vice that has taken over, have appointed themselves.
    pub appointer: Ipv4Addr,
    pub mtv: f64,
    /// Of the appointment.
    pub id: StatementId,
    /// The latest from a seed or a head.
    pub heartbeat: Option<Heartbeat>,
    /// What a vice has if it takes over: its head's level, and trust in proportion to its MTV.
    as_successor: Standing,
}

impl RoleAssignment {
    pub fn of_seed(node: Ipv4Addr, key: PublicKey) -> Self {
        let standing = Standing::SEED;
        Self {
            node,
            key,
            role: Role::Seed,
            cluster: node,
            term: 0,
            standing,
            appointer: node,
            mtv: 1.0,
            id: 0,
            heartbeat: None,
            as_successor: standing,
        }
    }

    /// What this member's appointment gives, if it has the right to make it.
    fn appoint(&self, appointment: &Appointment, id: StatementId) -> Option<Self> {
        let Appointment { node, key, role, cluster, term, mtv } = *appointment;
        let (mtv, is_own) = (f64::from(mtv), node == self.node || key == self.key);
        let standing = match (self.role, role) {
            _ if cluster != self.cluster => return None,
            (Role::Vice, Role::Head) if (node, key) == (self.node, self.key) => {
                (self.term.checked_add(1) == Some(term)).then_some(self.as_successor)?
            }
            _ if is_own || !self.can_appoint() => return None,
            (Role::Seed, Role::Head | Role::Regular) => self.standing.of_appointee(mtv),
            (Role::Seed, _) => return None,
            (Role::Head, Role::Vice) | (_, Role::Capable | Role::Regular) if term == self.term => {
                self.standing.of_appointee(mtv)
            }
            _ => return None,
        };
        let as_successor = Standing { trust: self.standing.trust * mtv, ..self.standing };
        let appointer = self.node;
        Some(Self { node, key, role, term, standing, appointer, mtv, id, as_successor, ..*self })
    }

    /// Appoints the same node again, to this role.
    pub fn reappointment(&self, role: Role) -> Appointment {
        let Self { node, key, cluster, term, mtv, .. } = *self;
        Appointment { node, key, role, cluster, term, mtv: mtv.into() }
    }

    pub fn is_junior_in(&self, cluster: Ipv4Addr) -> bool {
        self.cluster == cluster && matches!(self.role, Role::Vice | Role::Capable)
    }

    pub fn pool(&self) -> Option<Pool> {
        self.heartbeat?.pool
    }

    pub fn can_appoint(&self) -> bool {
        self.standing.level < LOWEST_LEVEL
    }
}

/// A report whose author is a member.
#[derive(Clone, Debug)]
pub struct VerifiedReport {
    pub witness: RoleAssignment,
    pub report: Report,
    pub id: StatementId,
}

#[derive(Default)]
pub struct Hierarchy {
    /// Every assignment that chains to a seed, even if its holder is reported, each after its
    /// appointer's. It depends on the records alone, so all nodes agree on which of them to keep.
    chained: Vec<RoleAssignment>,
    /// The one assignment in force for each member. Seeds are among them.
    members: Members,
    /// By accused.
    reports: BTreeMap<Ipv4Addr, Vec<VerifiedReport>>,
}

impl Hierarchy {
    pub fn of(db: &Records, is_blacklisted: impl Fn(Ipv4Addr) -> bool) -> Self {
        let chained = chain(db, &BTreeSet::new());
        let mut dismissed: BTreeSet<_> =
            chained.iter().map(|held| held.node).filter(|node| is_blacklisted(*node)).collect();
        let mut witnesses = members(db, &chained);
        // Seniors are heard first, so that one whom they dismiss cannot dismiss others.
        for level in 1..=LOWEST_LEVEL {
            witnesses.retain(|node, _| !dismissed.contains(node));
            for (accused, reports) in reports(db, &witnesses) {
                let heard = reports.iter().map(|report| report.witness);
                let heard: Vec<_> = heard.filter(|held| held.standing.level <= level).collect();
                let mut given = chained.iter().filter(|held| held.node == accused);
                if given.any(|held| is_dismissed(witnesses.get(&accused).unwrap_or(held), &heard)) {
                    dismissed.insert(accused);
                }
            }
        }
        witnesses.retain(|node, _| !dismissed.contains(node));
        let members = members(db, &chain(db, &dismissed));
        Self { reports: reports(db, &witnesses), chained, members }
    }

    /// Whether the author of a record has the right to it.
    pub fn allows(&self, entry: &Entry<BackboneRecord>) -> bool {
        let author = entry.author();
        let seed = seed_behind(entry);
        let mut given = self.chained.iter().filter(|held| held.key == author.key).chain(&seed);
        !entry.is_lasting()
            && match entry.says() {
                BackboneRecord::Appointment(appointment) => {
                    given.any(|held| held.appoint(appointment, 0).is_some())
                }
                BackboneRecord::Resignation(id) => given.any(|held| held.id == *id),
                BackboneRecord::Report(_) => given.next().is_some(),
                BackboneRecord::Heartbeat(_) => {
                    given.any(|held| matches!(held.role, Role::Seed | Role::Head))
                }
            }
    }

    /// An order in which each record comes after the appointment that allows it.
    pub fn rank(&self, entry: &Entry<BackboneRecord>) -> usize {
        let made = self.chained.iter().position(|held| held.id == entry.id);
        made.unwrap_or(if entry.is_by_seed() { 0 } else { MAX_ASSIGNMENTS })
    }

    /// The keys of the seeds in whose clusters this key has been given a role.
    pub fn seeds_of(&self, key: PublicKey) -> impl Iterator<Item = PublicKey> {
        let seeds = self.chained.iter().take_while(|held| held.role == Role::Seed);
        let has_role = move |seed: &&RoleAssignment| {
            self.chained.iter().any(|held| (held.key, held.cluster) == (key, seed.node))
        };
        seeds.filter(has_role).map(|seed| seed.key)
    }

    pub fn is_empty(&self) -> bool {
        self.chained.is_empty()
    }

    pub fn member(&self, node: Ipv4Addr) -> Option<&RoleAssignment> {
        self.members.get(&node)
    }

    pub fn role(&self, node: Ipv4Addr) -> Role {
        self.member(node).map_or(Role::Regular, |held| held.role)
    }

    pub fn is_leader(&self, node: Ipv4Addr) -> bool {
        self.leaders().any(|leader| leader.node == node)
    }

    pub fn members(&self) -> impl Iterator<Item = &RoleAssignment> {
        self.members.values()
    }

    pub fn holder(&self, cluster: Ipv4Addr, role: Role) -> Option<&RoleAssignment> {
        self.members().find(|held| held.cluster == cluster && held.role == role)
    }

    /// The head of each cluster, or its seed while it has none.
    pub fn leaders(&self) -> impl Iterator<Item = &RoleAssignment> {
        self.members().filter(|held| match held.role {
            Role::Seed => self.holder(held.cluster, Role::Head).is_none(),
            role => role == Role::Head,
        })
    }

    /// Whether the node watches its neighbors all the time, as a sleeping seed does not.
    pub fn is_monitor(&self, node: Ipv4Addr) -> bool {
        self.member(node)
            .is_some_and(|held| held.role != Role::Seed || self.holder(node, Role::Head).is_none())
    }

    pub fn latest_term(&self, cluster: Ipv4Addr) -> u32 {
        let terms =
            self.chained.iter().filter(|held| held.cluster == cluster).map(|held| held.term);
        terms.max().unwrap_or(0)
    }

    /// The suspicious-node list. A report that a node is unfit for its role is no accusation.
    pub fn accused(&self) -> impl Iterator<Item = (Ipv4Addr, Vec<&VerifiedReport>)> {
        let accuses = |said: &&VerifiedReport| said.report.charge != Charge::Unfit;
        self.reports.iter().map(move |(node, all)| (*node, all.iter().filter(accuses).collect()))
    }

    pub fn is_reported(&self, node: Ipv4Addr) -> bool {
        self.reports.contains_key(&node)
    }
}

fn seed_behind(entry: &Entry<BackboneRecord>) -> Option<RoleAssignment> {
    entry.is_by_seed().then(|| RoleAssignment::of_seed(entry.author().address, entry.author().key))
}

fn chain(db: &Records, dismissed: &BTreeSet<Ipv4Addr>) -> Vec<RoleAssignment> {
    let mut given: Vec<RoleAssignment> = db.iter().filter_map(seed_behind).collect();
    given.dedup();
    given.retain(|held| !dismissed.contains(&held.node));
    let (mut used, mut index) = (BTreeSet::new(), 0);
    while let Some(appointer) = given.get(index).copied() {
        for entry in db.by(&appointer.key) {
            if let BackboneRecord::Appointment(appointment) = entry.says()
                && let Some(held) = appointer.appoint(appointment, entry.id)
                && held.role != Role::Regular
                && !dismissed.contains(&held.node)
                && given.len() < MAX_ASSIGNMENTS
                && used.insert(entry.id)
            {
                given.push(held);
            }
        }
        index += 1;
    }
    given
}

/// Of two heads of one cluster the later stands, so they become one when a partition heals. What
/// a former head has appointed stays, and its vice serves on as a capable node.
fn members(db: &Records, given: &[RoleAssignment]) -> Members {
    let best = |role, cluster, is_fit: &dyn Fn(&RoleAssignment) -> bool| {
        let rivals = given.iter().filter(|held| (held.role, held.cluster) == (role, cluster));
        let rivals = rivals.copied().filter(is_fit);
        rivals.max_by_key(|held| (held.term, held.appointer == cluster, Reverse(held.node)))
    };
    let mut members = BTreeMap::new();
    for seed in given.iter().filter(|held| held.role == Role::Seed) {
        let head = best(Role::Head, seed.cluster, &|_| true);
        let is_heads = |vice: &RoleAssignment| {
            head.is_some_and(|head| (head.node, head.term) == (vice.appointer, vice.term))
        };
        let vice = best(Role::Vice, seed.cluster, &is_heads);
        for held in [Some(*seed), head, vice].into_iter().flatten() {
            members.entry(held.node).or_insert(held);
        }
    }
    for held in given.iter().filter(|held| matches!(held.role, Role::Vice | Role::Capable)) {
        let has_resigned =
            db.by(&held.key).any(|entry| *entry.says() == BackboneRecord::Resignation(held.id));
        if !has_resigned {
            members.entry(held.node).or_insert(RoleAssignment { role: Role::Capable, ..*held });
        }
    }
    for held in members.values_mut() {
        held.heartbeat = match db.get(&held.key, Heartbeat::SUBJECT).map(Entry::says) {
            Some(BackboneRecord::Heartbeat(heartbeat)) => Some(*heartbeat),
            _ => None,
        };
    }
    members
}

fn reports(db: &Records, witnesses: &Members) -> BTreeMap<Ipv4Addr, Vec<VerifiedReport>> {
    let mut all: BTreeMap<_, Vec<VerifiedReport>> = BTreeMap::new();
    for &witness in witnesses.values() {
        for entry in db.by(&witness.key) {
            let BackboneRecord::Report(report) = entry.says() else { continue };
            let list = all.entry(report.node).or_default();
            // One key that was appointed under two addresses is still one witness.
            if list.iter().all(|other| other.witness.key != witness.key) {
                list.push(VerifiedReport { witness, report: report.clone(), id: entry.id });
            }
        }
    }
    all
}

/// A role is lost on the report of any seed, of a senior in the same cluster, or of two members.
fn is_dismissed(held: &RoleAssignment, witnesses: &[RoleAssignment]) -> bool {
    let outranks = |witness: &RoleAssignment| {
        witness.role == Role::Seed
            || witness.cluster == held.cluster && witness.standing.level < held.standing.level
    };
    held.role != Role::Seed && (witnesses.len() >= 2 || witnesses.iter().any(outranks))
}
