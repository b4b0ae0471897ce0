//! Who holds which seat. Every node works that out for itself from the acts in its book, along
//! chains of appointments that begin with a seed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use super::book::{Book, Entry};
use super::equations::Standing;
use crate::wire::backbone::{Appointment, BackboneRecord, Heartbeat, Report, Role};
use crate::wire::keyed::PublicKey;
use crate::wire::statement::StatementId;

/// Trust has all but vanished long before.
const LOWEST_LEVEL: u8 = 12;
const MAX_SEATS: usize = 2048;

/// What one appointment gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seat {
    pub node: Ipv4Addr,
    pub key: PublicKey,
    pub role: Role,
    pub cluster: Ipv4Addr,
    pub term: u32,
    pub standing: Standing,
    /// A seed, and a vice that has taken over, are their own.
    pub appointer: Ipv4Addr,
    pub mtv: f64,
    /// Of the appointment.
    pub id: StatementId,
    /// What a vice has if it takes over: its head's level, and trust in proportion to its MTV.
    as_successor: Standing,
}

impl Seat {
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
            as_successor: standing,
        }
    }

    /// The seat that its holder creates by this appointment, if it has the right to make it.
    fn appoint(&self, appointment: &Appointment, id: StatementId) -> Option<Self> {
        let Appointment { node, key, role, cluster, term, mtv } = *appointment;
        let (mtv, is_own) = (f64::from(mtv), node == self.node || key == self.key);
        let standing = match (self.role, role) {
            _ if cluster != self.cluster => return None,
            (Role::Vice, Role::Head) if (node, key) == (self.node, self.key) => {
                (self.term.checked_add(1) == Some(term)).then_some(self.as_successor)?
            }
            _ if is_own || self.standing.level >= LOWEST_LEVEL => return None,
            (Role::Seed, Role::Head | Role::Regular) => self.standing.of_appointee(mtv),
            (Role::Seed, _) => return None,
            (Role::Head, Role::Vice) | (_, Role::Capable | Role::Regular) if term == self.term => {
                self.standing.of_appointee(mtv)
            }
            _ => return None,
        };
        let as_successor = Standing { trust: self.standing.trust * mtv, ..self.standing };
        Some(Self {
            node,
            key,
            role,
            cluster,
            term,
            standing,
            appointer: self.node,
            mtv,
            id,
            as_successor,
        })
    }

    pub fn can_appoint(&self) -> bool {
        self.standing.level < LOWEST_LEVEL
    }
}

/// One member's report.
#[derive(Clone, Debug)]
pub struct Testimony {
    pub witness: Seat,
    pub report: Report,
    pub id: StatementId,
}

#[derive(Default)]
pub struct Hierarchy {
    /// Every seat that chains to a seed, whatever has been said of its holder, each after the one
    /// that made it. It depends on the book alone, so all nodes agree on which acts to keep.
    chained: Vec<Seat>,
    /// The one seat that each member acts from. Seeds are among them.
    members: BTreeMap<Ipv4Addr, Seat>,
    /// By accused.
    testimonies: BTreeMap<Ipv4Addr, Vec<Testimony>>,
}

impl Hierarchy {
    pub fn of(book: &Book<BackboneRecord>, is_blacklisted: impl Fn(Ipv4Addr) -> bool) -> Self {
        let chained = chain(book, &BTreeSet::new());
        let mut unseated: BTreeSet<_> =
            chained.iter().map(|seat| seat.node).filter(|node| is_blacklisted(*node)).collect();
        let mut witnesses = members(book, &chained);
        // Seniors are heard first, so that one whom they unseat cannot unseat others.
        for level in 1..=LOWEST_LEVEL {
            witnesses.retain(|node, _| !unseated.contains(node));
            for (accused, testimonies) in testimonies(book, &witnesses) {
                let heard = testimonies.iter().map(|testimony| testimony.witness);
                let heard: Vec<Seat> = heard.filter(|seat| seat.standing.level <= level).collect();
                let mut seats = chained.iter().filter(|seat| seat.node == accused);
                if seats.any(|seat| is_unseated(witnesses.get(&accused).unwrap_or(seat), &heard)) {
                    unseated.insert(accused);
                }
            }
        }
        witnesses.retain(|node, _| !unseated.contains(node));
        let members = members(book, &chain(book, &unseated));
        Self { testimonies: testimonies(book, &witnesses), chained, members }
    }

    /// Whether the author of an act has the right to it.
    pub fn allows(&self, entry: &Entry<BackboneRecord>) -> bool {
        let author = entry.author();
        let seed = seed_behind(entry);
        let mut seats = self.chained.iter().filter(|seat| seat.key == author.key).chain(&seed);
        !entry.is_lasting()
            && match entry.says() {
                BackboneRecord::Appointment(appointment) => {
                    seats.any(|seat| seat.appoint(appointment, 0).is_some())
                }
                BackboneRecord::Resignation(id) => seats.any(|seat| seat.id == *id),
                BackboneRecord::Report(_) => seats.next().is_some(),
                BackboneRecord::Heartbeat(_) => {
                    seats.any(|seat| matches!(seat.role, Role::Seed | Role::Head))
                }
            }
    }

    /// An order in which each act comes after the appointment that allows it.
    pub fn rank(&self, entry: &Entry<BackboneRecord>) -> usize {
        let made = self.chained.iter().position(|seat| seat.id == entry.id);
        made.unwrap_or(if entry.is_by_seed() { 0 } else { MAX_SEATS })
    }

    pub fn is_empty(&self) -> bool {
        self.chained.is_empty()
    }

    pub fn seat(&self, node: Ipv4Addr) -> Option<&Seat> {
        self.members.get(&node)
    }

