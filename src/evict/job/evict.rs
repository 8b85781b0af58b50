//! One eviction, in rounds. A round surveys the scope, filling a pool and a sketch together.
//! If the pool then covers the goal its keys go; otherwise the sketch gives a line to sweep by.

use std::cmp::Ordering;

use super::request::{EvictReport, EvictRequest, Goal, Method};
use super::survey::{Line, Survey};
use super::walk::Walk;
use crate::evict::host::{Host, Sample, Stop};
use crate::evict::judge::{Candidate, Judge, Trail, confirm, execute, nominate};
use crate::evict::{Pool, RateLimit, Stats};
use crate::policy::{Assessment, History, Policy, Ranker, Usage};
use crate::sketch::SizeEstimator;

const POOL_SIZE: usize = 1024;
/// By default a survey examines this many keys for each victim, within the range below...
const SAMPLES_PER_VICTIM: f64 = 1000.0;
const SURVEY_KEYS: (f64, f64) = (131_072.0, 1_048_576.0);
/// ...or stops once it has met this many victims, which places the line within about 1%.
const SURVEY_VICTIMS: f64 = 30_000.0;
/// For a large goal under the pool method. 96% of the victims are then the right ones.
const POOL_SAMPLES_PER_VICTIM: f64 = 50.0;
const HURRIED_SAMPLES_PER_VICTIM: f64 = 16.0;
/// A job with one step measures a larger population than this by a sample.
const HURRIED_PASS_KEYS: u64 = 4096;
/// `Goal::Idle` goes by the idle time that the host would report, which a stepped clock can
/// overstate. A key must also be certain to have been idle for this share of it.
const CERTAIN_IDLE_SHARE: f64 = 0.9;
const MAX_FRUITLESS_ROUNDS: u32 = 4;

#[derive(Debug, Clone, Copy)]
enum Phase {
    NewRound,
    Survey,
    Reap {
        quota: u64,
    },
    /// `next` is the place in the batch; `stale` says that the host has run since it was filled.
    Sweep {
        line: Line,
        next: usize,
        stale: bool,
    },
}

/// Frees a set amount from a scope. A key used after the job began is never its victim.
pub struct EvictJob {
    request: EvictRequest,
    judge: Judge,
    rate: RateLimit,
    phase: Phase,
    walk: Walk,
    survey: Survey,
    pool: Pool<Candidate>,
    /// What is left of the goal; `None` until a target's scope has been measured.
    remaining: Option<u64>,
    scope_size: SizeEstimator,
    scope_has_keys: bool,
    started_ms: Option<f64>,
    /// Surveys give up at this time, so that a job with one step leaves some of it for deleting.
    hurry_at_us: u64,
    fruitless_rounds: u32,
    report: EvictReport,
}

impl EvictJob {
    /// Nothing happens until the first step.
    pub fn new(mut request: EvictRequest) -> Self {
        // Like a target, a fraction is known in bytes only once the scope has been measured.
        if request.fraction.is_some() {
            request.goal = Goal::Target(0);
        }
        let (remaining, idle_ms) = match request.goal {
            Goal::Bytes(amount) | Goal::Keys(amount) => (Some(amount), 0),
            Goal::Target(_) => (None, 0),
            Goal::Idle(ms) => (Some(u64::MAX), (ms as f64 * CERTAIN_IDLE_SHARE).ceil() as u64),
        };
        let mut ranker = Ranker::new(request.policy, request.seed);
        ranker.set_objective(request.objective);
        Self {
            judge: Judge {
                scope: request.scope.clone(),
                ranker,
                min_idle_ms: request.min_idle_ms.max(idle_ms),
            },
            rate: RateLimit::new(if request.dry_run { 0 } else { request.rate_limit }),
            phase: Phase::NewRound,
            walk: Walk::default(),
            survey: Survey::new(request.policy),
            pool: Pool::clamped(POOL_SIZE),
            remaining,
            scope_size: SizeEstimator::default(),
            scope_has_keys: false,
            started_ms: None,
            hurry_at_us: u64::MAX,
            fruitless_rounds: 0,
            report: EvictReport::default(),
            request,
        }
    }

    /// What was asked for.
    pub fn request(&self) -> &EvictRequest {
        &self.request
    }

    /// What has gone so far.
    pub fn report(&self) -> &EvictReport {
        &self.report
    }

    /// The keys examined so far.
    pub fn scanned(&self) -> u64 {
        self.walk.scanned
    }

    /// Whether the last step ended at the rate limit.
    pub fn is_throttled(&self) -> bool {
        self.rate.is_spent()
    }

