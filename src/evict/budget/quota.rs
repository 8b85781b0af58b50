//! One budget: its pool, its size, and what it does when victims are hard to find.
//!
//! A budget that is over its level keeps the scan going, which is wasted if nothing in its scope
//! may go. The rule: only a whole pass proves a shortage. One that finds only recent keys lets the
//! oldest of them go; one that finds nothing makes the budget rest, and say why.

use super::ledger::Ledger;
use crate::evict::appraiser::Standing;
use crate::evict::host::{Host, Sample};
use crate::evict::judge::{Judge, Spared};
use crate::evict::reaper::Reaper;
use crate::evict::recent::KeepRecent;
use crate::evict::stats::Stats;
use crate::evict::tuning::Tuning;
use crate::policy::{History, Policy, Ranker};
use crate::scope::Scope;

/// Eviction starts this far ahead of a scope's limit.
pub const LEVEL_SHARE: f64 = 0.99;
/// From this share of its level a budget keeps its pool stocked from other budgets' scanning.
const NEAR_SHARE: f64 = 0.9;
/// From this share it queues new keys, so that some have come of age when eviction begins.
const REMEMBERING_SHARE: f64 = 0.85;
/// In a sparse scope, fewer samples are taken rather than visit more keys than this for a victim.
const MAX_VISITS_PER_VICTIM: f64 = 256.0;
/// So that chance does not leave a little for a second pass.
const URGENCY_MARGIN: f64 = 1.1;
/// A stuck budget waits this many times the CPU time of a pass, and at least the time below.
const REST_PER_PASS: f64 = 200.0;
const MIN_REST_MS: f64 = 500.0;
/// The same, once it knows that a key has become a candidate.
const SHORT_REST_PER_PASS: f64 = 10.0;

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
    /// The keys left belong to budgets that are down to their reserves.
    Reserved,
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
    pub reserve: u64,
}

/// How easily victims are found.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Supply {
    Ample,
    /// A whole pass met candidates and evicted none.
    Failing,
    /// Every key that can go is in the pool, and new ones join it as they are written.
    Exhausted {
        why: Stuck,
        retry_at_ms: f64,
        soonest_ms: f64,
    },
}

/// What one pass met in the scope, while the budget was over its level all along.
#[derive(Debug, Default)]
struct Findings {
    ordinary: u64,
    recent: u64,
    protected: u64,
    reserved: u64,
    unsuited: u64,
    young: u64,
    first_of_age_ms: Option<f64>,
    /// The count of evictions as the pass began; `None` if the budget has since met its level.
    evicted_before: Option<u64>,
}

pub(super) struct Quota {
    pub spec: BudgetSpec,
    pub reserve: u64,
    pub reaper: Reaper,
    pub ledger: Ledger,
    pub level: f64,
    findings: Findings,
    /// From the last pass: the share of the scope's keys that could go, and of all keys.
    eligible_share: f64,
    density: f64,
    supply: Supply,
}

impl Quota {
    pub fn new(spec: BudgetSpec, tuning: Tuning, seed: u64) -> Self {
        let ranker = Ranker::new(spec.policy, seed);
        let judge = Judge { scope: spec.scope.clone(), ranker, min_idle_ms: spec.min_idle_ms };
        Self {
            level: spec.limit as f64 * LEVEL_SHARE,
            spec,
            reserve: 0,
            reaper: Reaper::new(judge, tuning, seed),
            ledger: Ledger::default(),
            findings: Findings::default(),
            eligible_share: 1.0,
            density: 1.0,
            supply: Supply::Ample,
        }
    }

    pub fn retune(&mut self, tuning: Tuning, keep: KeepRecent) {
        self.reaper.retune(tuning, keep);
        self.set_level(self.level);
        self.end_shortage();
    }

    pub fn set_level(&mut self, level: f64) {
        self.level = level;
        self.reaper.set_limit(level / LEVEL_SHARE, level);
    }

