//! The budgets that the settings ask for, in bytes.

use crate::evict::BudgetSpec;
use crate::scope::Scope;
use crate::syntax::Settings;

pub struct Plan {
    pub named: Vec<BudgetSpec>,
    /// In the order of `named`.
    pub reserves: Vec<u64>,
    /// `approx.maxmemory`, if that is on.
    pub overall: Option<BudgetSpec>,
    /// `approx.maxmemory` takes only keys with a TTL.
    pub is_volatile_only: bool,
}

impl Plan {
    pub fn new(settings: &Settings, maxmemory: u64, policy_is_volatile: bool) -> Self {
        let (named, reserves) = settings.budgets(maxmemory).unzip();
        let is_volatile_only = settings.volatile_only || policy_is_volatile;
        let limit = settings.limit(maxmemory);
        let overall = (limit > 0).then(|| BudgetSpec {
            name: b"approx.maxmemory".to_vec(),
            limit,
            scope: Scope { volatile: is_volatile_only, ..Scope::default() },
            policy: settings.policy,
            min_idle_ms: settings.min_idle_ms,
        });
        Self { named, reserves, overall, is_volatile_only }
    }

    pub fn specs(&self) -> impl Iterator<Item = &BudgetSpec> {
        self.named.iter().chain(&self.overall)
    }

    /// `approx.maxmemory` in bytes, or 0.
    pub fn limit(&self) -> u64 {
        self.overall.as_ref().map_or(0, |spec| spec.limit)
    }

    /// The `maxmemory` that commands must be made to fit in.
    pub fn room_within(&self, maxmemory: u64) -> Option<u64> {
        (self.overall.is_some() && maxmemory > 0).then_some(maxmemory)
    }
}
