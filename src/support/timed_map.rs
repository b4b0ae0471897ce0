//! A map of bounded size in which every entry has a deadline.

use std::collections::{BTreeMap, BTreeSet};

use super::Instant;

/// Entries stay until the owner takes them with [`pop_due`](Self::pop_due) or
/// [`expire`](Self::expire). Iteration is in key order, which keeps seeded runs repeatable.
#[derive(Clone, Debug)]
pub struct TimedMap<K, V, const CAPACITY: usize> {
    entries: BTreeMap<K, (Instant, V)>,
    deadlines: BTreeSet<(Instant, K)>,
}

impl<K, V, const CAPACITY: usize> Default for TimedMap<K, V, CAPACITY> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), deadlines: BTreeSet::new() }
    }
}

impl<K: Ord + Clone, V, const CAPACITY: usize> TimedMap<K, V, CAPACITY> {
    /// Adds or replaces an entry. A full map first gives up the entry that is due soonest; an
    /// owner that must choose its victim checks [`is_full`](Self::is_full) beforehand.
    pub fn insert(&mut self, key: K, value: V, deadline: Instant) {
        if self.remove(&key).is_none() && self.is_full() {
            self.pop_due(Instant::NEVER);
        }
        self.deadlines.insert((deadline, key.clone()));
        self.entries.insert(key, (deadline, value));
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (deadline, value) = self.entries.remove(key)?;
        self.deadlines.remove(&(deadline, key.clone()));
        Some(value)
    }

    pub fn remove_where(&mut self, test: impl Fn(&K, &V) -> bool) {
        self.keys_where(test).iter().for_each(|key| _ = self.remove(key));
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(_, value)| value)
    }

    /// The entry, made if need be, and given this deadline either way.
    pub fn get_or_insert(&mut self, key: K, deadline: Instant) -> &mut V
    where
        V: Default,
    {
        match self.contains(&key) {
            true => self.reschedule(&key, deadline),
            false => self.insert(key.clone(), V::default(), deadline),
        }
        &mut self.entries.entry(key).or_default().1
    }

    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn deadline_of(&self, key: &K) -> Option<Instant> {
        self.entries.get(key).map(|(deadline, _)| *deadline)
    }

    /// Whether there is an entry for `key` that is not yet due.
    pub fn is_live(&self, now: Instant, key: &K) -> bool {
        self.deadline_of(key).is_some_and(|deadline| now < deadline)
    }

    pub fn reschedule(&mut self, key: &K, deadline: Instant) {
        if let Some((old, _)) = self.entries.get_mut(key)
            && *old != deadline
        {
            self.deadlines.remove(&(*old, key.clone()));
            self.deadlines.insert((deadline, key.clone()));
            *old = deadline;
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline).filter(|at| *at != Instant::NEVER)
    }

    /// The key that is due soonest, if it is due by `now`.
    pub fn first_due(&self, now: Instant) -> Option<K> {
        self.deadlines.first().filter(|(deadline, _)| *deadline <= now).map(|(_, key)| key.clone())
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(K, V)> {
        let key = self.first_due(now)?;
        self.remove(&key).map(|value| (key, value))
    }

    /// Forgets every entry that is due.
    pub fn expire(&mut self, now: Instant) {
        while self.pop_due(now).is_some() {}
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.entries.iter_mut().map(|(key, (_, value))| (key, value))
    }

    /// The entries, soonest deadline first.
    pub fn by_deadline(&self) -> impl Iterator<Item = (&K, &V)> {
        self.deadlines.iter().filter_map(|(_, key)| Some((key, self.get(key)?)))
    }

    /// A copy of the keys whose entries pass `test`, for callers that go on to change the map.
    pub fn keys_where(&self, test: impl Fn(&K, &V) -> bool) -> Vec<K> {
        self.iter().filter(|(key, value)| test(key, value)).map(|(key, _)| key.clone()).collect()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= CAPACITY
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn second(count: u64) -> Instant {
        Instant::ORIGIN + Duration::from_secs(count)
    }

    #[test]
    fn entries_fall_due_in_the_order_of_their_latest_deadlines() {
        let mut map = TimedMap::<_, _, 8>::default();
        map.insert('a', 1, second(1));
        map.insert('b', 2, second(2));
        map.reschedule(&'a', second(3));
        assert_eq!(map.pop_due(second(1)), None);
        assert_eq!(map.pop_due(second(3)), Some(('b', 2)));
        assert_eq!(map.pop_due(second(3)), Some(('a', 1)));
        assert_eq!(map.next_deadline(), None);
    }

    #[test]
    fn full_map_gives_up_the_entry_due_soonest_but_not_for_a_replacement() {
        let mut map = TimedMap::<_, _, 2>::default();
        map.insert('a', (), second(5));
        map.insert('b', (), second(1));
        map.insert('a', (), second(6));
        assert_eq!(map.len(), 2);
        map.insert('c', (), second(2));
        assert_eq!(map.keys_where(|_, _| true), ['a', 'c']);
    }
}
