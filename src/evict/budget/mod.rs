//! Many budgets over one keyspace, fed by one scan.
//!
//! The scan runs only while a budget wants victims or its size is in doubt. Each key that it
//! meets is counted in, and offered to, every budget whose scope holds it.

mod each;
#[cfg(feature = "module")]
mod evictable;
mod ledger;
mod prefix_sizes;
mod quota;
mod reserves;
mod search;
mod single;
mod work;
mod writes;

#[cfg(feature = "module")]
pub(crate) use quota::LEVEL_SHARE;
pub use quota::{BudgetSpec, BudgetStatus};
pub use search::Stuck;
pub(super) use single::SingleBudget;
#[cfg(feature = "module")]
pub(crate) use work::Aim;
pub use work::{Pressure, Slice, Wake};

use super::{Batch, CpuBucket, KeepRecent, RateLimit, Tuning};
use crate::error::{Error, require};
use crate::policy::Objective;
use crate::scope::{Glob, GlobSet, Key};
use each::Rule;
use ledger::Place;
use quota::Quota;

/// Shares of the CPU for counting alone, and their bursts in microseconds: when a scope may be
/// over its limit, and when it has merely changed.
const URGENT_CPU: (f64, f64) = (0.3, 2e6);
const CALM_CPU: (f64, f64) = (0.02, 50e3);

/// Holds named scopes, and the whole host, within limits.
#[derive(Clone)]
pub struct Budgets {
    /// The budgets that were declared by name, then those of prefixes, then the overall one if there is one.
    quotas: Vec<Quota>,
    declared: usize,
    /// The first two kinds together.
    named: usize,
    /// How often a prefix that may be over its limit has found no room for a budget since the last pass ended.
    turned_away: u64,
    /// How many of them have a reserve.
    reserving: usize,
    index: GlobSet,
    keep_recent: KeepRecent,
    objective: Objective,
    seed: u64,
    rate: RateLimit,
    batch: Batch,
    victim_name: Vec<u8>,
    /// `None` between two passes of the scan.
    pass: Option<Pass>,
    passes_begun: u32,
    /// Turns go round, so that a deadline does not always cut off the same budgets.
    next_turn: usize,
    urgent: CpuBucket,
    calm: CpuBucket,
    /// The host's memory at the last slice, and the least since the last whole pass began.
    last_used: u64,
    least_used: u64,
}

#[derive(Clone, Default)]
struct Pass {
    /// Never 0.
    number: u32,
    progress: f64,
    least_used: u64,
}

impl Budgets {
    /// The most named budgets.
    pub const MAX_BUDGETS: usize = 1024;

