//! Many budgets over one keyspace, fed by one scan.
//!
//! The scan runs only while a budget wants victims or its size is in doubt. Each key that it
//! meets is counted in, and offered to, every budget whose scope holds it.

mod duty;
mod ledger;
mod quota;

pub use quota::{BudgetSpec, BudgetStatus, Stuck};

use super::host::{Batch, Host, Sample, hash_name};
use super::{RateLimit, Stats, Tuning};
use crate::error::{Error, require};
use crate::policy::History;
use crate::scope::{Glob, GlobSet, Key};
use duty::Duty;
use ledger::Place;
use quota::Quota;

/// Shares of the CPU for counting alone, and their bursts in microseconds: when a scope may be
/// over its limit, and when it has merely changed.
const URGENT_DUTY: (f64, f64) = (0.3, 2e6);
const CALM_DUTY: (f64, f64) = (0.02, 50e3);
/// The same for sampling on a busy host, beyond which it turns thrifty.
const SAMPLING_DUTY: (f64, f64) = (0.03, 10e3);
/// Growth of unknown size is urgent when it could take a scope this far past its limit.
const URGENT_OVERSHOOT: f64 = 1.02;
/// Work that runs past the end of its slice takes no more samples for a victim than this.
const OVERTIME_SAMPLES: f64 = 4.0;

const TRIES_PER_CLOCK: u32 = 4;

/// The host's own measure of all its memory.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pressure {
    /// Rough; only its growth matters.
    pub used: u64,
    /// What counts toward the overall budget, and the level to hold that at.
    pub data: u64,
    pub level: u64,
}

/// Times on the clock of [`Host::elapsed_us`].
#[derive(Debug, Clone, Copy)]
pub struct Slice {
    pub ends_us: u64,
    /// Eviction, but not counting, may run on until then to keep up with writes.
    pub overtime_ends_us: u64,
    /// Requests are queueing for the host, so CPU spent here is throughput lost.
    pub busy: bool,
}

/// When to call [`Budgets::work`] again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wake {
    Soon,
    /// After a write, or a tenth of a second.
    Later,
}

pub struct Budgets {
    /// The named budgets, then the overall one if there is one.
    quotas: Vec<Quota>,
    named: usize,
    index: GlobSet,
    tuning: Tuning,
    seed: u64,
    rate: RateLimit,
    batch: Batch,
    lap: Lap,
    /// Turns go round, so that a deadline does not always cut off the same budgets.
    next_turn: usize,
    urgent: Duty,
    calm: Duty,
    sampling: Duty,
    least_used: u64,
}

#[derive(Default)]
struct Lap {
    number: u32,
    begun: bool,
    progress: f64,
    visited: u64,
    cpu_us: u64,
    least_used: u64,
}

impl Lap {
    fn anywhere(&self) -> Place {
        Place::Unknown { progress: self.progress }
    }
}

impl Budgets {
    pub const MAX_BUDGETS: usize = 1024;

