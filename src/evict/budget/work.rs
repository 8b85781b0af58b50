//! One slice: evicting what the pools have ready, and scanning for more.

use super::each::{Role, Rule, Source};
use super::ledger::Place;
use super::quota::{LEVEL_SHARE, Quota};
use super::{Budgets, Pass};
use crate::evict::host::{Sample, has_expired};
use crate::evict::judge::{Spared, execute};
use crate::evict::victims::{NoVictim, Victim};
use crate::evict::{Host, Stats};
use crate::policy::{History, LastUse};
use crate::scope::Key;

/// Growth of unknown size is urgent when it could take a scope this far past its limit.
const URGENT_OVERSHOOT: f64 = 1.02;
/// Work that runs past the end of its slice takes no more samples for a victim than this.
const OVERTIME_SAMPLES: f64 = 4.0;

const TRIES_PER_CLOCK: u32 = 16;
/// A host that samples at random is taken to have shown every key after this many draws for each,
/// or this many in all.
const DRAWS_PER_KEY: u64 = 8;
const MAX_DRAWS: u64 = 16_384;

/// What differs between a server's budgets and a cache's only one.
pub(super) enum Caller<'a> {
    /// It scans in passes, and trades precision for speed when a budget is far over its level.
    Server { totals: &'a mut Stats, used: u64, slice: Slice, aim: Aim },
    /// It may sample at random, and waits until the work is done. Keys that had expired are counted here.
    Cache { expired: &'a mut (u64, u64) },
}

/// When a server's slice has done its work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aim {
    /// Every budget is counted and within its level.
    AllBudgets,
    /// The overall budget is within its level. A command is waiting, so other work is put off.
    #[cfg_attr(not(feature = "module"), expect(dead_code))]
    Room,
}

/// The host's own measure of all its memory.
#[derive(Debug, Clone, Copy, Default)]
pub struct Pressure {
    /// Rough; only its growth matters.
    pub used: u64,
    /// What counts toward the overall budget, and the level to hold that at.
    pub data: u64,
    /// See `data`.
    pub level: u64,
}

/// Times on the clock of [`Host::elapsed_us`].
#[derive(Debug, Clone, Copy)]
pub struct Slice {
    /// All other work stops then.
    pub ends_us: u64,
    /// Eviction, and counting a scope that may be over its limit, may run on until then.
    pub overtime_ends_us: u64,
    #[doc(hidden)]
    #[deprecated(note = "it has no effect; use `Slice::new`")]
    pub busy: bool,
}

impl Slice {
    /// A slice that ends at the first time, or if it must at the second.
    #[allow(deprecated)]
    pub fn new(ends_us: u64, overtime_ends_us: u64) -> Self {
        Self { ends_us, overtime_ends_us, busy: false }
    }
}

/// When to call [`Budgets::work`] again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wake {
    /// Work is left.
    Soon,
    /// After a write, or a tenth of a second.
    Later,
}

impl Budgets {
    /// Evicts and counts until nothing is left to do or the slice ends. `totals` sums up victims.
    pub fn work(
        &mut self,
        host: &mut impl Host,
        history: Option<&mut History>,
        totals: &mut Stats,
        pressure: Pressure,
        slice: Slice,
    ) -> Wake {
        self.work_toward(Aim::AllBudgets, host, history, totals, pressure, slice)
    }

    pub(crate) fn work_toward(
        &mut self,
        aim: Aim,
        host: &mut impl Host,
        history: Option<&mut History>,
        totals: &mut Stats,
        pressure: Pressure,
        slice: Slice,
    ) -> Wake {
        self.take_reading(pressure, host);
        self.run(host, history, &mut Caller::Server { totals, used: pressure.used, slice, aim })
    }

    /// Whether the caller wants only room, and has it.
    #[inline]
    fn has_made_room(&self, caller: &Caller<'_>) -> bool {
        matches!(caller, Caller::Server { aim: Aim::Room, .. })
            && self.quotas.get(self.named).is_none_or(|overall| !overall.is_over())
    }

