use super::*;

const SUSPECT: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);

fn minute(count: u64) -> Instant {
    Instant::ORIGIN + Duration::from_secs(60 * count)
}

fn finding(severity: Severity) -> Finding {
    Finding::new(SUSPECT, "test", severity, "did something".into())
}

fn empty() -> Ledger {
    Ledger::new(minute(0), Settings::default(), Vec::new())
}

fn blacklist_ends(ledger: &Ledger) -> Vec<Instant> {
    ledger.blacklist_entries().map(|(_, _, until)| until).collect()
}

#[test]
fn no_amount_of_suspicion_or_hearsay_blacklists() {
    let mut ledger = empty();
    for index in 0..200 {
        ledger.report(minute(0), finding(Severity::Suspicion));
        ledger.report(minute(0), finding(Severity::Hearsay { accuser: [10, 0, 1, index].into() }));
    }
    assert_eq!(blacklist_ends(&ledger), []);
    assert_eq!(ledger.poll(), Some(Verdict::Avoid(vec![Subject::Node(SUSPECT)])));
}

#[test]
fn repeated_accusation_does_not_prolong_avoidance() {
    let mut ledger = empty();
    let accusation = finding(Severity::Hearsay { accuser: [10, 0, 0, 1].into() });
    ledger.report(minute(0), accusation.clone());
    ledger.tick(minute(1));
    ledger.report(minute(1), accusation);
    assert_eq!(ledger.avoided_until(Subject::Node(SUSPECT)), None);
}

#[test]
fn flood_of_accusations_leaves_room_for_our_own_findings() {
    let mut ledger = empty();
    ledger.report(minute(0), finding(Severity::Suspicion));
    for index in 0..3000 {
        let severity = Severity::Hearsay { accuser: Ipv4Addr::from(index / 100) };
        ledger.report(
            minute(0),
            Finding::new(Ipv4Addr::from(index), "test", severity, String::new()),
        );
    }
    assert_eq!(ledger.avoided.len(), 1 + 30 * MAX_ACCUSED_PER_ACCUSER);
    assert_eq!(ledger.avoided[0], Subject::Node(SUSPECT));
}

#[test]
fn entry_expires_and_doubles_for_a_repeat_offender() {
    let mut ledger = empty();
    ledger.report(minute(0), finding(Severity::Evidence));
    assert_eq!(blacklist_ends(&ledger), [minute(10)]);
    ledger.tick(minute(10));
    assert!(
        std::iter::from_fn(|| ledger.poll()).any(|verdict| verdict == Verdict::Released(SUSPECT))
    );
    ledger.report(minute(11), finding(Severity::Evidence));
    assert_eq!(blacklist_ends(&ledger), [minute(31)]);
}

#[test]
fn entry_and_record_survive_a_restart() {
    let mut before = empty();
    before.report(minute(0), finding(Severity::Evidence));
    let mut after = Ledger::new(minute(0), Settings::default(), before.offenders(minute(4)));
    assert_eq!(blacklist_ends(&after), [minute(6)]);
    after.tick(minute(6));
    after.report(minute(6), finding(Severity::Evidence));
    assert_eq!(blacklist_ends(&after), [minute(26)]);
}

#[test]
fn flood_of_convictions_releases_no_earlier_entry() {
    let (mut ledger, by_operator) = (empty(), Ipv4Addr::new(10, 0, 0, 8));
    ledger.report(minute(0), finding(Severity::Evidence));
    ledger.blacklist(minute(1), by_operator, Some(Duration::from_secs(3600)), String::new());
    for index in 0..1100 {
        let fake = Finding::new(Ipv4Addr::from(index), "test", Severity::Evidence, String::new());
        ledger.report(minute(1), fake);
        while ledger.poll().is_some() {}
    }
    assert!([SUSPECT, by_operator].iter().all(|node| ledger.blacklist.contains(node)));
    assert_eq!(ledger.blacklist.len(), MAX_SUBJECTS);
}
