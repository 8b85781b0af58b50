//! One budget's search for its next victim, which decides when there is none to find.

use crate::evict::judge::Spared;
use crate::evict::victims::Standing;

/// A search is long once it has visited this many keys.
const LONG_SEARCH_VISITS: u64 = 64;
/// In a sparse scope, fewer samples are taken rather than visit more keys than this for a victim.
const MAX_VISITS_PER_VICTIM: f64 = 256.0;
/// The shares of the keys that can go are taken over about this many visits.
const DENSITY_WINDOW: f64 = 4096.0;

/// Why a budget that is over its limit cannot evict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stuck {
    /// Only protected keys are left.
    Protected,
    /// The keys left have not been idle for the budget's `min_idle_ms`.
    Young,
    /// No key is in the scope, or none that the policy takes.
    NoCandidates,
    /// The keys left belong to budgets that are down to their reserves.
    Reserved,
}

/// What the scan has met since the budget last evicted a key, or was within its level.
#[derive(Debug, Clone, Default)]
pub(super) struct Search {
    pub visited: u64,
    pub cpu_us: u64,
    /// A whole search has gone before, and was followed by draining the pool.
    pub is_second: bool,
    pub met_ordinary: bool,
    pub met_recent: bool,
    met_protected: bool,
    met_reserved: bool,
    /// When the first key that is under the minimum idle time will reach it.
    pub first_idle_enough_ms: Option<f64>,
}

impl Search {
    #[inline]
    pub fn is_long(&self) -> bool {
        self.visited >= LONG_SEARCH_VISITS
    }

    /// Whether it has visited `visits` keys since it became long.
    #[inline]
    pub fn has_covered(&self, visits: u64) -> bool {
        self.visited >= visits + 2 * LONG_SEARCH_VISITS
    }

    #[inline]
    pub fn note(&mut self, finding: Result<Standing, Spared>) {
        match finding {
            Ok(Standing::Recent) => self.met_recent = true,
            Ok(_) => self.met_ordinary = true,
            Err(Spared::Protected) => self.met_protected = true,
            Err(Spared::Reserved) => self.met_reserved = true,
            Err(Spared::Unsuited) => {}
            Err(Spared::UnderMinIdle { until_ms }) => {
                self.first_idle_enough_ms =
                    Some(self.first_idle_enough_ms.map_or(until_ms, |ms| ms.min(until_ms)));
            }
        }
    }

    pub fn obstacle(&self) -> Stuck {
        match self {
            Self { first_idle_enough_ms: Some(_), .. } => Stuck::Young,
            Self { met_reserved: true, .. } => Stuck::Reserved,
            Self { met_protected: true, .. } => Stuck::Protected,
            _ => Stuck::NoCandidates,
        }
    }
}

/// Decaying counts of the keys that the scan visited, of those in the scope, and of those that could go.
#[derive(Debug, Clone)]
pub(super) struct Density {
    visited: f64,
    in_scope: f64,
    eligible: f64,
}

impl Default for Density {
    fn default() -> Self {
        Self { visited: 1.0, in_scope: 1.0, eligible: 1.0 }
    }
}

impl Density {
    #[inline]
    pub fn note(&mut self, is_eligible: bool) {
        self.in_scope += 1.0;
        self.eligible += f64::from(is_eligible);
    }

    #[inline]
    pub fn end_batch(&mut self, visited: u64) {
        self.visited += visited as f64;
        if self.visited > DENSITY_WINDOW && self.eligible > 16.0 {
            let Self { visited, in_scope, eligible } = *self;
            *self =
                Self { visited: visited / 2.0, in_scope: in_scope / 2.0, eligible: eligible / 2.0 };
        }
    }

    /// The share of the keys that can go which makes up `share` of the scope.
    pub fn share_of_eligible(&self, share: f64) -> f64 {
        share * self.in_scope / self.eligible
    }

    /// The least share of the samples to evict, so that a victim does not take too many visits.
    pub fn least_share(&self) -> f64 {
        (self.visited / (self.eligible * MAX_VISITS_PER_VICTIM)).min(0.5)
    }
}