    /// The one eviction loop.
    #[inline]
    pub(super) fn run(
        &mut self,
        host: &mut impl Host,
        mut history: Option<&mut History>,
        caller: &mut Caller<'_>,
    ) -> Wake {
        let (used, ends_us, overtime_ends_us) = match *caller {
            Caller::Server { used, slice, .. } => (used, slice.ends_us, slice.overtime_ends_us),
            Caller::Cache { .. } => (0, u64::MAX, u64::MAX),
        };
        loop {
            let mut name = std::mem::take(&mut self.victim_name);
            let stopped =
                self.reap(&mut name, host, history.as_deref_mut(), caller, overtime_ends_us);
            self.victim_name = name;
            if let Some(wake) = stopped {
                return wake;
            }
            let is_calm = self.named == 0 && !self.quotas.iter().any(Quota::is_over);
            let (now_us, now_ms) = (if is_calm { 0 } else { host.elapsed_us() }, host.now_ms());
            let least_share = matches!(caller, Caller::Server { .. })
                .then_some(if now_us >= ends_us { 1.0 / OVERTIME_SAMPLES } else { 0.0 });
            let mut evicting = false;
            let mut last_is_evicting = false;
            for quota in &mut self.quotas {
                last_is_evicting = quota.wants_samples(now_ms, least_share);
                evicting |= last_is_evicting;
            }
            // The overall budget is the last.
            if matches!(caller, Caller::Server { aim: Aim::Room, .. }) && !last_is_evicting {
                return Wake::Later;
            }
            let urgent = !evicting && self.count_is_urgent(used) && self.urgent.allows(now_us);
            if !(evicting || urgent || self.count_is_due(now_ms) && self.calm.allows(now_us)) {
                return Wake::Later;
            }
            if now_us >= if evicting || urgent { overtime_ends_us } else { ends_us } {
                return Wake::Soon;
            }
            let spent_us = self.scan(host, history.as_deref(), caller, (now_us, used));
            match (evicting, urgent) {
                (true, _) => {}
                (_, true) => self.urgent.spend(spent_us),
                _ => self.calm.spend(spent_us),
            }
        }
    }

    fn take_reading(&mut self, pressure: Pressure, host: &mut impl Host) {
        let now_ms = host.now_ms();
        let movement =
            pressure.used.abs_diff(std::mem::replace(&mut self.last_used, pressure.used));
        self.least_used = self.least_used.min(pressure.used);
        self.pass.iter_mut().for_each(|pass| pass.least_used = pass.least_used.min(pressure.used));
        let (named, overall) = self.quotas.split_at_mut(self.named);
        for quota in named {
            quota.charge();
            quota.ledger.note_host_movement(movement as f64, quota.scale(), now_ms);
            quota.chooser.queue.set_population(quota.ledger.keys);
        }
        for quota in overall {
            quota.ledger.set_measured(pressure.data as f64);
            quota.set_level(pressure.level as f64);
            if movement > 0 && quota.remembers_new_keys() {
                quota.chooser.queue.set_population(host.population() as f64);
            }
        }
    }

    fn count_is_due(&self, now_ms: f64) -> bool {
        self.quotas[..self.named].iter().any(|quota| quota.ledger.wants_count(now_ms))
    }

    /// A scope cannot have grown by more than the host has, unless another has shrunk. That case
    /// is left to the calm count.
    fn count_is_urgent(&self, used: u64) -> bool {
        let host_growth = used.saturating_sub(self.least_used) as f64;
        self.quotas[..self.named].iter().any(|quota @ Quota { ledger, level, spec, .. }| {
            let at_most = ledger.bytes + ledger.unmeasured_growth().min(host_growth);
            !ledger.is_counted()
                || (ledger.bytes > *level && !ledger.is_reliable())
                || (ledger.bytes <= *level && at_most > level / LEVEL_SHARE * URGENT_OVERSHOOT)
                || quota.rule().is_some_and(|rule| rule.needs_pass(spec.limit))
        })
    }

