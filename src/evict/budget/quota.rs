//! One budget: its size, its chooser, and what it does when victims are hard to find.
//!
//! A budget that is over its level keeps the scan going, which is wasted if nothing in its scope
//! may go. The rule: only a search of every key proves a shortage. After one, the best keys that it
//! met go, even spared ones. If there are none, or a second search deletes none either, the budget
//! rests and says why.

use super::each::{Role, Rule};
use super::ledger::Ledger;
use super::search::{Density, Search, Stuck};
use crate::evict::host::{Batch, Host, Sample};
use crate::evict::judge::{Judge, Spared};
use crate::evict::victims::{Chooser, Release, Standing};
use crate::evict::{KeepRecent, Stats, Tuning};
use crate::policy::{History, Objective, Policy, Ranker};
use crate::scope::{Grouping, Scope};

/// Eviction starts this far ahead of a scope's limit.
pub const LEVEL_SHARE: f64 = 0.99;
/// From this share of its level a budget keeps its pool stocked from other budgets' scanning.
const NEAR_SHARE: f64 = 0.9;
/// From this share it queues new keys, so that some have left the spared share when eviction begins.
const REMEMBERING_SHARE: f64 = 0.85;
/// So that chance does not leave a little for a second pass.
const URGENCY_MARGIN: f64 = 1.1;
/// While only spared keys are left, a search up to this long is repeated for each poolful, which
/// keeps their order exact.
const MAX_REPEATED_SEARCH_VISITS: u64 = 20_000;
/// A stuck budget waits this many times the CPU time of a search, and at least the time below.
const REST_PER_SEARCH: f64 = 200.0;
const MIN_REST_MS: f64 = 500.0;
/// The same, once it knows that a key has become a candidate.
const SHORT_REST_PER_SEARCH: f64 = 10.0;

/// The definition of a budget.
#[derive(Debug, Clone, PartialEq)]
pub struct BudgetSpec {
    /// Any bytes.
    pub name: Vec<u8>,
    /// In bytes.
    pub limit: u64,
    /// The keys that count toward the limit and may go for it.
    pub scope: Scope,
    /// How its victims are chosen.
    pub policy: Policy,
    /// A key that was used more recently is never its victim.
    pub min_idle_ms: u64,
}

/// A budget as it stands.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct BudgetStatus<'a> {
    /// Its definition.
    pub spec: &'a BudgetSpec,
    /// The estimated size of its scope.
    pub bytes: u64,
    /// The estimated number of keys in its scope.
    pub keys: u64,
    /// False until the scope has been counted once.
    pub counted: bool,
    /// Whether it is working its way down to its limit.
    pub evicting: bool,
    /// Why it cannot, if it cannot.
    pub stuck: Option<Stuck>,
    /// What it has evicted.
    pub stats: &'a Stats,
    /// Ranks keys as this budget does.
    pub ranker: &'a Ranker,
    /// The bytes of its scope that other budgets must leave.
    pub reserve: u64,
    /// What counts against the limit: `bytes`, and the keys' [overhead](Host::overhead). With
    /// `each`, it is that of the fullest prefix that has come near the limit, or 0.
    pub charged_bytes: u64,
    /// Set if the limit holds for each prefix.
    pub each: Option<&'a Grouping>,
}

impl BudgetStatus<'_> {
    /// Whether it is within a tenth of its limit, or over it.
    pub fn is_at_limit(&self) -> bool {
        self.charged_bytes as f64 >= self.spec.limit as f64 * NEAR_SHARE
    }
}

/// Every key that can go is in the pool, and new ones join it as they are written.
#[derive(Debug, Clone, Copy)]
struct Rest {
    why: Stuck,
    until_ms: f64,
    soonest_end_ms: f64,
}

#[derive(Clone)]
pub(super) struct Quota {
    pub spec: BudgetSpec,
    pub role: Role,
    pub reserve: u64,
    pub chooser: Chooser,
    pub ledger: Ledger,
    pub stats: Stats,
    /// In the keys' sizes, as the ledger's figure is.
    pub level: f64,
    search: Search,
    density: Density,
    rest: Option<Rest>,
}

impl Quota {
    pub fn new(spec: BudgetSpec, tuning: Tuning, keep: KeepRecent, seed: u64) -> Self {
        let ranker = Ranker::new(spec.policy, seed);
        let judge = Judge { scope: spec.scope.clone(), ranker, min_idle_ms: spec.min_idle_ms };
        let (level, chooser) =
            (spec.limit as f64 * LEVEL_SHARE, Chooser::new(judge, tuning, keep, seed));
        let (ledger, stats, search, density) = Default::default();
        let mut quota = Self {
            spec,
            role: Role::Plain,
            reserve: 0,
            chooser,
            ledger,
            stats,
            level,
            search,
            density,
            rest: None,
        };
        quota.set_level(level);
        quota
    }

