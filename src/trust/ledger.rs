//! The record of findings, and the only place where a node gets blacklisted.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::{
    BlacklistEntry, Finding, FindingRecord, Offender, Quorum, Settings, Severity, Subject, Verdict,
};
use crate::support::{Instant, TimedMap, earliest};
use crate::wire::keyed::PublicKey;

const MAX_SUBJECTS: usize = 1024;
/// Hearsay fills no more than this, so that accusers cannot crowd out what we saw ourselves.
const MAX_SUBJECTS_FOR_HEARSAY: usize = 512;
const MAX_NOTES_PER_SUBJECT: usize = 16;
const MAX_ACCUSED_PER_ACCUSER: usize = 16;
/// How long a finding is kept for `aodvctl why`, and to recognize a repeated accusation.
const NOTES_KEPT: Duration = Duration::from_secs(3600);

/// The name under which an operator's entries stand.
const OPERATOR: &str = "operator";

/// Findings go in by [`report`](Self::report) and verdicts come out of [`poll`](Self::poll).
pub struct Ledger {
    settings: Settings,
    notes: TimedMap<Subject, Vec<FindingRecord>>,
    /// The weightiest finding behind each avoidance.
    suspects: TimedMap<Subject, Severity>,
    blacklist_entries: TimedMap<Ipv4Addr, BlacklistEntry>,
    convictions: TimedMap<Ipv4Addr, u32>,
    /// The key that last showed itself at each address.
    holders: TimedMap<Ipv4Addr, PublicKey>,
    avoided: Vec<Subject>,
    verdicts: VecDeque<Verdict>,
}

