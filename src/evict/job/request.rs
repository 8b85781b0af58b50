use crate::policy::{Objective, Policy};
use crate::scope::{OwnedKey, Scope};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Bytes(u64),
    Keys(u64),
    /// Shrink the scope, protected keys included, to this many bytes.
    Target(u64),
    /// Take every key that has been idle this many milliseconds.
    Idle(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Auto,
    Pool,
    Cutoff,
}

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct EvictRequest {
    pub goal: Goal,
    pub scope: Scope,
    pub policy: Policy,
    pub method: Method,
    pub min_idle_ms: u64,
    /// Keys to examine for each victim.
    pub samples: Option<u64>,
    /// Evictions a second; 0 means no limit.
    pub rate_limit: u64,
    pub dry_run: bool,
    /// How many victims to name in the report.
    pub listed_victims: usize,
    pub seed: u64,
    pub objective: Objective,
}

impl EvictRequest {
    pub fn new(goal: Goal) -> Self {
        Self {
            goal,
            scope: Scope::default(),
            policy: Policy::Lru,
            method: Method::Auto,
            min_idle_ms: 0,
            samples: None,
            rate_limit: 0,
            dry_run: false,
            listed_victims: 0,
            seed: 0,
            objective: Objective::Misses,
        }
    }
}

#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EvictReport {
    pub keys: u64,
    pub bytes: u64,
    pub victims: Vec<OwnedKey>,
}
