//! One budget over a whole cache, for a caller that says how much to free and waits for it.

use super::quota::Quota;
use super::work::Caller;
use super::{BudgetSpec, Budgets};
use crate::Error;
use crate::evict::victims::Chooser;
use crate::evict::{Host, KeepRecent, Stats, Stop, Tuning};
use crate::policy::{History, Objective};

#[derive(Clone)]
pub(in crate::evict) struct SingleBudget(Budgets);

impl SingleBudget {
    pub fn new(
        spec: &BudgetSpec,
        tuning: Tuning,
        rate_limit: u64,
        seed: u64,
    ) -> Result<Self, Error> {
        let mut budgets = Budgets::new(seed);
        budgets.configure(&[], Some(spec), tuning, rate_limit)?;
        budgets.quotas.shrink_to_fit();
        let mut single = Self(budgets);
        single.chooser().capacity = f64::INFINITY;
        Ok(single)
    }

    #[inline]
    fn quota(&mut self) -> &mut Quota {
        &mut self.0.quotas[0]
    }

    #[inline]
    pub fn chooser(&mut self) -> &mut Chooser {
        &mut self.quota().chooser
    }

    #[inline]
    pub fn stats(&self) -> &Stats {
        &self.0.quotas[0].stats
    }

    /// Forgets its candidates. `None` keeps the spared share as it is.
    pub fn restart(&mut self, keep: Option<KeepRecent>) {
        let tuning = self.chooser().tuning;
        self.quota().restart(tuning, keep);
    }

    pub fn set_objective(&mut self, objective: Objective) {
        self.quota().set_objective(objective);
    }

    /// Expired keys count in the statistics as evicted ones.
    #[inline]
    pub fn free(
        &mut self,
        host: &mut impl Host,
        history: Option<&mut History>,
        bytes: u64,
    ) -> Stop {
        let (quota, mut expired) = (self.quota(), (0, 0));
        // Its level is 0, so its size is the excess.
        quota.ledger.bytes = bytes as f64;
        quota.end_rest();
        self.0.run(host, history, &mut Caller::Cache { expired: &mut expired });
        let quota = self.quota();
        quota.stats.evicted_keys += expired.0;
        quota.stats.evicted_bytes = quota.stats.evicted_bytes.saturating_add(expired.1);
        match (quota.is_over(), self.0.rate.is_spent()) {
            (false, _) => Stop::Reached,
            (true, true) => Stop::Time,
            (true, false) => Stop::Exhausted,
        }
    }

    /// The sizes of the last batch of samples.
    pub fn sampled_sizes(&self) -> impl Iterator<Item = u64> {
        self.0.batch.samples().filter_map(|sample| sample.facts.bytes)
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}
