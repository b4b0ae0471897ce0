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
const MAX_FINDINGS_PER_SUBJECT: usize = 16;
const MAX_ACCUSED_PER_ACCUSER: usize = 16;
/// How long a finding is kept for `aodvctl why`, and to recognize a repeated accusation.
const FINDINGS_KEPT: Duration = Duration::from_secs(3600);

/// The name under which an operator's entries stand.
const OPERATOR: &str = "operator";

/// Findings go in by [`report`](Self::report) and verdicts come out of [`poll`](Self::poll).
#[derive(Default)]
pub struct Ledger {
    settings: Settings,
    findings: TimedMap<Subject, Vec<FindingRecord>, MAX_SUBJECTS>,
    /// The most severe finding behind each avoidance.
    suspects: TimedMap<Subject, Severity, MAX_SUBJECTS>,
    blacklist: TimedMap<Ipv4Addr, BlacklistEntry, MAX_SUBJECTS>,
    convictions: TimedMap<Ipv4Addr, u32, MAX_SUBJECTS>,
    /// The key that last showed itself at each address.
    holders: TimedMap<Ipv4Addr, PublicKey, MAX_SUBJECTS>,
    avoided: Vec<Subject>,
    verdicts: VecDeque<Verdict>,
}

impl Ledger {
    pub fn new(now: Instant, settings: Settings, offenders: Vec<Offender>) -> Self {
        let mut ledger = Self { settings, ..Self::default() };
        for offender in offenders {
            let after = |seconds| now + Duration::from_secs(seconds);
            let node = offender.address;
            ledger.convictions.insert(node, offender.convictions, after(offender.record_left_s));
            if let Some(entry) = offender.sentence {
                ledger.add_entry(node, entry, after(offender.sentence_left_s));
            }
        }
        ledger
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    pub fn report(&mut self, now: Instant, finding: Finding) {
        let Some(times) = self.record(now, &finding) else { return };
        let convicts = self.convicts_on(finding.severity);
        match (finding.severity, finding.subject) {
            (_, Subject::Node(node)) if self.blacklist.contains(&node) => {}
            (_, Subject::Node(node)) if convicts => self.convict(now, node, finding),
            // Saying it again adds no weight.
            (severity, _) if severity.accuser().is_some() && times > 1 => {}
            (Severity::Accusation { .. }, _) => {
                self.verdicts.push_back(Verdict::Suspected(finding))
            }
            (Severity::Vote { key, .. }, Subject::Node(node)) => {
                self.count_votes(now, node, key, finding.detector)
            }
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
        let (detector, key) = (OPERATOR.into(), None);
        let entry =
            BlacklistEntry { detector, reason, on_own_evidence: false, is_proven: false, key };
        self.add_entry(node, entry, until);
    }

    /// Records who holds an address. A record stays with its key: a new key at an old
    /// address starts clean, and an old key at a new address does not.
    pub fn identify(&mut self, now: Instant, node: Ipv4Addr, key: PublicKey) {
        let former =
            self.blacklist.get(&node).map_or(self.holders.get(&node).copied(), |entry| entry.key);
        self.holders.insert(node, key, now);
        if former.is_some_and(|former| former != key) {
            self.pardon(node);
        }
        let elsewhere = self
            .blacklist_entries()
            .find(|(other, entry, _)| *other != node && entry.key == Some(key));
        if let Some((_, entry, until)) = elsewhere.filter(|_| !self.blacklist.contains(&node)) {
            self.add_entry(node, entry.clone(), until);
        }
    }

    /// Clears a node's record.
    pub fn pardon(&mut self, node: Ipv4Addr) {
        self.findings.remove(&Subject::Node(node));
        self.suspects.remove(&Subject::Node(node));
        self.convictions.remove(&node);
        if self.blacklist.remove(&node).is_some() {
            self.verdicts.push_back(Verdict::Released(node));
        }
        self.update_avoided();
    }

    pub fn tick(&mut self, now: Instant) {
        self.findings.expire(now);
        self.suspects.expire(now);
        self.convictions.expire(now);
        while let Some((node, _)) = self.blacklist.pop_due(now) {
            self.verdicts.push_back(Verdict::Released(node));
        }
        self.update_avoided();
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.findings.next_deadline(),
            self.suspects.next_deadline(),
            self.blacklist.next_deadline(),
            self.convictions.next_deadline(),
        ])
    }