    /// Evicts what needs no more samples. Returns `Some` when it had to stop early.
    #[inline]
    fn reap(
        &mut self,
        name: &mut Vec<u8>,
        host: &mut impl Host,
        mut history: Option<&mut History>,
        caller: &mut Caller<'_>,
        deadline_us: u64,
    ) -> Option<Wake> {
        let (mut tries, named, first) = (0, self.named, self.next_turn);
        // The overall budget comes last: what the others free counts for it too.
        for at in (0..named).map(|turn| (turn + first) % named).chain(named..self.quotas.len()) {
            while self.quotas[at].is_over() && !self.has_made_room(caller) {
                let throttled = !self.rate.allows(host.now_ms());
                tries += 1;
                if throttled || (tries % TRIES_PER_CLOCK == 0 && host.elapsed_us() >= deadline_us) {
                    self.next_turn = at + 1;
                    return Some(if throttled { Wake::Later } else { Wake::Soon });
                }
                let evicted = match self.quotas[at].chooser.next(name, host, history.as_deref()) {
                    Ok(victim) => self.evict(at, victim, host, history.as_deref_mut(), caller),
                    Err(NoVictim::Skipped) => None,
                    Err(NoVictim::NeedsSamples) => break,
                };
                if evicted.is_none() {
                    self.quotas[at].stats.skipped_candidates += 1;
                    if let Caller::Server { totals, .. } = caller {
                        totals.skipped_candidates += 1;
                    }
                }
            }
        }
        None
    }

    /// Deletes one budget's victim, and takes it off the books of all that held it.
    #[inline(always)]
    fn evict(
        &mut self,
        at: usize,
        Victim { mut sample, trail, pass: met_in }: Victim<'_>,
        host: &mut impl Host,
        history: Option<&mut History>,
        caller: &mut Caller<'_>,
    ) -> Option<()> {
        let freed_before = host.freed_bytes();
        if self.reserving > 0 && self.keepers(&mut sample, host).iter().any(|&keeper| keeper != at)
        {
            return None;
        }
        let quota = &mut self.quotas[at];
        let bytes = if has_expired(&sample.facts, host) {
            let bytes = host.reclaim(sample.key, &sample.facts)?;
            quota.chooser.note_removed(sample.key, history.as_deref());
            if let Caller::Cache { expired } = caller {
                **expired = (expired.0 + 1, expired.1.saturating_add(bytes));
                self.rate.spend();
            }
            bytes
        } else {
            let last_use = || LastUse::of(sample.hash, &sample.facts, history.as_deref());
            let age = quota.stats.sample_age(last_use, host.now_ms());
            let bytes = execute(&mut sample, &trail, host, history)?;
            if let Some(place) = trail.recent_place {
                quota.chooser.spared.note_key_removed(sample.id(), place);
            }
            quota.stats.note_victim(bytes, age);
            if let Caller::Server { totals, .. } = caller {
                totals.note_victim(bytes, age);
            }
            if let Role::Prefix { rule, .. } = quota.role {
                self.quotas[rule].stats.note_victim(bytes, age);
            }
            self.rate.spend();
            bytes
        };
        let freed =
            host.freed_bytes().zip(freed_before).map_or(bytes, |(now, before)| now - before);
        // A host that frees nothing, for ever, must not keep a search from ending.
        if bytes > 0 {
            self.quotas[at].note_progress();
        }
        if let Some(overall) = self.quotas.get_mut(self.named) {
            overall.ledger.bytes -= freed as f64;
        }
        if self.named == 0 {
            return Some(());
        }
        let place = match (met_in, &self.pass) {
            (0, _) => self.anywhere(),
            (met_in, Some(pass)) if met_in == pass.number => Place::Behind,
            _ => Place::LikelyAhead,
        };
        for holder in self.holders(sample.key).into_iter().chain(self.named..self.quotas.len()) {
            let quota = &mut self.quotas[holder];
            if holder != at {
                quota.chooser.spared.note_key_removed(sample.id(), f64::MAX);
            }
            if holder < self.named && quota.counts(&sample) {
                quota.ledger.adjust(-1.0, bytes as f64, place);
                quota.charge();
            }
        }
        Some(())
    }

