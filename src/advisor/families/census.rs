//! The families' keys and bytes, from a scan.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::table::{Figures, Table};
use super::{Families, MAX_LISTED};
use crate::evict::Counted;

/// One line of a report.
#[derive(Debug, Clone, PartialEq)]
pub struct Listed {
    pub pattern: Vec<u8>,
    pub figures: Figures,
    pub refill_us: Option<u32>,
}

/// A copy of the families, to which a [`crate::evict::SizeJob`] adds what it meets.
pub struct Census {
    before: Table,
    table: Table,
}

impl Census {
    pub fn new(families: &Families) -> Self {
        Self { before: families.table.clone(), table: families.table.clone() }
    }

    pub fn note(&mut self, counted: Counted<'_>) {
        let Counted::Key { name, bytes, is_giant } = counted else {
            return self.table.clone_from(&self.before);
        };
        if self.table.is_full() {
            self.table.tidy();
        }
        let key = Figures { keys: 1.0, bytes: bytes as f64, ..Figures::default() };
        self.table.count(name, FixedState::default().hash_one(name), |family| {
            if is_giant { &mut family.figures } else { &mut family.sampled }.add(key, 1.0);
        });
    }

    /// Largest first. Each sampled key stands for `scale`. Traffic shows only in the families that
    /// `may_see` accepts, and a family with neither keys nor traffic is left out.
    pub fn list(&self, scale: f64, may_see: impl Fn(&[u8]) -> bool) -> Vec<Listed> {
        let mut table = self.table.clone();
        table.tidy();
        table.families.retain(|pattern, family| {
            if !may_see(pattern) {
                let Figures { keys, bytes, .. } = family.figures;
                family.figures = Figures { keys, bytes, ..Figures::default() };
                family.refills = Default::default();
            }
            family.figures.add(std::mem::take(&mut family.sampled), scale);
            family.figures.keys > 0.0 || family.figures.traffic() > 0.0
        });
        table.keep_largest(MAX_LISTED - 1);
        let listed = table.families.into_iter().map(|(pattern, family)| Listed {
            pattern: pattern.into(),
            figures: Figures {
                misses: family.figures.misses.min(family.figures.reads),
                ..family.figures
            },
            refill_us: family.refills.median_us(),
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