    pub fn new(seed: u64) -> Self {
        Self {
            quotas: Vec::new(),
            named: 0,
            index: GlobSet::default(),
            tuning: Tuning::DEFAULT,
            seed,
            rate: RateLimit::new(0),
            batch: Batch::default(),
            lap: Lap::default(),
            next_turn: 0,
            urgent: Duty::new(URGENT_DUTY.0, URGENT_DUTY.1),
            calm: Duty::new(CALM_DUTY.0, CALM_DUTY.1),
            sampling: Duty::new(SAMPLING_DUTY.0, SAMPLING_DUTY.1),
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
        // Reversed, so that an unchanged list is found and removed at the end.
        old_named.reverse();
        for spec in named {
            let old = old_named.iter().rposition(|old| old.spec.name == spec.name);
            self.adopt(spec, old.map(|at| old_named.remove(at)), tuning);
        }
        if let Some(spec) = overall {
            self.adopt(spec, old_overall, tuning);
        }
        let patterns = named.iter().map(|spec| spec.scope.pattern.as_ref().unwrap_or(&everything));
        self.index = GlobSet::new(patterns.cloned());
        (self.named, self.tuning) = (named.len(), tuning);
        if rate_limit != self.rate.per_second() {
            self.rate = RateLimit::new(rate_limit);
        }
        Ok(())
    }

    fn adopt(&mut self, spec: &BudgetSpec, old: Option<Quota>, tuning: Tuning) {
        let mut quota = match old {
            Some(old) if old.spec == *spec => old,
            old => {
                let mut quota = Quota::new(spec.clone(), tuning, self.seed);
                match old {
                    Some(old) if old.spec.scope == spec.scope => {
                        (quota.reaper.stats, quota.ledger) = (old.reaper.stats, old.ledger);
                    }
                    old => {
                        quota.reaper.stats =
                            old.map_or_else(Stats::default, |old| old.reaper.stats);
                        self.lap.begun = false;
                    }
                }
                quota
            }
        };
        quota.reaper.retune(tuning);
        // What is protected may have changed as well.
        quota.forget_shortage();
        self.quotas.push(quota);
    }

    pub fn is_empty(&self) -> bool {
        self.quotas.is_empty()
    }

    pub fn named(&self) -> impl Iterator<Item = BudgetStatus<'_>> {
        self.quotas[..self.named].iter().map(Quota::status)
    }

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

    /// For when a space, or with `None` every space, has been emptied or replaced.
    pub fn invalidate(&mut self, space: Option<u32>) {
        for quota in &mut self.quotas {
            if space.zip(quota.spec.scope.space).is_none_or(|(changed, own)| changed == own) {
                quota.ledger = Default::default();
                quota.reaper.forget_candidates();
                quota.forget_shortage();
                self.lap.begun = false;
            }
        }
    }

    /// For when writes were missed: every size is counted again soon.
    pub fn doubt_all(&mut self) {
        for quota in &mut self.quotas[..self.named] {
            quota.ledger.doubt(quota.spec.limit as f64 + 1.0, quota.level);
        }
    }

    /// Calls `visit` with each named budget that holds the key's name and space.
    #[inline]
    fn for_named(
        index: &GlobSet,
        quotas: &mut [Quota],
        key: Key<'_>,
        mut visit: impl FnMut(&mut Quota),
    ) {
        for at in index.matching(key.name) {
            if quotas[at].spec.scope.space.is_none_or(|space| space == key.space) {
                visit(&mut quotas[at]);
            }
        }
    }

    /// A key has gone by other hands than these budgets'.
    pub fn note_removed(&mut self, key: Key<'_>) {
        Self::for_named(&self.index, &mut self.quotas, key, |quota| {
            let mean = quota.ledger.mean_bytes();
            quota.ledger.doubt(mean, quota.level);
            quota.ledger.adjust(-1.0, mean, self.lap.anywhere());
        });
    }

    /// A key has been created, or else changed.
    pub fn note_written(
        &mut self,
        key: Key<'_>,
        created: bool,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        let mut looked_up = None;
        let place = self.lap.anywhere();
        let mut visit = |quota: &mut Quota, counts: bool| {
            let candidate = quota.takes_any_key()
                || (created && quota.reaper.wants_new_keys() && quota.is_near());
            let measures =
                counts && (created || quota.ledger.unsure_growth <= quota.spec.limit as f64);
            if !candidate && !measures {
                return if counts {
                    quota.ledger.doubt(0.0, quota.level)
                };
            }
            let found = looked_up.get_or_insert_with(|| {
                let facts = host.lookup(key, None)?;
                Some(Sample { key, hash: hash_name(history, key.name), facts })
            });
            let sample =
                found.as_mut().filter(|sample| sample.expires() || !quota.spec.scope.volatile);
            let Some(sample) = sample else {
                if counts && !created {
                    quota.ledger.doubt(0.0, quota.level);
                } else if counts && found.is_none() {
                    // Already gone: this cancels the `note_removed` that follows.
                    quota.ledger.adjust(1.0, quota.ledger.mean_bytes(), place);
                }
                return;
            };
            if counts && created {
                quota.ledger.adjust(1.0, sample.bytes(host) as f64, place);
            } else if counts {
                quota.ledger.doubt(sample.bytes(host) as f64, quota.level);
            }
            if candidate {
                quota.offer_written(sample, host, history);
            }
        };
        Self::for_named(&self.index, &mut self.quotas, key, |quota| visit(quota, true));
        if let Some(overall) = self.quotas.get_mut(self.named) {
            visit(overall, false);
        }
    }

