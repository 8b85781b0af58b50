//! A bounded table of families. What does not fit is summed under `*`.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::refill::Refills;
use super::shape::{MAX_NAME_READ, Pattern, shape};
use super::words::{Folds, Variety, Word};

const MAX_FAMILIES: usize = 256;
/// A tidy leaves no more than this many.
const TIDIED_FAMILIES: usize = 192;
pub(super) const REST: &[u8] = b"*";

/// Sums, which add up when families merge.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Figures {
    pub keys: f64,
    pub bytes: f64,
    pub reads: f64,
    pub misses: f64,
    pub writes: f64,
}

impl Figures {
    pub(super) fn add(&mut self, other: Self, scale: f64) {
        self.keys += other.keys * scale;
        self.bytes += other.bytes * scale;
        self.reads += other.reads * scale;
        self.misses += other.misses * scale;
        self.writes += other.writes * scale;
    }

    pub(super) fn traffic(&self) -> f64 {
        self.reads + self.writes
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Family {
    pub figures: Figures,
    /// Of a scan's sample, and still to be scaled up.
    pub sampled: Figures,
    pub refills: Refills,
    /// Enough of one name to find its pattern again.
    example: Box<[u8]>,
    variety: Variety,
}

impl Family {
    pub fn absorb(&mut self, other: Self) {
        self.figures.add(other.figures, 1.0);
        self.sampled.add(other.sampled, 1.0);
        self.refills.absorb(other.refills);
        self.variety.add(other.variety);
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Table {
    pub families: HashMap<Box<[u8]>, Family, FixedState>,
    folds: Folds,
    has_news: bool,
}

impl Table {
    pub fn is_full(&self) -> bool {
        self.families.len() >= MAX_FAMILIES
    }

    #[inline]
    pub fn family(&self, name: &[u8]) -> Option<&Family> {
        self.families.get(&shape(name, &self.folds, |_, _| ())[..])
    }

    /// Applies `count` to the key's family.
    pub fn count(&mut self, name: &[u8], hash: u64, count: impl FnOnce(&mut Family)) {
        let (mut first_hidden, key) = (None, Variety::of(hash));
        let mut pattern = shape(name, &self.folds, |word, hidden| {
            first_hidden = first_hidden.or(hidden.then_some(word));
        });
        first_hidden.into_iter().for_each(|word| self.folds.note_hidden(word, key));
        let family = match self.families.get_mut(&pattern[..]) {
            Some(family) => family,
            None => {
                let example = if self.is_full() {
                    pattern = Pattern::from_slice(REST);
                    REST
                } else {
                    &name[..name.len().min(MAX_NAME_READ + 1)]
                };
                self.has_news = true;
                let new = || Family { example: example.into(), ..Family::default() };
                self.families.entry(pattern[..].into()).or_insert_with(new)
            }
        };
        family.variety.add(key);
        count(family);
    }

    /// Folds the words that have turned out to be identifiers, and makes room for new families.
    pub fn tidy(&mut self) {
        if !std::mem::take(&mut self.has_news) {
            return;
        }
        let mut words: Vec<(Word, Variety)> = Vec::new();
        for family in self.families.values() {
            shape(&family.example, &self.folds, |word, _| words.push((word, family.variety)));
        }
        if self.folds.learn(words.into_iter()) {
            for (pattern, family) in std::mem::take(&mut self.families) {
                let reshaped = shape(&family.example, &self.folds, |_, _| ());
                self.put(if *pattern == *REST { REST } else { &reshaped }, family);
            }
        }
        if self.is_full() {
            self.keep_largest(TIDIED_FAMILIES);
        }
    }

    fn put(&mut self, pattern: &[u8], family: Family) {
        match self.families.get_mut(pattern) {
            Some(known) => known.absorb(family),
            None => drop(self.families.insert(pattern.into(), family)),
        }
    }

    /// By their shares of the memory and of the traffic together.
    pub fn keep_largest(&mut self, most: usize) {
        let sizes = |family: &Family| {
            [family.figures.bytes + family.sampled.bytes, family.figures.traffic()]
        };
        let totals =
            self.families.values().map(sizes).fold([1.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]]);
        let share = |family: &Family| sizes(family)[0] / totals[0] + sizes(family)[1] / totals[1];
        let mut named: Vec<_> = self.families.extract_if(|pattern, _| **pattern != *REST).collect();
        named.sort_by(|a, b| share(&b.1).total_cmp(&share(&a.1)));
        for (place, (pattern, family)) in named.into_iter().enumerate() {
            self.put(if place < most { &pattern } else { REST }, family);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let owned = self.families.iter().map(|(pattern, family)| {
            pattern.len() + family.example.len() + family.refills.memory_bytes()
        });
        self.families.capacity() * size_of::<(Box<[u8]>, Family)>()
            + owned.sum::<usize>()
            + self.folds.memory_bytes()
    }
}
