//! The families' keys and bytes, from a scan.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::covering::{fold_small, join_depths, keep_largest, redact_rare};
use super::family::{ByPattern, Family};
use super::table::Table;
use super::{Families, Figures, MAX_LISTED, Spread};
use crate::evict::Counted;
use crate::scope::{Glob, Key, OwnedKey};
use crate::sketch::Outliers;

const LARGEST_KEYS: usize = 10;

/// One line of a report.
#[derive(Debug, Clone, PartialEq)]
pub struct Listed {
    pub pattern: Vec<u8>,
    pub figures: Figures,
    pub refill_us: Option<u32>,
    pub spread: Option<Box<Spread>>,
}

impl Listed {
    /// The longest of these families' patterns that matches the name.
    pub fn pattern_of<'a>(families: &'a [Self], name: &[u8]) -> Option<&'a [u8]> {
        let patterns = families.iter().map(|own| &own.pattern[..]);
        patterns
            .filter(|own| Glob::new(own).is_ok_and(|own| own.matches(name)))
            .max_by_key(|own| own.len())
    }
}

/// A key of a sample in which keys need not have the same chance.
#[derive(Debug, Clone, Copy)]
pub struct Drawn {
    /// The keys that it stands for: the inverse of its chance.
    pub weight: f64,
    pub bytes: u64,
    pub is_volatile: bool,
    pub idle_seconds: Option<u64>,
}

/// A copy of the families, to which a [`crate::evict::SizeJob`] adds what it meets.
pub struct Census {
    before: Table,
    table: Table,
    pub largest: Outliers<OwnedKey>,
}

impl Census {
    pub fn new(families: &Families) -> Self {
        let table = &families.table;
        Self { before: table.clone(), table: table.clone(), largest: Outliers::new(LARGEST_KEYS) }
    }

    /// For keys of space 0 that have no TTL.
    pub fn note(&mut self, counted: Counted<'_>) {
        match counted {
            Counted::Key { name, bytes, is_giant } => {
                self.note_key(Key::new(name), bytes, false, is_giant)
            }
            Counted::Restarted => self.restart(),
        }
    }

    pub fn restart(&mut self) {
        self.table.clone_from(&self.before);
        self.largest = Outliers::new(LARGEST_KEYS);
    }

    /// A giant stands only for itself.
    pub fn note_key(&mut self, key: Key<'_>, bytes: u64, is_volatile: bool, is_giant: bool) {
        self.count(key, bytes, is_volatile, |family, own| {
            if is_giant { &mut family.figures } else { &mut family.sampled }.add(own, 1.0);
        });
    }

    /// The `scale` of a listing does not apply to it.
    pub fn note_drawn(&mut self, key: Key<'_>, drawn: Drawn) {
        let Drawn { weight, bytes, is_volatile, idle_seconds } = drawn;
        self.count(key, bytes, is_volatile, |family, own| {
            family.figures.add(own, weight);
            let spread = family.spread.get_or_insert_default();
            spread.variance += weight * (weight - 1.0) * own.bytes * own.bytes;
            idle_seconds.inspect(|&idle| spread.idle_seconds.record(idle as f64, weight));
        });
    }

    fn count(
        &mut self,
        key: Key<'_>,
        bytes: u64,
        is_volatile: bool,
        add: impl FnOnce(&mut Family, Figures),
    ) {
        if self.table.is_full() {
            self.table.tidy();
        }
        if self.largest.admits(bytes) {
            self.largest.note(key.into(), bytes);
        }
        let (bytes, volatile_keys) = (bytes as f64, f64::from(is_volatile));
        let own = Figures { keys: 1.0, bytes, volatile_keys, ..Figures::default() };
        let hash = FixedState::default().hash_one(key.name);
        self.table.count(key.name, hash, |family| add(family, own));
    }

    /// Largest first. Each sampled key stands for `scale`. Traffic shows only in the families that
    /// `may_see` accepts, and a family with neither keys nor traffic is left out.
    pub fn list(&self, scale: f64, may_see: impl Fn(&[u8]) -> bool) -> Vec<Listed> {
        let mut families = self.folded();
        families.retain(|pattern, family| {
            if !may_see(pattern) {
                let Figures { keys, bytes, volatile_keys, .. } = family.figures;
                family.figures = Figures { keys, bytes, volatile_keys, ..Figures::default() };
                family.refills = Default::default();
            }
            family.figures.add(std::mem::take(&mut family.sampled), scale);
            family.figures.keys > 0.0 || family.figures.traffic() > 0.0
        });
        redact_rare(&mut families);
        fold_small(&mut families, |_| true);
        join_depths(&mut families);
        keep_largest(&mut families, MAX_LISTED - 1);
        Self::sorted(families)
    }

    /// As `list`, for drawn keys. A family that has keys without a TTL is listed however small it is.
    pub fn list_all_lasting(&self) -> Vec<Listed> {
        let mut families = self.folded();
        redact_rare(&mut families);
        fold_small(&mut families, |own| own.figures.volatile_keys == own.figures.keys);
        join_depths(&mut families);
        Self::sorted(families)
    }

    fn folded(&self) -> ByPattern {
        let mut table = self.table.clone();
        table.fold_words(true);
        table.fold_lists();
        table.families
    }

    fn sorted(families: ByPattern) -> Vec<Listed> {
        let listed = families.into_iter().map(|(pattern, family)| Listed {
            pattern: pattern.into(),
            figures: Figures {
                misses: family.figures.misses.min(family.figures.reads),
                ..family.figures
            },
            refill_us: family.refills.median_us(),
            spread: family.spread,
        });
        let mut listed: Vec<_> = listed.collect();
        listed.sort_by(|a, b| {
            let size =
                |listed: &Listed| (listed.figures.bytes as u64, listed.figures.traffic() as u64);
            size(b).cmp(&size(a)).then(a.pattern.cmp(&b.pattern))
        });
        listed
    }
}