    pub fn poll(&mut self) -> Option<Verdict> {
        self.verdicts.pop_front()
    }

    /// The blacklist, with the end of each entry.
    pub fn blacklist_entries(&self) -> impl Iterator<Item = (Ipv4Addr, &BlacklistEntry, Instant)> {
        let end = |node| self.blacklist.deadline_of(node).unwrap_or_default();
        self.blacklist.iter().map(move |(node, entry)| (*node, entry, end(node)))
    }

    pub fn blacklisted_key(&self, node: Ipv4Addr) -> Option<PublicKey> {
        self.blacklist.get(&node)?.key
    }

    pub fn subjects(&self) -> impl Iterator<Item = (Subject, &[FindingRecord])> {
        self.findings.iter().map(|(subject, findings)| (*subject, findings.as_slice()))
    }

    pub fn findings_on(&self, node: Ipv4Addr) -> &[FindingRecord] {
        self.findings.get(&Subject::Node(node)).map_or(&[], Vec::as_slice)
    }

    pub fn has_heard(&self, accuser: Ipv4Addr, accused: Ipv4Addr) -> bool {
        self.findings_on(accused)
            .iter()
            .any(|record| record.finding.severity.accuser() == Some(accuser))
    }

    /// The accusers whose votes are missing, if with those there would be a quorum.
    pub fn missing_votes(&self, now: Instant, node: Ipv4Addr) -> Vec<Ipv4Addr> {
        let findings = self.findings_on(node).iter();
        let accusers = findings.filter_map(|record| match record.finding.severity {
            Severity::Accusation { accuser } if !self.blacklist.contains(&accuser) => Some(accuser),
            _ => None,
        });
        let missing: Vec<_> = accusers.collect();
        let is_enough =
            missing.len() + self.votes(now, node).count() >= self.settings.voters as usize;
        if is_enough && !self.blacklist.contains(&node) { missing } else { Vec::new() }
    }

    pub fn avoided_until(&self, subject: Subject) -> Option<Instant> {
        self.suspects.deadline_of(&subject)
    }

    /// What must survive a restart.
    pub fn offenders(&self, now: Instant) -> Vec<Offender> {
        let left =
            |end: Option<Instant>| end.map_or(0, |end| (end - now).as_secs_f64().ceil() as u64);
        let mut nodes = self.convictions.keys_where(|node, _| !self.blacklist.contains(node));
        nodes.extend(self.blacklist.keys_where(|_, _| true));
        let offender = |address| Offender {
            address,
            convictions: self.convictions.get(&address).copied().unwrap_or(0),
            sentence: self.blacklist.get(&address).cloned(),
            sentence_left_s: left(self.blacklist.deadline_of(&address)),
            record_left_s: left(self.convictions.deadline_of(&address)),
        };
        nodes.into_iter().map(offender).collect()
    }