    /// For when the keyspace has been replaced.
    pub fn restart(&mut self) {
        self.phase = Phase::NewRound;
        self.pool.clear();
        if self.request.dry_run {
            *self = Self::new(self.request.clone());
        } else if matches!(self.request.goal, Goal::Target(_)) {
            self.remaining = None;
        }
    }

    /// As `step`, for a job that gets no second one: it gives up precision to get something done.
    pub fn only_step(
        &mut self,
        host: &mut impl Host,
        history: Option<&mut History>,
        stats: &mut Stats,
        deadline_us: u64,
    ) -> Stop {
        self.hurry_at_us = host.elapsed_us().midpoint(deadline_us);
        self.step(host, history, stats, deadline_us)
    }

    /// Works until the deadline. After `Stop::Time` it can be called again.
    pub fn step(
        &mut self,
        host: &mut impl Host,
        mut history: Option<&mut History>,
        stats: &mut Stats,
        deadline_us: u64,
    ) -> Stop {
        self.started_ms.get_or_insert(host.now_ms());
        if let Phase::Sweep { stale, .. } = &mut self.phase {
            *stale = true;
        }
        loop {
            if self.remaining == Some(0) {
                return Stop::Reached;
            }
            let history = history.as_deref_mut();
            let stop = match self.phase {
                Phase::NewRound => self.begin_round(host),
                Phase::Survey => self.survey_batch(host, history.as_deref(), stats),
                _ if !self.rate.allows(host.now_ms()) => Some(Stop::Time),
                Phase::Reap { quota } => self.reap_one(quota, host, history, stats),
                Phase::Sweep { line, next, stale } => {
                    self.sweep(line, next, stale, host, history, stats)
                }
            };
            match stop {
                Some(stop) => return stop,
                None if self.remaining != Some(0) && host.elapsed_us() >= deadline_us => {
                    return Stop::Time;
                }
                None => {}
            }
        }
    }

    fn begin_round(&mut self, host: &mut impl Host) -> Option<Stop> {
        self.fruitless_rounds += 1;
        if self.fruitless_rounds > MAX_FRUITLESS_ROUNDS {
            return Some(Stop::Exhausted);
        }
        let unranked =
            self.request.policy == Policy::First || matches!(self.request.goal, Goal::Idle(_));
        if unranked && self.remaining.is_some() {
            self.begin_sweep(Line::ALL, host);
        } else {
            let unhurried = self.hurry_at_us == u64::MAX;
            let exact = match self.remaining {
                None => unhurried || host.population() <= HURRIED_PASS_KEYS,
                Some(_) => unhurried && self.request.dry_run,
            };
            self.begin_survey(exact || self.fruitless_rounds > 1, host);
        }
        None
    }

    fn begin_survey(&mut self, whole: bool, host: &mut impl Host) {
        self.walk.begin(host, whole);
        self.survey = Survey::new(self.request.policy);
        self.scope_size = SizeEstimator::default();
        self.phase = Phase::Survey;
    }

    fn begin_sweep(&mut self, line: Line, host: &mut impl Host) {
        self.pool.clear();
        self.walk.begin(host, true);
        self.phase = Phase::Sweep { line, next: 0, stale: false };
    }

    fn weigh(&self, sample: &mut Sample<'_>, host: &mut impl Host) -> u64 {
        if matches!(self.request.goal, Goal::Keys(_)) { 1 } else { sample.bytes(host) }
    }

    /// The judge's verdict, and the job's own conditions.
    #[inline]
    fn assess(
        &self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&History>,
    ) -> Option<(Assessment, f64)> {
        let started_ms = self.started_ms?;
        let usage = Usage::of(sample.hash, &sample.facts, history);
        let used = usage.last_use();
        let idle_ms = used.map_or(0, |used| used.idle_ms(started_ms));
        if used.is_some_and(|used| used.at_ms > started_ms + 1.0)
            || matches!(self.request.goal, Goal::Idle(ms) if idle_ms < ms)
        {
            return None;
        }
        let found = self.judge.assess(sample, host, &usage).ok()?;
        Some((found, self.judge.ranker.staleness(found.rank, started_ms).max(0.0)))
    }

    fn survey_batch(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
        stats: &mut Stats,
    ) -> Option<Stop> {
        self.walk.advance(host, &self.judge.scope, history);
        for mut sample in self.walk.batch.samples() {
            if !self.judge.scope.contains(sample.key, sample.expires()) {
                continue;
            }
            self.scope_has_keys = true;
            stats.sampled_keys += u64::from(!self.request.dry_run);
            let is_measured = self.request.fraction.is_none() || !sample.facts.protected;
            if self.remaining.is_none() && is_measured {
                self.scope_size.add_sample(sample.bytes(host));
            }
            let Some((found, staleness)) = self.assess(&mut sample, host, history) else {
                continue;
            };
            // Only early on: 2Q's queues must keep their order from the survey to the sweep.
            if self.survey.keys < POOL_SIZE as u64 {
                self.judge.ranker.observe(sample.hash, sample.facts.bytes.unwrap_or(0), history);
            }
            let weight = self.weigh(&mut sample, host);
            self.survey.add(found.rank.tier, staleness, weight);
            if self.request.method != Method::Cutoff || self.hurry_at_us != u64::MAX {
                nominate(&mut self.pool, &sample, (found.rank, Some(found.mark)), 0);
            }
        }
        self.review_survey(host)
    }