    /// Evicts and counts until nothing is left to do or the slice ends. `totals` sums up victims.
    pub fn work(
        &mut self,
        host: &mut impl Host,
        mut history: Option<&mut History>,
        totals: &mut Stats,
        pressure: Pressure,
        slice: Slice,
    ) -> Wake {
        self.take_reading(pressure);
        let mut now_us = host.elapsed_us();
        let thrifty = slice.busy && !self.sampling.allows(now_us);
        self.quotas.iter_mut().for_each(|quota| quota.reaper.thrifty = thrifty);
        loop {
            let overtime = now_us >= slice.ends_us;
            if let Some(wake) =
                self.reap(host, history.as_deref_mut(), totals, slice.overtime_ends_us)
            {
                return wake;
            }
            let least_urgency = if overtime { 1.0 / OVERTIME_SAMPLES } else { 0.0 };
            let now_ms = host.now_ms();
            let quotas = self.quotas.iter_mut();
            let hungry =
                quotas.fold(false, |any, quota| quota.wants_samples(now_ms, least_urgency) | any);
            let urgent =
                !hungry && self.count_is_urgent(pressure.used) && self.urgent.allows(now_us);
            if !(hungry || urgent || self.count_is_due() && self.calm.allows(now_us)) {
                return Wake::Later;
            }
            if now_us >= if hungry { slice.overtime_ends_us } else { slice.ends_us } {
                return Wake::Soon;
            }
            let started_us = host.elapsed_us();
            let wrapped = self.scan(host, history.as_deref(), totals);
            now_us = host.elapsed_us();
            let spent_us = now_us - started_us;
            self.lap.cpu_us += spent_us;
            match (hungry, urgent) {
                (true, _) if slice.busy => self.sampling.spend(spent_us),
                (true, _) => {}
                (_, true) => self.urgent.spend(spent_us),
                _ => self.calm.spend(spent_us),
            }
            if wrapped {
                self.end_lap(host, pressure.used);
            }
        }
    }

    fn take_reading(&mut self, pressure: Pressure) {
        self.least_used = self.least_used.min(pressure.used);
        self.lap.least_used = self.lap.least_used.min(pressure.used);
        if let Some(overall) = self.quotas.get_mut(self.named) {
            overall.ledger.counted = true;
            (overall.level, overall.ledger.bytes) = (pressure.level as f64, pressure.data as f64);
        }
    }

    fn count_is_due(&self) -> bool {
        self.quotas[..self.named].iter().any(|q| q.ledger.wants_count())
    }

    /// A scope cannot have grown by more than the host has, unless another has shrunk. That case
    /// is left to the calm count.
    fn count_is_urgent(&self, used: u64) -> bool {
        let host_growth = used.saturating_sub(self.least_used) as f64;
        self.quotas[..self.named].iter().any(|Quota { ledger, level, spec, .. }| {
            let at_most = ledger.bytes + ledger.unsure_growth.min(host_growth);
            !ledger.counted
                || (ledger.bytes > *level && !ledger.is_reliable())
                || (ledger.bytes <= *level && at_most > spec.limit as f64 * URGENT_OVERSHOOT)
        })
    }

