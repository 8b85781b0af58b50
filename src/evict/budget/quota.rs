//! One budget: its pool, its size, and what it does when it finds nothing to evict.

use super::ledger::Ledger;
use crate::evict::host::{Host, Sample};
use crate::evict::judge::{Judge, Spared};
use crate::evict::reaper::{Reaper, Tuning};
use crate::evict::stats::Stats;
use crate::policy::{History, Policy, Ranker};
use crate::scope::Scope;

/// Eviction starts this far ahead of a scope's limit.
const LEVEL_SHARE: f64 = 0.99;
/// From this share of its level a budget keeps its pool stocked from other budgets' scanning.
const NEAR_SHARE: f64 = 0.9;
/// In a sparse scope, fewer samples are taken rather than visit more keys than this for a victim.
const MAX_VISITS_PER_VICTIM: f64 = 256.0;
/// So that chance does not leave a little for a second lap.
const URGENCY_MARGIN: f64 = 1.1;
/// A stuck budget waits this many times the CPU time of a lap, and at least the time below.
const REST_PER_LAP: f64 = 200.0;
const MIN_REST_MS: f64 = 500.0;
/// The same, when it is only waiting for keys to come of age.
const YOUNG_REST_PER_LAP: f64 = 10.0;

#[derive(Debug, Clone, PartialEq)]
pub struct BudgetSpec {
    pub name: Vec<u8>,
    pub limit: u64,
    pub scope: Scope,
    pub policy: Policy,
    pub min_idle_ms: u64,
}

/// Why a budget that is over its limit cannot evict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stuck {
    Protected,
    Young,
    /// No key is in the scope, or none that the policy takes.
    NoCandidates,
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct BudgetStatus<'a> {
    pub spec: &'a BudgetSpec,
    pub bytes: u64,
    pub keys: u64,
    /// False until the scope has been counted once.
    pub counted: bool,
    pub evicting: bool,
    pub stuck: Option<Stuck>,
    pub stats: &'a Stats,
    pub ranker: &'a Ranker,
}

/// What one lap met in the scope.
#[derive(Debug, Default)]
struct Findings {
    /// The budget has wanted victims since the lap began.
    hungry_throughout: bool,
    eligible: u64,
    protected: u64,
    unsuited: u64,
    young: u64,
    first_of_age_ms: Option<f64>,
    evicted_before: u64,
}

pub(super) struct Quota {
    pub spec: BudgetSpec,
    pub reaper: Reaper,
    pub ledger: Ledger,
    pub level: f64,
    findings: Findings,
    /// From the last lap: the share of the scope's keys that could go, and of all keys.
    eligible_share: f64,
    density: f64,
    /// Everything that can go must go, so new keys need no comparing.
    starved: bool,
    stuck: Option<Stuck>,
    retry_at_ms: f64,
}

impl Quota {
    pub fn new(spec: BudgetSpec, tuning: Tuning, seed: u64) -> Self {
        let ranker = Ranker::new(spec.policy, seed);
        let judge = Judge { scope: spec.scope.clone(), ranker, min_idle_ms: spec.min_idle_ms };
        Self {
            level: spec.limit as f64 * LEVEL_SHARE,
            spec,
            reaper: Reaper::new(judge, tuning, seed),
            ledger: Ledger::default(),
            findings: Findings::default(),
            eligible_share: 1.0,
            density: 1.0,
            starved: false,
            stuck: None,
            retry_at_ms: 0.0,
        }
    }