    pub fn status(&self) -> BudgetStatus<'_> {
        BudgetStatus {
            spec: &self.spec,
            bytes: self.ledger.bytes.round() as u64,
            keys: self.ledger.keys.round() as u64,
            counted: self.ledger.is_counted(),
            evicting: self.is_over(),
            stuck: match self.supply {
                Supply::Exhausted { why, .. } if self.is_over() => Some(why),
                _ => None,
            },
            stats: &self.reaper.stats,
            ranker: &self.reaper.appraiser.judge.ranker,
            reserve: self.reserve,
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
    pub fn remembers_new_keys(&self) -> bool {
        self.ledger.bytes > self.level * REMEMBERING_SHARE
    }

    #[inline]
    pub fn is_exhausted(&self) -> bool {
        matches!(self.supply, Supply::Exhausted { .. })
    }

    /// Whether a key counts toward it, given that its name and space do.
    #[inline]
    pub fn counts(&self, sample: &Sample<'_>) -> bool {
        sample.expires() || !self.spec.scope.volatile
    }

    /// The share of the scope's candidates that must go.
    fn needed_share(&self) -> f64 {
        (1.0 - self.level / self.ledger.bytes) / self.eligible_share
    }

    /// Whether it needs the scan to go on. If so, it sets the pace at which samples become
    /// victims: the share of the scope that must go, so that one pass is enough.
    pub fn wants_samples(&mut self, now_ms: f64, least_urgency: f64) -> bool {
        if !self.is_over() {
            (self.findings.evicted_before, self.reaper.urgency) = (None, 0.0);
            // Protected keys can hold a scope just under its level, where each write takes it
            // over again. So only room to spare ends a shortage.
            if !self.is_near() {
                self.end_shortage();
            }
            return false;
        }
        let sparse = (1.0 / (self.density * MAX_VISITS_PER_VICTIM)).min(0.5);
        let wanted = (self.needed_share() * URGENCY_MARGIN).max(sparse).max(least_urgency);
        self.reaper.urgency = self.reaper.urgency.max(wanted).min(1.0);
        !matches!(self.supply, Supply::Exhausted { retry_at_ms, .. } if now_ms < retry_at_ms)
    }

    pub fn end_shortage(&mut self) {
        self.supply = Supply::Ample;
        self.reaper.withhold_recent();
    }

    /// A key that the scan had to pass over can go from `at_ms` on.
    pub fn expect_candidate(&mut self, at_ms: f64) {
        if let Supply::Exhausted { retry_at_ms, soonest_ms, .. } = &mut self.supply {
            *retry_at_ms = retry_at_ms.min(at_ms.max(*soonest_ms));
        }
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
        let offered = self.reaper.offer_scanned(sample, pass, host, history);
        self.note_finding(offered);
    }

    #[inline]
    pub fn note_finding(&mut self, finding: Result<Standing, Spared>) {
        let found = &mut self.findings;
        match finding {
            Ok(Standing::Recent) => found.recent += 1,
            Ok(_) => found.ordinary += 1,
            Err(Spared::Protected) => found.protected += 1,
            Err(Spared::Reserved) => found.reserved += 1,
            Err(Spared::Unsuited) => found.unsuited += 1,
            Err(Spared::Young { until_ms }) => {
                found.young += 1;
                found.first_of_age_ms =
                    Some(found.first_of_age_ms.map_or(until_ms, |ms| ms.min(until_ms)));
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
        let exhausted = self.is_exhausted();
        match self.reaper.offer_written(sample, exhausted, host, history) {
            // The pool cannot hold them all, so the scan must find the rest.
            Ok(()) if exhausted && self.reaper.pool.len() == self.reaper.pool.capacity() => {
                self.supply = Supply::Ample;
            }
            Ok(()) if exhausted => self.reaper.drain(1.0),
            Err(Spared::Young { until_ms }) => self.expect_candidate(until_ms),
            _ => {}
        }
    }

    pub fn begin_pass(&mut self) {
        let evicted_before = self.is_over().then_some(self.reaper.stats.evicted_keys);
        self.findings = Findings { evicted_before, ..Findings::default() };
    }

    pub fn end_pass(&mut self, visited: u64, pass_ms: f64, now_ms: f64) {
        let found = std::mem::take(&mut self.findings);
        let eligible = found.ordinary + found.recent;
        let met = eligible + found.protected + found.reserved + found.unsuited + found.young;
        if eligible > 0 {
            self.eligible_share = eligible as f64 / met as f64;
            self.density = eligible as f64 / visited.max(1) as f64;
        }
        if !self.is_over() {
            // It met its level during this pass, so candidates are not short.
            if eligible > 0 {
                self.end_shortage();
            }
            return;
        }
        let needed = self.needed_share();
        if found.evicted_before.is_some() && found.ordinary == 0 {
            // A pass for each poolful keeps the order exact, as long as passes are short.
            let short =
                visited as f64 <= self.reaper.pool.capacity() as f64 * MAX_VISITS_PER_VICTIM;
            let share = if eligible == 0 { 1.0 } else { needed };
            self.reaper.release_recent(if short && share < 1.0 { 0.0 } else { share });
        }
        if !self.reaper.pool_is_ready() {
            self.reaper.drain(needed.clamp(0.25, 1.0));
        }
        let Some(evicted_before) = found.evicted_before else { return };
        let evicted = self.reaper.stats.evicted_keys > evicted_before;
        self.supply = match self.supply {
            _ if eligible > 0 && evicted => Supply::Ample,
            Supply::Ample if eligible > 0 => Supply::Failing,
            Supply::Exhausted { why, .. } if eligible > 0 && why != Stuck::NoCandidates => {
                Supply::Failing
            }
            // Candidates that two passes could not delete are as good as none.
            _ => Supply::Exhausted {
                why: match found {
                    Findings { young: 1.., .. } => Stuck::Young,
                    Findings { reserved: 1.., .. } => Stuck::Reserved,
                    Findings { protected: 1.., .. } => Stuck::Protected,
                    _ => Stuck::NoCandidates,
                },
                retry_at_ms: now_ms + (pass_ms * REST_PER_PASS).max(MIN_REST_MS),
                soonest_ms: now_ms + pass_ms * SHORT_REST_PER_PASS,
            },
        };
        found.first_of_age_ms.into_iter().for_each(|ms| self.expect_candidate(ms));
    }
}