    /// Takes one batch of the scan, and returns the microseconds since `started_us`.
    fn scan(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
        caller: &mut Caller<'_>,
        (started_us, used): (u64, u64),
    ) -> u64 {
        let mut pass = self.pass.take().unwrap_or_else(|| self.begin_pass(host));
        let feeds_overall = self.quotas.get(self.named).is_some_and(Quota::is_near);
        let wanted = |key: Key<'_>| feeds_overall || self.index.matches(key.name);
        let mut batch = std::mem::take(&mut self.batch);
        let scanned = batch.refill(history, |batch| host.scan(&wanted, batch));
        if self.named == 0 {
            self.quotas[0].offer_batch(&batch, pass.number, host, history);
        }
        for mut sample in batch.samples().take(if self.named > 0 { usize::MAX } else { 0 }) {
            let keepers = self.keepers(&mut sample, host);
            let holders = self.holders(sample.key);
            let overall = self.overall_holding(sample.key).filter(|_| feeds_overall);
            for at in holders.iter().copied().chain(overall) {
                let is_reserved = keepers.iter().any(|&keeper| keeper != at);
                self.offer(at, &mut sample, is_reserved, pass.number, host, history);
            }
            // Last, since a new budget for the prefix moves the overall one.
            for at in holders {
                if self.quotas[at].rule().is_some() && self.quotas[at].counts(&sample) {
                    let bytes = sample.bytes(host) + host.overhead(&sample.facts);
                    self.note_prefix_bytes(at, sample.key, (bytes, Source::Scan), host.now_ms());
                }
            }
        }
        let (population, visited) = (host.population(), scanned.visited.max(batch.len() as u64));
        let whole_search = match caller {
            Caller::Server { totals, .. } => {
                totals.sampled_keys += batch.len() as u64;
                // A pass can meet a key twice while a table is resized.
                population + population / 4
            }
            Caller::Cache { .. } => population.saturating_mul(DRAWS_PER_KEY).min(MAX_DRAWS),
        };
        let (spent_us, is_fair) = (host.elapsed_us() - started_us, host.scan_is_uniform());
        for quota in self.quotas.iter_mut().filter(|quota| quota.is_near()) {
            quota.chooser.spared.end_batch(visited, population, is_fair);
            quota.end_batch(visited, spent_us, whole_search, host.now_ms());
        }
        pass.progress += visited as f64 / population.max(1) as f64;
        (self.batch, self.pass) = (batch, Some(pass));
        if scanned.wrapped {
            self.end_pass(host, used);
        }
        spent_us
    }

    /// Counts a scanned key in a budget whose pattern it matches, and shows it to the chooser.
    #[inline]
    fn offer(
        &mut self,
        at: usize,
        sample: &mut Sample<'_>,
        is_reserved: bool,
        pass: u32,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        let quota = &mut self.quotas[at];
        if at < self.named && quota.counts(sample) {
            quota.ledger.count(sample.bytes(host), host.overhead(&sample.facts));
        }
        match quota.is_near() && quota.counts(sample) {
            true if is_reserved => quota.note_finding(Err(Spared::Reserved)),
            true => quota.offer_scanned(sample, pass, host, history),
            false if at == self.named => quota.note_finding(Err(Spared::Unsuited)),
            false => {}
        }
    }

    fn begin_pass(&mut self, host: &mut impl Host) -> Pass {
        // Only a count needs a whole pass.
        if self.named > 0 {
            host.rewind();
        }
        self.passes_begun = self.passes_begun.wrapping_add(1).max(1);
        for quota in &mut self.quotas[..self.named] {
            quota.ledger.begin_count(host.now_ms());
            if let Quota { role: Role::Rule(rule), ledger, spec, .. } = quota {
                let keys = if ledger.is_counted() { ledger.keys as u64 } else { host.population() };
                rule.begin_pass(ledger.charged_bytes() as u64, keys, spec.limit);
            }
        }
        Pass { number: self.passes_begun, least_used: u64::MAX, ..Pass::default() }
    }

    fn end_pass(&mut self, host: &impl Host, used: u64) {
        let Some(pass) = self.pass.take() else { return };
        for quota in &mut self.quotas {
            quota.ledger.end_count(quota.level, pass.progress, host.scan_is_uniform());
            quota.rule_mut().into_iter().for_each(Rule::end_pass);
        }
        self.quotas[..self.named].iter_mut().for_each(Quota::charge);
        self.review_prefixes(host.now_ms());
        self.least_used = pass.least_used.min(used);
    }
}