    pub fn status(&self) -> BudgetStatus<'_> {
        BudgetStatus {
            spec: &self.spec,
            bytes: self.ledger.bytes.round() as u64,
            keys: self.ledger.keys.round() as u64,
            counted: self.ledger.counted,
            evicting: self.is_over(),
            stuck: self.stuck.filter(|_| self.is_over()),
            stats: &self.reaper.stats,
            ranker: &self.reaper.judge.ranker,
        }
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.ledger.bytes > self.level && self.ledger.is_reliable()
    }

    #[inline]
    pub fn is_near(&self) -> bool {
        self.ledger.bytes > self.level * NEAR_SHARE
    }

    #[inline]
    pub fn takes_any_key(&self) -> bool {
        self.starved && self.is_over()
    }

    /// Whether it needs the scan to go on. If so, it sets the pace at which samples become
    /// victims: the share of the scope that must go, so that one lap is enough.
    pub fn wants_samples(&mut self, now_ms: f64, least_urgency: f64) -> bool {
        if !self.is_over() {
            (self.findings.hungry_throughout, self.reaper.urgency) = (false, 0.0);
            // Hovering at its level proves nothing: only room to spare ends a shortage.
            if !self.is_near() {
                self.forget_shortage();
            }
            return false;
        }
        let needed = (1.0 - self.level / self.ledger.bytes) / self.eligible_share;
        let sparse = (1.0 / (self.density * MAX_VISITS_PER_VICTIM)).min(0.5);
        self.reaper.urgency = self
            .reaper
            .urgency
            .max(needed * URGENCY_MARGIN)
            .max(sparse)
            .max(least_urgency)
            .min(1.0);
        self.stuck.is_none() || now_ms >= self.retry_at_ms
    }

    pub fn forget_shortage(&mut self) {
        (self.starved, self.stuck) = (false, None);
    }

    /// The caller has checked the sample against the scope.
    #[inline]
    pub fn offer_scanned(
        &mut self,
        sample: &mut Sample<'_>,
        pass: u32,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        match self.reaper.offer_scanned(sample, pass, host, history) {
            Ok(()) => self.findings.eligible += 1,
            Err(Spared::Protected) => self.findings.protected += 1,
            Err(Spared::Unsuited) => self.findings.unsuited += 1,
            Err(Spared::Young { until_ms }) => {
                self.findings.young += 1;
                let first = self.findings.first_of_age_ms.get_or_insert(until_ms);
                *first = first.min(until_ms);
            }
        }
    }

    /// A key that has just been written. The caller has checked it against the scope.
    pub fn offer_written(
        &mut self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        match self.reaper.offer_new(sample, host, history) {
            // The pool cannot hold them all, so the scan must find the rest.
            Ok(()) if self.starved && self.reaper.pool.len() == self.reaper.pool.capacity() => {
                self.stuck = None;
            }
            Ok(()) if self.starved => self.reaper.drain(1.0),
            Err(Spared::Young { until_ms }) => self.retry_at_ms = self.retry_at_ms.min(until_ms),
            _ => {}
        }
    }

    pub fn begin_lap(&mut self) {
        self.findings = Findings {
            hungry_throughout: self.is_over(),
            evicted_before: self.reaper.stats.evicted_keys,
            ..Findings::default()
        };
    }

    pub fn end_lap(&mut self, visited: u64, lap_ms: f64, now_ms: f64) {
        let found = std::mem::take(&mut self.findings);
        let met = found.eligible + found.protected + found.unsuited + found.young;
        if found.eligible > 0 {
            self.eligible_share = found.eligible as f64 / met as f64;
            self.density = found.eligible as f64 / visited.max(1) as f64;
        }
        if !self.is_over() {
            // It met its level during this lap, so candidates are not short.
            if found.eligible > 0 {
                self.forget_shortage();
            }
            return;
        }
        let needed = (1.0 - self.level / self.ledger.bytes) / self.eligible_share;
        if !self.reaper.is_ready() {
            self.reaper.drain(needed.clamp(0.25, 1.0));
        }
        if !found.hungry_throughout {
            return;
        }
        let evicted = self.reaper.stats.evicted_keys > found.evicted_before;
        // Candidates that a whole lap could not delete are as good as none.
        let barren = found.eligible == 0 || (!evicted && self.starved);
        self.starved = barren || needed >= 1.0 || !evicted;
        self.stuck = barren.then_some(match found {
            Findings { young: 1.., .. } => Stuck::Young,
            Findings { protected: 1.., .. } => Stuck::Protected,
            _ => Stuck::NoCandidates,
        });
        let rested_ms = now_ms + (lap_ms * REST_PER_LAP).max(MIN_REST_MS);
        let of_age_ms =
            found.first_of_age_ms.map(|ms| ms.max(now_ms + lap_ms * YOUNG_REST_PER_LAP));
        self.retry_at_ms = of_age_ms.map_or(rested_ms, |ms| ms.min(rested_ms));
    }
}