    /// Evicts what the pools have ready. Returns `Some` when it had to stop early.
    fn reap(
        &mut self,
        host: &mut impl Host,
        mut history: Option<&mut History>,
        totals: &mut Stats,
        deadline_us: u64,
    ) -> Option<Wake> {
        let mut tries = 0;
        // The overall budget comes last: what the others free counts for it too.
        let turns = (0..self.named).map(|turn| (turn + self.next_turn) % self.named);
        for at in turns.chain(self.named..self.quotas.len()) {
            while self.quotas[at].is_over() && self.quotas[at].reaper.is_ready() {
                let throttled = !self.rate.allows(host.now_ms());
                tries += 1;
                if throttled || (tries % TRIES_PER_CLOCK == 0 && host.elapsed_us() >= deadline_us) {
                    self.next_turn = at + 1;
                    return Some(if throttled { Wake::Later } else { Wake::Soon });
                }
                let Some((candidate, victim)) =
                    self.quotas[at].reaper.reap(host, history.as_deref_mut())
                else {
                    totals.skipped_candidates += 1;
                    continue;
                };
                self.rate.spend();
                totals.note_victim(victim.bytes, victim.idle_ms);
                let place = match candidate.pass {
                    0 => self.lap.anywhere(),
                    pass if pass == self.lap.number => Place::Behind,
                    _ => Place::LikelyAhead,
                };
                let (key, bytes) = (candidate.key.as_key(), victim.bytes as f64);
                Self::for_named(&self.index, &mut self.quotas, key, |quota| {
                    if candidate.facts.expires_at_ms.is_some() || !quota.spec.scope.volatile {
                        quota.ledger.adjust(-1.0, bytes, place);
                    }
                });
                if let Some(overall) = self.quotas.get_mut(self.named) {
                    overall.ledger.bytes -= bytes;
                }
            }
        }
        None
    }

    /// Takes one batch, and returns whether it ended the lap.
    fn scan(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
        totals: &mut Stats,
    ) -> bool {
        if !self.lap.begun {
            self.begin_lap(host);
        }
        let (named, overall) = self.quotas.split_at_mut(self.named);
        let mut overall = overall.first_mut().filter(|overall| overall.is_near());
        let (index, takes_all) = (&self.index, overall.is_some());
        let wanted = |key: Key<'_>| takes_all || index.matches(key.name);
        let scanned = self.batch.refill(history, |batch| host.scan(&wanted, batch));
        totals.sampled_keys += self.batch.len() as u64;
        for mut sample in self.batch.samples() {
            Self::for_named(index, named, sample.key, |quota| {
                if sample.expires() || !quota.spec.scope.volatile {
                    quota.ledger.count(sample.bytes(host));
                    if quota.is_near() {
                        quota.offer_scanned(&mut sample, self.lap.number, host, history);
                    }
                }
            });
            if let Some(overall) = &mut overall {
                overall.offer_scanned(&mut sample, self.lap.number, host, history);
            }
        }
        self.lap.visited += scanned.visited;
        if self.named > 0 {
            self.lap.progress += scanned.visited as f64 / host.population().max(1) as f64;
        }
        scanned.wrapped
    }

    fn begin_lap(&mut self, host: &mut impl Host) {
        host.rewind();
        let number = self.lap.number.wrapping_add(1).max(1);
        self.lap = Lap { number, begun: true, least_used: u64::MAX, ..Lap::default() };
        self.quotas.iter_mut().for_each(Quota::begin_lap);
        self.quotas[..self.named].iter_mut().for_each(|quota| quota.ledger.begin_lap());
    }

    fn end_lap(&mut self, host: &impl Host, used: u64) {
        for quota in &mut self.quotas {
            quota.ledger.end_lap(quota.level, self.lap.progress, host.scan_is_uniform());
            quota.end_lap(self.lap.visited, self.lap.cpu_us as f64 / 1000.0, host.now_ms());
        }
        self.least_used = self.lap.least_used.min(used);
        (self.lap.begun, self.lap.progress) = (false, 0.0);
    }

    pub fn memory_bytes(&self) -> usize {
        let own =
            |q: &Quota| q.reaper.pool.memory_bytes() + q.reaper.stats.victim_ages.memory_bytes();
        self.quotas.iter().map(|quota| size_of::<Quota>() + own(quota)).sum()
    }
}
