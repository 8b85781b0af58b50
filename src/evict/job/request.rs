use crate::policy::{Objective, Policy};
use crate::scope::{OwnedKey, Scope};

/// How much to evict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// This many bytes.
    Bytes(u64),
    /// This many keys.
    Keys(u64),
    /// Shrink the scope, protected keys included, to this many bytes.
    Target(u64),
    /// Take every key that has been idle this many milliseconds.
    Idle(u64),
}

/// How a job finds its victims.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// The pool if that covers the goal, and otherwise a cutoff.
    Auto,
    /// The lowest-ranked of the keys sampled.
    Pool,
    /// One pass to place a cutoff, and another to take the keys beyond it.
    Cutoff,
}

/// What an [`EvictJob`](super::EvictJob) is to do.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct EvictRequest {
    /// How much goes.
    pub goal: Goal,
    /// Which keys may go.
    pub scope: Scope,
    /// The order in which they go.
    pub policy: Policy,
    /// How they are found.
    pub method: Method,
    /// A key that was used more recently stays.
    pub min_idle_ms: u64,
    /// Keys to examine for each victim.
    pub samples: Option<u64>,
    /// Evictions a second; 0 means no limit.
    pub rate_limit: u64,
    /// Reports the victims and deletes nothing.
    pub dry_run: bool,
    /// How many victims to name in the report.
    pub listed_victims: usize,
    /// For [`Policy::Random`].
    pub seed: u64,
    /// What [`Policy::Adaptive`] minimises.
    pub objective: Objective,
    /// From 0 to 1. If set, `goal` is ignored, and this share of the bytes of the scope's
    /// unprotected keys goes.
    pub fraction: Option<f64>,
}

impl EvictRequest {
    /// A real eviction from the whole host, with the default settings.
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
            fraction: None,
        }
    }
}

/// What a job has evicted, or in a dry run would have.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct EvictReport {
    /// The number of victims.
    pub keys: u64,
    /// Their total size.
    pub bytes: u64,
    /// The first victims, as many as the request asked to have listed.
    pub victims: Vec<OwnedKey>,
}