    /// Decides whether the survey has seen enough, and what follows it.
    fn review_survey(&mut self, host: &mut impl Host) -> Option<Stop> {
        let hurried = !self.walk.complete && host.elapsed_us() >= self.hurry_at_us;
        if (self.walk.whole || self.remaining.is_none()) && !self.walk.complete && !hurried {
            return None;
        }
        if let (Goal::Target(target), None) = (self.request.goal, self.remaining) {
            let scope_bytes = self.measured_scope_bytes(host);
            let excess = self.excess(scope_bytes, target);
            if excess == 0 && (hurried || !self.scope_has_keys) {
                return Some(if hurried { Stop::Time } else { Stop::Exhausted });
            }
            self.remaining = Some(excess);
        }
        let goal = self.remaining? as f64;
        if self.walk.complete && self.survey.keys == 0 && goal > 0.0 {
            return Some(Stop::Exhausted);
        }
        let (wanted_keys, mut quota) = self.survey_plan(goal);
        if hurried {
            quota = (self.survey.keys as f64 / HURRIED_SAMPLES_PER_VICTIM).ceil() as u64;
        } else if self.walk.complete {
            quota = u64::MAX;
        } else if (self.survey.keys as f64) < wanted_keys {
            // Twice, because a pass is exact and a sample of nearly everything is not.
            if self.walk.would_cover(self.survey.keys, 2.0 * wanted_keys) {
                self.begin_survey(true, host);
            }
            return None;
        }
        if hurried || self.pool_suffices(goal) {
            self.phase = Phase::Reap { quota };
        } else {
            self.begin_sweep(self.survey.line(goal, self.walk.coverage()), host);
        }
        None
    }

    /// A job that is restarted takes its fraction only once.
    fn excess(&self, scope_bytes: u64, target: u64) -> u64 {
        let Some(fraction) = self.request.fraction else {
            return scope_bytes.saturating_sub(target);
        };
        let at_start = scope_bytes.saturating_add(self.report.bytes);
        ((at_start as f64 * fraction) as u64).saturating_sub(self.report.bytes)
    }

    /// After a sample, the least that the scope is likely to hold. Part of a pass is no sample, and
    /// proves only what it met.
    fn measured_scope_bytes(&mut self, host: &impl Host) -> u64 {
        let fair = !self.walk.whole && host.scan_is_uniform();
        self.scope_size.skip(self.walk.visited.saturating_sub(self.scope_size.drawn() as u64));
        self.scope_size.estimate_from(if fair { self.walk.population } else { 0 }, fair).low as u64
    }

    /// How many keys the survey should examine, and how many may then go from the pool.
    fn survey_plan(&self, goal: f64) -> (f64, u64) {
        let victims = self.survey.keys_in(goal);
        let asked = self.request.samples.map(|samples| samples as f64 * victims);
        let keys =
            asked.unwrap_or((victims * SAMPLES_PER_VICTIM).clamp(SURVEY_KEYS.0, SURVEY_KEYS.1));
        if self.request.method == Method::Pool {
            let keys = asked.unwrap_or(keys.max(victims * POOL_SAMPLES_PER_VICTIM));
            let quota = victims.ceil().min((POOL_SIZE / 2) as f64);
            return (keys * (quota / victims).min(1.0), quota as u64);
        }
        let met = self.survey.effective_keys_in(goal * self.walk.coverage());
        let enough = (self.survey.keys as f64 * SURVEY_VICTIMS / met).max(SURVEY_VICTIMS);
        (if asked.is_some() { keys } else { keys.min(enough) }, u64::MAX)
    }

    fn pool_suffices(&self, goal: f64) -> bool {
        let weights = self.pool.iter().map(|(_, candidate)| match self.request.goal {
            Goal::Keys(_) => 1.0,
            _ => candidate.facts.bytes.unwrap_or(0) as f64,
        });
        match self.request.method {
            Method::Cutoff => false,
            // A dry run has one round, since a second would count the same keys again.
            Method::Pool if !self.request.dry_run => true,
            _ => weights.sum::<f64>() >= goal,
        }
    }