    /// With no budget yet.
    pub fn new(seed: u64) -> Self {
        Self {
            quotas: Vec::new(),
            declared: 0,
            named: 0,
            turned_away: 0,
            index: GlobSet::default(),
            reserving: 0,
            keep_recent: KeepRecent::DEFAULT,
            objective: Objective::Misses,
            seed,
            rate: RateLimit::new(0),
            batch: Batch::default(),
            victim_name: Vec::new(),
            pass: None,
            passes_begun: 0,
            next_turn: 0,
            urgent: CpuBucket::new(URGENT_CPU.0, URGENT_CPU.1),
            calm: CpuBucket::new(CALM_CPU.0, CALM_CPU.1),
            last_used: 0,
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
        let prefixes = old_named.split_off(self.declared);
        let old_names: Vec<_> = old_named.iter().map(|old| old.spec.name.clone()).collect();
        // Reversed, so that an unchanged list is found and removed at the end.
        old_named.reverse();
        for spec in named {
            let old = old_named.iter().rposition(|old| old.spec.name == spec.name);
            self.adopt(spec, old.map(|at| old_named.remove(at)), tuning);
        }
        self.declared = named.len();
        self.readopt_prefixes(prefixes, &old_names);
        if let Some(spec) = overall {
            self.adopt(spec, old_overall, tuning);
        }
        let patterns = named.iter().map(|spec| spec.scope.pattern.as_ref().unwrap_or(&everything));
        self.index = GlobSet::new(patterns.cloned());
        self.reserving = self.quotas.iter().filter(|quota| quota.reserve > 0).count();
        if rate_limit != self.rate.per_second() {
            self.rate = RateLimit::new(rate_limit);
        }
        Ok(())
    }

    fn adopt(&mut self, spec: &BudgetSpec, old: Option<Quota>, tuning: Tuning) {
        if old.as_ref().is_none_or(|old| old.spec.scope != spec.scope) {
            self.pass = None;
        }
        let mut quota = Quota::new(spec.clone(), tuning, self.keep_recent, self.seed);
        match old {
            Some(old) if old.spec == *spec => quota = old,
            Some(old) => {
                (quota.stats, quota.reserve) = (old.stats, old.reserve.min(spec.limit));
                quota.role = old.role;
                quota.rule_mut().into_iter().for_each(Rule::doubt);
                if old.spec.scope == spec.scope {
                    quota.ledger = old.ledger;
                }
            }
            None => {}
        }
        // What is protected may have changed as well, and the history.
        quota.restart(tuning, Some(self.keep_recent));
        quota.set_objective(self.objective);
        if quota.rule().is_some() {
            quota.charge();
        }
        self.quotas.push(quota);
    }

    /// The share that each adaptive budget spares.
    pub fn set_keep_recent(&mut self, keep: KeepRecent) {
        self.keep_recent = keep;
        self.quotas.iter_mut().for_each(|quota| quota.restart(quota.chooser.tuning, Some(keep)));
    }

    /// What each adaptive budget minimizes.
    pub fn set_objective(&mut self, objective: Objective) {
        self.objective = objective;
        self.quotas.iter_mut().for_each(|quota| quota.set_objective(objective));
    }

    /// The most victims in a second; 0 if there is no limit.
    pub fn rate_limit(&self) -> u64 {
        self.rate.per_second()
    }

    /// Whether there is no budget of either kind.
    pub fn is_empty(&self) -> bool {
        self.quotas.is_empty()
    }

    /// Whether nothing more will be counted or evicted until the keys change.
    pub fn is_settled(&self) -> bool {
        let is_counted = |quota: &Quota| {
            quota.ledger.is_up_to_date()
                && quota.rule().is_none_or(|rule| !rule.needs_pass(quota.spec.limit))
        };
        self.quotas.iter().all(Quota::is_settled)
            && self.quotas[..self.named].iter().all(is_counted)
    }

    /// The named budgets.
    pub fn named(&self) -> impl Iterator<Item = BudgetStatus<'_>> {
        (0..self.declared).map(|at| self.status_at(at))
    }

    fn place_of(&self, name: &[u8]) -> Result<usize, Error> {
        let at = self.quotas[..self.declared].iter().position(|quota| quota.spec.name == name);
        at.ok_or(Error::OutOfRange { name: "the name", accepts: "that of a budget" })
    }

    /// The budget over the whole host, if there is one.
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

    /// The named budgets that hold the key's name and space.
    #[inline]
    fn holders(&self, key: Key<'_>) -> smallvec::SmallVec<[usize; 4]> {
        let in_space =
            |at: &usize| self.quotas[*at].spec.scope.space.is_none_or(|own| own == key.space);
        let mut holders = smallvec::SmallVec::new();
        if self.named > 0 {
            for at in self.index.matching(key.name).filter(in_space) {
                holders.push(at);
                holders.extend(self.quotas[at].rule().and_then(|rule| rule.place_of(key.name)));
            }
        }
        holders
    }

    /// The overall budget's place, if its scope holds the key's name and space.
    #[inline]
    fn overall_holding(&self, key: Key<'_>) -> Option<usize> {
        let overall = self.quotas.get(self.named)?;
        overall.spec.scope.names(key).then_some(self.named)
    }

    /// The place of a key that the scan did not bring up.
    fn anywhere(&self) -> Place {
        Place::Unknown { progress: self.pass.as_ref().map_or(0.0, |pass| pass.progress) }
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        self.quotas.iter().map(Quota::memory_bytes).sum()
    }
}