    /// Forgets its candidates. `None` keeps the spared share as it is.
    pub fn restart(&mut self, tuning: Tuning, keep: Option<KeepRecent>) {
        self.chooser.restart(tuning, keep);
        (self.search, self.density, self.rest) = Default::default();
    }

    pub fn set_objective(&mut self, objective: Objective) {
        let ranker = &mut self.chooser.judge.ranker;
        let before = ranker.objective();
        ranker.set_objective(objective);
        if ranker.objective() != before {
            self.restart(self.chooser.tuning, None);
        }
    }

    pub fn set_level(&mut self, level: f64) {
        (self.level, self.chooser.capacity, self.chooser.spared.limit) =
            (level, level, level / LEVEL_SHARE);
    }

    /// Sets a named budget's level, so that it leaves room for the overhead of keys like its present ones.
    pub fn charge(&mut self) {
        let (whole, charged) = (self.spec.limit as f64 * LEVEL_SHARE, self.ledger.charged_bytes());
        self.set_level(match self.role {
            Role::Rule(_) => f64::INFINITY,
            _ if self.ledger.bytes > 0.0 => whole * (self.ledger.bytes / charged),
            _ => whole,
        });
        self.chooser.capacity = self.level.max(whole);
    }

    /// The level, which a rule lacks. Changes are large or small beside this.
    pub fn scale(&self) -> f64 {
        self.level.min(self.spec.limit as f64)
    }

    /// The charged bytes over the limit.
    pub fn fullness(&self) -> f64 {
        self.ledger.charged_bytes() / self.spec.limit as f64
    }

    /// It has nothing to evict, or nothing that it can.
    pub fn is_settled(&self) -> bool {
        self.ledger.bytes <= self.level || self.is_resting()
    }

    #[inline]
    pub fn rule(&self) -> Option<&Rule> {
        if let Role::Rule(rule) = &self.role { Some(rule) } else { None }
    }

    pub fn rule_mut(&mut self) -> Option<&mut Rule> {
        if let Role::Rule(rule) = &mut self.role { Some(rule) } else { None }
    }

    /// Whether it is the budget of a prefix under the rule at this place.
    pub fn is_under(&self, at: usize) -> bool {
        matches!(self.role, Role::Prefix { rule, .. } if rule == at)
    }

    /// The size from which a write is looked at.
    #[inline]
    pub fn large_bytes(&self) -> u64 {
        match self.role {
            Role::Rule(_) => self.spec.limit / 200,
            _ => self.chooser.large_bytes(),
        }
    }