    pub fn role(&self, node: Ipv4Addr) -> Role {
        self.seat(node).map_or(Role::Regular, |seat| seat.role)
    }

    pub fn members(&self) -> impl Iterator<Item = &Seat> {
        self.members.values()
    }

    pub fn holder(&self, cluster: Ipv4Addr, role: Role) -> Option<&Seat> {
        self.members().find(|seat| seat.cluster == cluster && seat.role == role)
    }

    /// The head of each cluster, or its seed while it has none.
    pub fn leaders(&self) -> impl Iterator<Item = &Seat> {
        self.members().filter(|seat| match seat.role {
            Role::Seed => self.holder(seat.cluster, Role::Head).is_none(),
            role => role == Role::Head,
        })
    }

    /// Whether the node watches its neighbors all the time, as a sleeping seed does not.
    pub fn is_monitor(&self, node: Ipv4Addr) -> bool {
        self.seat(node)
            .is_some_and(|seat| seat.role != Role::Seed || self.holder(node, Role::Head).is_none())
    }

    pub fn latest_term(&self, cluster: Ipv4Addr) -> u32 {
        let terms =
            self.chained.iter().filter(|seat| seat.cluster == cluster).map(|seat| seat.term);
        terms.max().unwrap_or(0)
    }

    pub fn accused(&self) -> impl Iterator<Item = (Ipv4Addr, &[Testimony])> {
        self.testimonies.iter().map(|(node, testimonies)| (*node, testimonies.as_slice()))
    }

    pub fn is_reported(&self, node: Ipv4Addr) -> bool {
        self.testimonies.contains_key(&node)
    }
}

pub fn pulse_of<'a>(book: &'a Book<BackboneRecord>, seat: &Seat) -> Option<&'a Heartbeat> {
    match book.get(&seat.key, Heartbeat::SUBJECT)?.says() {
        BackboneRecord::Heartbeat(pulse) => Some(pulse),
        _ => None,
    }
}

fn seed_behind(entry: &Entry<BackboneRecord>) -> Option<Seat> {
    entry.is_by_seed().then(|| Seat::of_seed(entry.author().address, entry.author().key))
}

fn chain(book: &Book<BackboneRecord>, unseated: &BTreeSet<Ipv4Addr>) -> Vec<Seat> {
    let mut seats: Vec<Seat> = book.iter().filter_map(seed_behind).collect();
    seats.dedup();
    seats.retain(|seat| !unseated.contains(&seat.node));
    let (mut used, mut index) = (BTreeSet::new(), 0);
    while let Some(appointer) = seats.get(index).copied() {
        for entry in book.by(&appointer.key) {
            if let BackboneRecord::Appointment(appointment) = entry.says()
                && let Some(seat) = appointer.appoint(appointment, entry.id)
                && seat.role != Role::Regular
                && !unseated.contains(&seat.node)
                && seats.len() < MAX_SEATS
                && used.insert(entry.id)
            {
                seats.push(seat);
            }
        }
        index += 1;
    }
    seats
}

/// Of two heads of one cluster the later stands, so they become one when a partition heals. What
/// a former head has appointed stays, and its vice serves on as a capable node.
fn members(book: &Book<BackboneRecord>, seats: &[Seat]) -> BTreeMap<Ipv4Addr, Seat> {
    let best = |role, cluster, is_fit: &dyn Fn(&Seat) -> bool| {
        let rivals = seats
            .iter()
            .filter(|seat| (seat.role, seat.cluster) == (role, cluster) && is_fit(seat));
        rivals
            .max_by_key(|seat| (seat.term, seat.appointer == cluster, Reverse(seat.node)))
            .copied()
    };
    let mut members = BTreeMap::new();
    for seed in seats.iter().filter(|seat| seat.role == Role::Seed) {
        let head = best(Role::Head, seed.cluster, &|_| true);
        let is_heads = |vice: &Seat| {
            head.is_some_and(|head| (head.node, head.term) == (vice.appointer, vice.term))
        };
        for seat in
            [Some(*seed), head, best(Role::Vice, seed.cluster, &is_heads)].into_iter().flatten()
        {
            members.entry(seat.node).or_insert(seat);
        }
    }
    for seat in seats.iter().filter(|seat| matches!(seat.role, Role::Vice | Role::Capable)) {
        let has_resigned =
            book.by(&seat.key).any(|entry| *entry.says() == BackboneRecord::Resignation(seat.id));
        if !has_resigned {
            members.entry(seat.node).or_insert(Seat { role: Role::Capable, ..*seat });
        }
    }
    members
}

fn testimonies(
    book: &Book<BackboneRecord>,
    witnesses: &BTreeMap<Ipv4Addr, Seat>,
) -> BTreeMap<Ipv4Addr, Vec<Testimony>> {
    let mut all: BTreeMap<_, Vec<Testimony>> = BTreeMap::new();
    for witness in witnesses.values() {
        for entry in book.by(&witness.key) {
            if let BackboneRecord::Report(report) = entry.says() {
                let testimony =
                    Testimony { witness: *witness, report: report.clone(), id: entry.id };
                let list = all.entry(report.node).or_default();
                // One key that was seated under two addresses is still one witness.
                if list.iter().all(|other| other.witness.key != witness.key) {
                    list.push(testimony);
                }
            }
        }
    }
    all
}

/// A seat is lost on the word of any seed, of a senior in the same cluster, or of two members.
fn is_unseated(seat: &Seat, witnesses: &[Seat]) -> bool {
    let outranks = |witness: &Seat| {
        witness.role == Role::Seed
            || witness.cluster == seat.cluster && witness.standing.level < seat.standing.level
    };
    seat.role != Role::Seed && (witnesses.len() >= 2 || witnesses.iter().any(outranks))
}