    fn reap_one(
        &mut self,
        quota: u64,
        host: &mut impl Host,
        history: Option<&mut History>,
        stats: &mut Stats,
    ) -> Option<Stop> {
        let Some(next) = (quota > 0).then(|| self.pool.pop()).flatten() else {
            let hurried = host.elapsed_us() >= self.hurry_at_us;
            return self.end_round(hurried.then_some(Stop::Time));
        };
        let (known, sampled_ms) = (history.as_deref(), next.1.facts.used_at_ms);
        let started_ms = self.started_ms?;
        let confirmed = confirm(next, &mut self.pool, host, known, |sample, host| {
            // Two readings of a stepped clock can differ by a step with no use between them.
            let step_ms = f64::from(sample.facts.clock_step_ms);
            if let Some((now, then)) = sample.facts.used_at_ms.zip(sampled_ms)
                && (now - then).abs() <= step_ms
                && now + 2.0 * step_ms < started_ms
            {
                sample.facts.used_at_ms = sampled_ms;
            }
            self.judge.assess(sample, host, &Usage::of(sample.hash, &sample.facts, known)).ok()
        });
        match confirmed {
            Some(candidate) => {
                self.take(&mut candidate.sample(), host, history, stats);
                self.phase = Phase::Reap { quota: quota - 1 };
            }
            None => stats.skipped_candidates += 1,
        }
        None
    }

    /// Goes through the batch up to the next victim, or fetches another batch.
    fn sweep(
        &mut self,
        mut line: Line,
        mut next: usize,
        stale: bool,
        host: &mut impl Host,
        history: Option<&mut History>,
        stats: &mut Stats,
    ) -> Option<Stop> {
        if next == self.walk.batch.len() {
            if self.walk.complete {
                let idle = matches!(self.request.goal, Goal::Idle(_));
                let ending =
                    if idle && self.scope_has_keys { Stop::Reached } else { Stop::Exhausted };
                let took_all = line.threshold.high < 0.0;
                return self.end_round(took_all.then_some(ending));
            }
            if let (Policy::Lru, Some(started_ms)) = (self.request.policy, self.started_ms) {
                host.expect_victims_before(started_ms + 1.0 - line.threshold.low);
            }
            self.walk.advance(host, &self.judge.scope, history.as_deref());
            stats.sampled_keys +=
                if self.request.dry_run { 0 } else { self.walk.batch.len() as u64 };
            self.phase = Phase::Sweep { line, next: 0, stale: false };
            return None;
        }
        let batch = std::mem::take(&mut self.walk.batch);
        for mut sample in batch.samples_from(next) {
            next += 1;
            if stale {
                let Some(facts) = host.lookup(sample.key, Some(&sample.facts)) else { continue };
                sample.facts = facts;
            }
            if !self.judge.scope.contains(sample.key, sample.expires()) {
                continue;
            }
            self.scope_has_keys = true;
            let Some((found, staleness)) = self.assess(&mut sample, host, history.as_deref())
            else {
                continue;
            };
            let goes = match found.rank.tier.cmp(&line.tier) {
                Ordering::Equal => {
                    line.threshold.takes_with(staleness, || self.weigh(&mut sample, host))
                }
                order => order.is_lt(),
            };
            if goes {
                self.take(&mut sample, host, history, stats);
                break;
            }
        }
        self.walk.batch = batch;
        self.phase = Phase::Sweep { line, next, stale };
        None
    }

    /// A dry run can fall a little short when keys change under it. A real one would go on.
    fn end_round(&mut self, ending: Option<Stop>) -> Option<Stop> {
        self.phase = Phase::NewRound;
        ending.or(self.request.dry_run.then_some(Stop::Reached))
    }

    fn take(
        &mut self,
        sample: &mut Sample<'_>,
        host: &mut impl Host,
        history: Option<&mut History>,
        stats: &mut Stats,
    ) {
        let bytes = if self.request.dry_run {
            sample.bytes(host)
        } else {
            let usage = Usage::of(sample.hash, &sample.facts, history.as_deref());
            let (trail, age) =
                (Trail::of(&usage, false), stats.sample_age(|| usage.last_use(), host.now_ms()));
            let Some(bytes) = execute(sample, &trail, host, history) else { return };
            self.rate.spend();
            stats.note_victim(bytes, age);
            bytes
        };
        let weight = if matches!(self.request.goal, Goal::Keys(_)) { 1 } else { bytes };
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(weight));
        if weight > 0 {
            self.fruitless_rounds = 0;
        }
        self.report.keys += 1;
        self.report.bytes = self.report.bytes.saturating_add(bytes);
        if self.report.victims.len() < self.request.listed_victims {
            self.report.victims.push(sample.key.into());
        }
    }
}