impl Ledger {
    pub fn new(now: Instant, settings: Settings, offenders: Vec<Offender>) -> Self {
        let mut ledger = Self {
            settings,
            notes: TimedMap::new(MAX_SUBJECTS),
            suspects: TimedMap::new(MAX_SUBJECTS),
            blacklist_entries: TimedMap::new(MAX_SUBJECTS),
            convictions: TimedMap::new(MAX_SUBJECTS),
            holders: TimedMap::new(MAX_SUBJECTS),
            avoided: Vec::new(),
            verdicts: VecDeque::new(),
        };
        for offender in offenders {
            let after = |seconds| now + Duration::from_secs(seconds);
            let node = offender.address;
            ledger.convictions.insert(node, offender.convictions, after(offender.record_left_s));
            if let Some(sentence) = offender.sentence {
                ledger.sentence(node, sentence, after(offender.sentence_left_s));
            }
        }
        ledger
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    pub fn report(&mut self, now: Instant, finding: Finding) {
        let Some(times) = self.file(now, &finding) else { return };
        let convicts = self.convicts_on(finding.severity);
        match (finding.severity, finding.subject) {
            (_, Subject::Node(node)) if self.blacklist_entries.contains(&node) => {}
            (_, Subject::Node(node)) if convicts => self.convict(now, node, finding),
            // Saying it again adds no weight.
            (Severity::Hearsay { .. } | Severity::Vote { .. }, _) if times > 1 => {}
            (Severity::Vote { .. }, _) => self.count_votes(now, finding),
            _ => self.suspect(now, finding, times),
        }
    }

    pub fn convicts_on(&self, severity: Severity) -> bool {
        severity >= Severity::Evidence
            || severity == Severity::Quorum && self.settings.quorum == Quorum::Convict
    }

    /// Blacklists a node on the operator's word.
    pub fn blacklist(
        &mut self,
        now: Instant,
        node: Ipv4Addr,
        duration: Option<Duration>,
        reason: String,
    ) {
        let until = now + duration.unwrap_or(self.settings.blacklist_time);
        let detector = OPERATOR.into();
        self.sentence(
            node,
            BlacklistEntry {
                detector,
                reason,
                on_own_evidence: false,
                is_proven: false,
                key: None,
            },
            until,
        );
    }

    /// Takes note of who holds an address. A record stays with its key: a new key at an old
    /// address starts clean, and an old key at a new address does not.
    pub fn identify(&mut self, now: Instant, node: Ipv4Addr, key: PublicKey) {
        let former = self
            .blacklist_entries
            .get(&node)
            .map_or(self.holders.get(&node).copied(), |sentence| sentence.key);
        self.holders.insert(node, key, now);
        if former.is_some_and(|former| former != key) {
            self.pardon(node);
        }
        let elsewhere = self
            .blacklist_entries()
            .find(|(other, sentence, _)| *other != node && sentence.key == Some(key));
        if let Some((_, sentence, until)) =
            elsewhere.filter(|_| !self.blacklist_entries.contains(&node))
        {
            self.sentence(node, sentence.clone(), until);
        }
    }

    /// Clears a node's record.
    pub fn pardon(&mut self, node: Ipv4Addr) {
        self.notes.remove(&Subject::Node(node));
        self.suspects.remove(&Subject::Node(node));
        self.convictions.remove(&node);
        if self.blacklist_entries.remove(&node).is_some() {
            self.verdicts.push_back(Verdict::Released(node));
        }
        self.update_avoided();
    }

    pub fn tick(&mut self, now: Instant) {
        self.notes.expire(now);
        self.suspects.expire(now);
        self.convictions.expire(now);
        while let Some((node, _)) = self.blacklist_entries.pop_due(now) {
            self.verdicts.push_back(Verdict::Released(node));
        }
        self.update_avoided();
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.notes.next_deadline(),
            self.suspects.next_deadline(),
            self.blacklist_entries.next_deadline(),
            self.convictions.next_deadline(),
        ])
    }

    pub fn poll(&mut self) -> Option<Verdict> {
        self.verdicts.pop_front()
    }

    /// The blacklist, with the end of each entry.
    pub fn blacklist_entries(&self) -> impl Iterator<Item = (Ipv4Addr, &BlacklistEntry, Instant)> {
        let end = |node| self.blacklist_entries.deadline_of(node).unwrap_or_default();
        self.blacklist_entries.iter().map(move |(node, sentence)| (*node, sentence, end(node)))
    }

    pub fn blacklisted_key(&self, node: Ipv4Addr) -> Option<PublicKey> {
        self.blacklist_entries.get(&node)?.key
    }

    pub fn subjects(&self) -> impl Iterator<Item = (Subject, &[FindingRecord])> {
        self.notes.iter().map(|(subject, notes)| (*subject, notes.as_slice()))
    }

    pub fn findings_on(&self, node: Ipv4Addr) -> &[FindingRecord] {
        self.notes.get(&Subject::Node(node)).map_or(&[], Vec::as_slice)
    }

    pub fn has_heard(&self, accuser: Ipv4Addr, accused: Ipv4Addr) -> bool {
        self.findings_on(accused)
            .iter()
            .any(|note| note.finding.severity.accuser() == Some(accuser))
    }

    pub fn avoided_until(&self, subject: Subject) -> Option<Instant> {
        self.suspects.deadline_of(&subject)
    }

    /// What must survive a restart.
    pub fn offenders(&self, now: Instant) -> Vec<Offender> {
        let left =
            |end: Option<Instant>| end.map_or(0, |end| (end - now).as_secs_f64().ceil() as u64);
        let mut nodes =
            self.convictions.keys_where(|node, _| !self.blacklist_entries.contains(node));
        nodes.extend(self.blacklist_entries.keys_where(|_, _| true));
        let offender = |address| Offender {
            address,
            convictions: self.convictions.get(&address).copied().unwrap_or(0),
            sentence: self.blacklist_entries.get(&address).cloned(),
            sentence_left_s: left(self.blacklist_entries.deadline_of(&address)),
            record_left_s: left(self.convictions.deadline_of(&address)),
        };
        nodes.into_iter().map(offender).collect()
    }

    /// Returns how often this finding has been made, or `None` if there is no room for it.
    fn file(&mut self, now: Instant, finding: &Finding) -> Option<u32> {
        let is_same = |note: &FindingRecord| {
            note.finding.severity == finding.severity
                && (note.finding.detector == finding.detector
                    || finding.severity.accuser().is_some())
        };
        let on_file = self.notes.get(&finding.subject).map_or(&[][..], Vec::as_slice);
        let times = on_file
            .iter()
            .find(|note| is_same(note))
            .map_or(1, |note| note.times.saturating_add(1));
        if finding.severity.accuser().is_some() && times == 1 {
            let by_accuser = |notes: &[FindingRecord]| notes.iter().any(is_same);
            let accused = self.subjects().filter(|(_, notes)| by_accuser(notes)).count();
            if accused >= MAX_ACCUSED_PER_ACCUSER
                || on_file.len() >= MAX_NOTES_PER_SUBJECT
                || self.notes.len() >= MAX_SUBJECTS_FOR_HEARSAY
            {
                return None;
            }
        }
        let mut notes = self.notes.remove(&finding.subject).unwrap_or_default();
        notes.retain(|note| !is_same(note));
        notes.push(FindingRecord { finding: finding.clone(), at: now, times });
        self.notes.insert(finding.subject, notes, now + NOTES_KEPT);
        Some(times)
    }

    fn count_votes(&mut self, now: Instant, vote: Finding) {
        let notes = self.notes.get(&vote.subject).into_iter().flatten();
        let voters: Vec<String> = notes
            .filter(|note| {
                matches!(note.finding.severity, Severity::Vote { .. })
                    && now - note.at < self.settings.blacklist_time
            })
            .filter_map(|note| note.finding.severity.accuser())
            .filter(|voter| !self.blacklist_entries.contains(voter))
            .map(|voter| voter.to_string())
            .collect();
        self.verdicts.push_back(Verdict::Suspected(vote.clone()));
        if voters.len() >= self.settings.voters as usize {
            let reason = format!("{} have each accused it first-hand", voters.join(", "));
            self.report(now, Finding { severity: Severity::Quorum, reason, ..vote });
        }
    }

    fn suspect(&mut self, now: Instant, finding: Finding, times: u32) {
        let standing = self.suspects.get(&finding.subject).copied();
        let until = now + self.settings.suspicion_time * times.min(10);
        let until = until.max(self.avoided_until(finding.subject).unwrap_or_default());
        let severity = standing.map_or(finding.severity, |standing| standing.max(finding.severity));
        self.suspects.insert(finding.subject, severity, until);
        self.update_avoided();
        if standing.is_none_or(|standing| standing < Severity::Quorum) {
            self.verdicts.push_back(Verdict::Suspected(finding));
        }
    }

    fn convict(&mut self, now: Instant, node: Ipv4Addr, finding: Finding) {
        let convictions = self.convictions.get(&node).map_or(1, |count| count.saturating_add(1));
        let until = now + self.settings.sentence_for(convictions);
        self.convictions.insert(node, convictions, until + self.settings.max_blacklist_time);
        let sentence = BlacklistEntry {
            detector: finding.detector.into(),
            reason: finding.reason,
            on_own_evidence: finding.severity == Severity::Evidence,
            is_proven: finding.severity == Severity::Proof,
            key: self.holders.get(&node).copied(),
        };
        self.sentence(node, sentence, until);
    }

    fn sentence(&mut self, node: Ipv4Addr, sentence: BlacklistEntry, until: Instant) {
        if self.blacklist_entries.is_full()
            && !self.blacklist_entries.contains(&node)
            && let Some(released) = self.least_established()
        {
            self.blacklist_entries.remove(&released);
            self.verdicts.push_back(Verdict::Released(released));
        }
        self.suspects.remove(&Subject::Node(node));
        self.blacklist_entries.insert(node, sentence.clone(), until);
        // The searches that the conviction sets off must already avoid the node.
        self.update_avoided();
        let BlacklistEntry { detector, reason, on_own_evidence, .. } = sentence;
        self.verdicts.push_back(Verdict::Blacklisted { node, detector, reason, on_own_evidence });
    }

    /// In open mode anybody can have made-up addresses convicted. Those push out only each other,
    /// since the latest first offender goes.
    fn least_established(&self) -> Option<Ipv4Addr> {
        let standing = |(node, sentence, until): &(Ipv4Addr, &BlacklistEntry, Instant)| {
            let is_certain = sentence.is_proven || sentence.detector == OPERATOR;
            (is_certain, self.convictions.get(node).copied().unwrap_or(1), Reverse(*until))
        };
        self.blacklist_entries().min_by_key(standing).map(|(node, ..)| node)
    }

    /// Blacklisted nodes are listed too, because other relays may not know of them.
    fn update_avoided(&mut self) {
        let mut suspects: Vec<_> = self.suspects.iter().collect();
        suspects.sort_by_key(|(subject, severity)| {
            Reverse((**severity >= Severity::Quorum, self.suspects.deadline_of(subject)))
        });
        let blacklisted = self
            .blacklist_entries
            .iter()
            .filter(|(_, sentence)| !sentence.is_proven)
            .map(|(node, _)| Subject::Node(*node));
        let avoided: Vec<_> =
            blacklisted.chain(suspects.into_iter().map(|(subject, _)| *subject)).collect();
        if avoided != self.avoided {
            self.avoided.clone_from(&avoided);
            self.verdicts.push_back(Verdict::Avoid(avoided));
        }
    }
}

#[cfg(test)]
mod tests;
