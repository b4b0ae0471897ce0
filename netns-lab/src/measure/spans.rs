//! The stretches of time in which things held.

use std::collections::{BTreeMap, BTreeSet};

/// For each key, its `[from, until)` in seconds, in order.
#[derive(Clone, Debug)]
pub struct Spans<K>(BTreeMap<K, Vec<[f64; 2]>>);

impl<K> Default for Spans<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Copy + Ord> Spans<K> {
    /// Notes that `key` holds for this stretch, which must not begin before an earlier one did.
    pub fn extend(&mut self, key: K, from: f64, until: f64) {
        let spans = self.0.entry(key).or_default();
        match spans.last_mut() {
            Some([_, end]) if *end >= from => *end = end.max(until),
            _ => spans.push([from, until]),
        }
    }

    /// Notes that from `time` on, exactly `keys` hold.
    pub fn set(&mut self, time: f64, keys: &BTreeSet<K>) {
        for (_, spans) in self.0.iter_mut().filter(|(key, _)| !keys.contains(key)) {
            if let Some([_, end]) = spans.last_mut() {
                *end = end.min(time);
            }
        }
        for &key in keys {
            self.extend(key, time, f64::INFINITY);
        }
    }

    pub fn holds(&self, key: K, time: f64) -> bool {
        self.0.get(&key).is_some_and(|spans| {
            let next = spans.partition_point(|&[_, until]| until <= time);
            spans.get(next).is_some_and(|&[from, _]| from <= time)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, [f64; 2])> {
        self.0.iter().flat_map(|(&key, spans)| spans.iter().map(move |&span| (key, span)))
    }
}