    pub fn status(&self) -> BudgetStatus<'_> {
        BudgetStatus {
            spec: &self.spec,
            bytes: self.ledger.bytes.round() as u64,
            keys: self.ledger.keys.round() as u64,
            counted: self.ledger.is_counted(),
            evicting: self.is_over(),
            stuck: self.rest.filter(|_| self.is_over()).map(|rest| rest.why),
            stats: &self.stats,
            ranker: &self.chooser.judge.ranker,
            reserve: self.reserve,
            charged_bytes: self.ledger.charged_bytes().round() as u64,
            each: self.rule().map(|rule| &rule.grouping),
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
    pub fn is_resting(&self) -> bool {
        self.rest.is_some()
    }

    /// Whether a key counts toward it, given that its name and space do.
    #[inline]
    pub fn counts(&self, sample: &Sample<'_>) -> bool {
        sample.expires() || !self.spec.scope.volatile
    }

    /// The share of the scope's candidates that must go.
    fn needed_share(&self) -> f64 {
        self.density.share_of_eligible(1.0 - self.level / self.ledger.bytes)
    }

    /// Whether it needs the scan to go on. If so, it sets the share of the samples that become
    /// victims: at least `least_share`, and with that the share of the scope that must go, so that one
    /// pass is enough.
    #[inline]
    pub fn wants_samples(&mut self, now_ms: f64, least_share: Option<f64>) -> bool {
        if !self.is_over() {
            self.chooser.relax();
            self.end_search();
            // Protected keys can hold a scope just under its level, where each write takes it
            // over again. So only room to spare ends a rest.
            if !self.is_near() {
                self.end_rest();
            }
            return false;
        }
        if let Some(least_share) = least_share {
            let wanted = (self.needed_share() * URGENCY_MARGIN).max(self.density.least_share());
            self.chooser.urgency = self.chooser.urgency.max(wanted).max(least_share).min(1.0);
        }
        self.rest.is_none_or(|rest| now_ms >= rest.until_ms)
    }

    #[inline]
    pub fn end_search(&mut self) {
        self.search = Search::default();
    }

    pub fn end_rest(&mut self) {
        if self.rest.take().is_some() {
            self.chooser.withhold_recent();
        }
    }

    /// A key that the scan had to pass over can go from `at_ms` on.
    pub fn expect_candidate(&mut self, at_ms: f64) {
        if let Some(rest) = &mut self.rest {
            rest.until_ms = rest.until_ms.min(at_ms.max(rest.soonest_end_ms));
        }
    }

    /// For the only budget.
    #[inline]
    pub fn offer_batch(
        &mut self,
        batch: &Batch,
        pass: u32,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        let screen = self
            .chooser
            .screen(host, history)
            .filter(|_| !self.search.is_long() && self.rest.is_none());
        for mut sample in batch.samples() {
            if !self.spec.scope.contains(sample.key, sample.expires()) {
                self.note_finding(Err(Spared::Unsuited));
            } else if let Some(standing) =
                screen.as_ref().and_then(|screen| self.chooser.offer_plain(screen, &sample, pass))
            {
                self.stats.sampled_keys += 1;
                self.search.note(Ok(standing));
                self.density.note(true);
            } else {
                self.offer_scanned(&mut sample, pass, host, history);
            }
        }
    }

    /// The caller has checked the sample against the scope.
    #[inline(never)]
    pub fn offer_scanned(
        &mut self,
        sample: &mut Sample<'_>,
        pass: u32,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        self.stats.sampled_keys += 1;
        let offered =
            self.chooser.offer_scanned(sample, (pass, self.search.is_long()), host, history);
        self.note_finding(offered);
    }

    #[inline]
    pub fn note_finding(&mut self, finding: Result<Standing, Spared>) {
        self.search.note(finding);
        self.density.note(finding.is_ok());
        // The scan has met a key that the pool lacked, so more may be out there.
        if finding.is_ok() && self.rest.is_some_and(|rest| rest.why != Stuck::NoCandidates) {
            self.rest = None;
        }
    }

    /// A key that has just been written. The caller has checked it against the scope.
    pub fn offer_written(
        &mut self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        let is_resting = self.is_resting();
        match self.chooser.offer_written(sample, is_resting, host, history) {
            // The pool cannot hold them all, so the scan must find the rest.
            Ok(()) if is_resting && self.chooser.pool.len() == self.chooser.pool.capacity() => {
                self.rest = None;
            }
            Ok(()) if is_resting => self.chooser.drain(1.0, Release::Pooled),
            Err(Spared::UnderMinIdle { until_ms }) => self.expect_candidate(until_ms),
            _ => {}
        }
    }

    /// The budget has evicted a key, and freed something.
    #[inline]
    pub fn note_progress(&mut self) {
        if self.search.met_ordinary || self.search.met_recent || self.search.is_second {
            self.rest = None;
        }
        self.end_search();
    }

    /// Call it after each batch. A search meets every key in `whole_search` visits.
    #[inline]
    pub fn end_batch(&mut self, visited: u64, cpu_us: u64, whole_search: u64, now_ms: f64) {
        self.density.end_batch(visited);
        if self.is_over() {
            // An empty batch counts too, so that the search of an empty cache ends.
            self.search.visited += visited.max(1);
            self.search.cpu_us += cpu_us;
            if self.search.has_covered(whole_search) {
                self.end_whole_search(now_ms);
            }
        }
    }

    #[cold]
    fn end_whole_search(&mut self, now_ms: f64) {
        let search = std::mem::take(&mut self.search);
        let met_any = search.met_ordinary || search.met_recent;
        let share = if met_any { self.needed_share().clamp(0.5, 1.0) } else { 1.0 };
        // If the last search's keys could not be deleted, they must not go on shielding the spared ones.
        let release = match search.met_ordinary && !search.is_second {
            true => Release::None,
            false if search.visited > MAX_REPEATED_SEARCH_VISITS => Release::Sampled,
            false => Release::Pooled,
        };
        self.chooser.drain(share, release);
        // Any eviction from this drain ends the rest that follows it.
        self.search.is_second = met_any;
        if met_any && !search.is_second {
            return;
        }
        let search_ms = search.cpu_us as f64 / 1000.0;
        self.rest = Some(Rest {
            why: search.obstacle(),
            until_ms: now_ms + (search_ms * REST_PER_SEARCH).max(MIN_REST_MS),
            soonest_end_ms: now_ms + search_ms * SHORT_REST_PER_SEARCH,
        });
        search.first_idle_enough_ms.into_iter().for_each(|ms| self.expect_candidate(ms));
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + self.rule().map_or(0, Rule::memory_bytes)
            + self.chooser.memory_bytes()
            + self.stats.victim_ages.memory_bytes()
    }
}
