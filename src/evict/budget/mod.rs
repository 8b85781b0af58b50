//! Many budgets over one keyspace, fed by one scan.
//!
//! The scan runs only while a budget wants victims or its size is in doubt. Each key that it
//! meets is counted in, and offered to, every budget whose scope holds it.

mod duty;
mod ledger;
mod quota;
mod work;
mod writes;

pub use quota::{BudgetSpec, BudgetStatus, Stuck};
pub use work::{Pressure, Slice, Wake};

use super::{Batch, RateLimit, Stats, Tuning};
use crate::error::{Error, require};
use crate::scope::{Glob, GlobSet, Key};
use duty::Duty;
use ledger::Place;
use quota::Quota;

/// Shares of the CPU for counting alone, and their bursts in microseconds: when a scope may be
/// over its limit, and when it has merely changed.
const URGENT_DUTY: (f64, f64) = (0.3, 2e6);
const CALM_DUTY: (f64, f64) = (0.02, 50e3);
/// The same for sampling on a busy host, beyond which it turns thrifty.
const SAMPLING_DUTY: (f64, f64) = (0.03, 10e3);
pub struct Budgets {
    /// The named budgets, then the overall one if there is one.
    quotas: Vec<Quota>,
    named: usize,
    index: GlobSet,
    tuning: Tuning,
    seed: u64,
    rate: RateLimit,
    batch: Batch,
    lap: Lap,
    /// Turns go round, so that a deadline does not always cut off the same budgets.
    next_turn: usize,
    urgent: Duty,
    calm: Duty,
    sampling: Duty,
    least_used: u64,
}

#[derive(Default)]
struct Lap {
    number: u32,
    begun: bool,
    progress: f64,
    visited: u64,
    cpu_us: u64,
    least_used: u64,
}

impl Lap {
    fn anywhere(&self) -> Place {
        Place::Unknown { progress: self.progress }
    }
}

impl Budgets {
    pub const MAX_BUDGETS: usize = 1024;

    pub fn new(seed: u64) -> Self {
        Self {
            quotas: Vec::new(),
            named: 0,
            index: GlobSet::default(),
            tuning: Tuning::DEFAULT,
            seed,
            rate: RateLimit::new(0),
            batch: Batch::default(),
            lap: Lap::default(),
            next_turn: 0,
            urgent: Duty::new(URGENT_DUTY.0, URGENT_DUTY.1),
            calm: Duty::new(CALM_DUTY.0, CALM_DUTY.1),
            sampling: Duty::new(SAMPLING_DUTY.0, SAMPLING_DUTY.1),
            least_used: 0,
        }
    }

    /// Replaces the budgets. One that keeps its name keeps its counters, and with its scope its
    /// size. The overall budget is measured by the host, so its `limit` is not read.
    pub fn configure(
        &mut self,
        named: &[BudgetSpec],
        overall: Option<&BudgetSpec>,
        tuning: Tuning,
        rate_limit: u64,
    ) -> Result<(), Error> {
        tuning.check()?;
        require(named.len() <= Self::MAX_BUDGETS, "the number of budgets", "at most 1024")?;
        let everything = Glob::new(b"*")?;
        let mut old_named = std::mem::take(&mut self.quotas);
        let old_overall = old_named.split_off(self.named).pop();
        // Reversed, so that an unchanged list is found and removed at the end.
        old_named.reverse();
        for spec in named {
            let old = old_named.iter().rposition(|old| old.spec.name == spec.name);
            self.adopt(spec, old.map(|at| old_named.remove(at)), tuning);
        }
        if let Some(spec) = overall {
            self.adopt(spec, old_overall, tuning);
        }
        let patterns = named.iter().map(|spec| spec.scope.pattern.as_ref().unwrap_or(&everything));
        self.index = GlobSet::new(patterns.cloned());
        (self.named, self.tuning) = (named.len(), tuning);
        if rate_limit != self.rate.per_second() {
            self.rate = RateLimit::new(rate_limit);
        }
        Ok(())
    }

    fn adopt(&mut self, spec: &BudgetSpec, old: Option<Quota>, tuning: Tuning) {
        let mut quota = match old {
            Some(old) if old.spec == *spec => old,
            old => {
                let mut quota = Quota::new(spec.clone(), tuning, self.seed);
                match old {
                    Some(old) if old.spec.scope == spec.scope => {
                        (quota.reaper.stats, quota.ledger) = (old.reaper.stats, old.ledger);
                    }
                    old => {
                        quota.reaper.stats =
                            old.map_or_else(Stats::default, |old| old.reaper.stats);
                        self.lap.begun = false;
                    }
                }
                quota
            }
        };
        quota.reaper.retune(tuning);
        // What is protected may have changed as well.
        quota.forget_shortage();
        self.quotas.push(quota);
    }

    pub fn is_empty(&self) -> bool {
        self.quotas.is_empty()
    }

    pub fn named(&self) -> impl Iterator<Item = BudgetStatus<'_>> {
        self.quotas[..self.named].iter().map(Quota::status)
    }

    pub fn overall(&self) -> Option<BudgetStatus<'_>> {
        self.quotas.get(self.named).map(Quota::status)
    }

    /// The spaces that the host's scan must cover; `None` for all of them.
    pub fn spaces(&self) -> Option<Vec<u32>> {
        let spaces = self.quotas.iter().map(|quota| quota.spec.scope.space);
        let mut spaces = spaces.collect::<Option<Vec<_>>>()?;
        spaces.sort_unstable();
        spaces.dedup();
        Some(spaces)
    }

    /// Calls `visit` with each named budget that holds the key's name and space.
    #[inline]
    fn for_named(
        index: &GlobSet,
        quotas: &mut [Quota],
        key: Key<'_>,
        mut visit: impl FnMut(&mut Quota),
    ) {
        for at in index.matching(key.name) {
            if quotas[at].spec.scope.space.is_none_or(|space| space == key.space) {
                visit(&mut quotas[at]);
            }
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let own =
            |q: &Quota| q.reaper.pool.memory_bytes() + q.reaper.stats.victim_ages.memory_bytes();
        self.quotas.iter().map(|quota| size_of::<Quota>() + own(quota)).sum()
    }
}