    /// Returns how often this finding has been made, or `None` if there is no room for it.
    fn record(&mut self, now: Instant, finding: &Finding) -> Option<u32> {
        let is_same = |record: &FindingRecord| {
            record.finding.severity == finding.severity
                && (record.finding.detector == finding.detector
                    || finding.severity.accuser().is_some())
        };
        let recorded = self.findings.get(&finding.subject).map_or(&[][..], Vec::as_slice);
        let times = recorded
            .iter()
            .find(|record| is_same(record))
            .map_or(1, |record| record.times.saturating_add(1));
        let accuser = finding.severity.accuser();
        // A vote takes the place of its accusation.
        let is_replaced = |record: &FindingRecord| {
            is_same(record) || accuser.is_some() && record.finding.severity.accuser() == accuser
        };
        if accuser.is_some() && !recorded.iter().any(is_replaced) {
            let by_accuser = |findings: &[FindingRecord]| findings.iter().any(is_replaced);
            let accused = self.subjects().filter(|(_, findings)| by_accuser(findings)).count();
            if accused >= MAX_ACCUSED_PER_ACCUSER
                || recorded.len() >= MAX_FINDINGS_PER_SUBJECT
                || self.findings.len() >= MAX_SUBJECTS_FOR_HEARSAY
            {
                return None;
            }
        }
        let findings = self.findings.get_or_insert(finding.subject, now + FINDINGS_KEPT);
        findings.retain(|record| !is_replaced(record));
        findings.push(FindingRecord { finding: finding.clone(), at: now, times });
        Some(times)
    }

    /// Each voter, and the key that it has named.
    fn votes(&self, now: Instant, node: Ipv4Addr) -> impl Iterator<Item = (Ipv4Addr, PublicKey)> {
        let findings = self.findings_on(node).iter();
        let recent = findings.filter(move |record| now - record.at < self.settings.blacklist_time);
        recent.filter_map(|record| match record.finding.severity {
            Severity::Vote { accuser, key } if !self.blacklist.contains(&accuser) => {
                Some((accuser, key))
            }
            _ => None,
        })
    }

    fn count_votes(
        &mut self,
        now: Instant,
        node: Ipv4Addr,
        key: PublicKey,
        detector: &'static str,
    ) {
        let votes = self.votes(now, node).filter(|(_, named)| *named == key);
        let voters: Vec<String> = votes.map(|(voter, _)| voter.to_string()).collect();
        if voters.len() >= self.settings.voters as usize
            && self.holders.get(&node).is_none_or(|holder| *holder == key)
        {
            if self.convicts_on(Severity::Quorum) {
                // So that the entry ends when another key shows itself at the address.
                self.holders.insert(node, key, now);
            }
            let reason = format!("{} have each accused it first-hand", voters.join(", "));
            self.report(now, Finding::new(node, detector, Severity::Quorum, reason));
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
        let until = now + self.settings.blacklist_time_for(convictions);
        self.convictions.insert(node, convictions, until + self.settings.max_blacklist_time);
        let entry = BlacklistEntry {
            detector: finding.detector.into(),
            reason: finding.reason,
            on_own_evidence: finding.severity == Severity::Evidence,
            is_proven: finding.severity == Severity::Proof,
            key: self.holders.get(&node).copied(),
        };
        self.add_entry(node, entry, until);
    }

    fn add_entry(&mut self, node: Ipv4Addr, entry: BlacklistEntry, until: Instant) {
        if self.blacklist.is_full()
            && !self.blacklist.contains(&node)
            && let Some(released) = self.least_established()
        {
            self.blacklist.remove(&released);
            self.verdicts.push_back(Verdict::Released(released));
        }
        self.suspects.remove(&Subject::Node(node));
        self.blacklist.insert(node, entry.clone(), until);
        // The discoveries that the conviction sets off must already avoid the node.
        self.update_avoided();
        let BlacklistEntry { detector, reason, on_own_evidence, .. } = entry;
        self.verdicts.push_back(Verdict::Blacklisted { node, detector, reason, on_own_evidence });
    }

    /// The entry to evict from a full blacklist: the latest first offender. In open mode anybody can
    /// have made-up addresses convicted, and so those evict only each other.
    fn least_established(&self) -> Option<Ipv4Addr> {
        let standing = |(node, entry, until): &(Ipv4Addr, &BlacklistEntry, Instant)| {
            let is_certain = entry.is_proven || entry.detector == OPERATOR;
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
            .blacklist
            .iter()
            .filter(|(_, entry)| !entry.is_proven)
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
