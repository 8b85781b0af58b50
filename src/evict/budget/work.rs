//! One slice: evicting what the pools have ready, and scanning for more.

use super::ledger::Place;
use super::quota::Quota;
use super::{Budgets, Pass};
use crate::evict::judge::Spared;
use crate::evict::reaper::Reaped;
use crate::evict::recent::{Gone, Sampling};
use crate::evict::{Host, Stats};
use crate::policy::History;
use crate::scope::Key;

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
    /// Has no effect: a search is as short on an idle host as on a busy one.
    pub busy: bool,
}

/// When to call [`Budgets::work`] again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wake {
    Soon,
    /// After a write, or a tenth of a second.
    Later,
}

impl Budgets {
    /// Evicts and counts until nothing is left to do or the slice ends. `totals` sums up victims.
    pub fn work(
        &mut self,
        host: &mut impl Host,
        mut history: Option<&mut History>,
        totals: &mut Stats,
        pressure: Pressure,
        slice: Slice,
    ) -> Wake {
        self.take_reading(pressure, host);
        let mut now_us = host.elapsed_us();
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
            let evicting =
                quotas.fold(false, |any, quota| quota.wants_samples(now_ms, least_urgency) | any);
            let urgent =
                !evicting && self.count_is_urgent(pressure.used) && self.urgent.allows(now_us);
            if !(evicting || urgent || self.count_is_due(now_ms) && self.calm.allows(now_us)) {
                return Wake::Later;
            }
            if now_us >= if evicting { slice.overtime_ends_us } else { slice.ends_us } {
                return Wake::Soon;
            }
            let started_us = host.elapsed_us();
            let wrapped = self.scan(host, history.as_deref(), totals);
            now_us = host.elapsed_us();
            let spent_us = now_us - started_us;
            self.pass.iter_mut().for_each(|pass| pass.cpu_us += spent_us);
            match (evicting, urgent) {
                (true, _) => {}
                (_, true) => self.urgent.spend(spent_us),
                _ => self.calm.spend(spent_us),
            }
            if wrapped {
                self.end_pass(host, pressure.used);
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
            quota.ledger.note_host_movement(movement as f64, quota.level, now_ms);
            quota.reaper.young.set_population(quota.ledger.keys);
        }
        for quota in overall {
            quota.ledger.set_measured(pressure.data as f64);
            quota.set_level(pressure.level as f64);
            if movement > 0 && quota.remembers_new_keys() {
                quota.reaper.young.set_population(host.population() as f64);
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
        self.quotas[..self.named].iter().any(|Quota { ledger, level, spec, .. }| {
            let at_most = ledger.bytes + ledger.unmeasured_growth().min(host_growth);
            !ledger.is_counted()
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
        let (mut tries, named, first) = (0, self.named, self.next_turn);
        // The overall budget comes last: what the others free counts for it too.
        for at in (0..named).map(|turn| (turn + first) % named).chain(named..self.quotas.len()) {
            while self.quotas[at].is_over()
                && self.quotas[at].reaper.has_victim(host, history.as_deref())
            {
                let throttled = !self.rate.allows(host.now_ms());
                tries += 1;
                if throttled || (tries % TRIES_PER_CLOCK == 0 && host.elapsed_us() >= deadline_us) {
                    self.next_turn = at + 1;
                    return Some(if throttled { Wake::Later } else { Wake::Soon });
                }
                if self.reap_one(at, host, history.as_deref_mut(), totals).is_none() {
                    self.quotas[at].reaper.stats.skipped_candidates += 1;
                    totals.skipped_candidates += 1;
                }
            }
        }
        None
    }

    /// Tries one budget's next candidate, and takes it off the books of all that held it.
    fn reap_one(
        &mut self,
        at: usize,
        host: &mut impl Host,
        history: Option<&mut History>,
        totals: &mut Stats,
    ) -> Option<()> {
        let freed_before = host.freed_bytes();
        let next = self.quotas[at].reaper.next_victim(host, history.as_deref())?;
        let mut sample = next.candidate.sample();
        if self.keepers(&mut sample, host).iter().any(|&keeper| keeper != at) {
            return None;
        }
        let bytes = match self.quotas[at].reaper.evict(&next, host, history)? {
            Reaped::Evicted(victim) => {
                self.rate.spend();
                totals.note_victim(victim.bytes, victim.idle_ms);
                victim.bytes
            }
            Reaped::Expired { bytes } => bytes,
        };
        let place = match (next.candidate.pass, &self.pass) {
            (0, _) => self.anywhere(),
            (met_in, Some(pass)) if met_in == pass.number => Place::Behind,
            _ => Place::LikelyAhead,
        };
        let freed =
            host.freed_bytes().zip(freed_before).map_or(bytes, |(now, before)| now - before);
        for holder in self.holders(sample.key).into_iter().chain(self.named..self.quotas.len()) {
            let quota = &mut self.quotas[holder];
            if holder != at {
                quota.reaper.note_removed(Gone::Key { id: sample.id() });
            }
            if holder == self.named {
                quota.ledger.bytes -= freed as f64;
            } else if quota.counts(&sample) {
                quota.ledger.adjust(-1.0, bytes as f64, place);
            }
        }
        Some(())
    }

    /// Takes one batch, and returns whether it ended the pass.
    fn scan(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
        totals: &mut Stats,
    ) -> bool {
        let mut pass = self.pass.take().unwrap_or_else(|| self.begin_pass(host));
        let overall = (self.named..self.quotas.len()).find(|&at| self.quotas[at].is_near());
        let wanted = |key: Key<'_>| overall.is_some() || self.index.matches(key.name);
        let mut batch = std::mem::take(&mut self.batch);
        let scanned = batch.refill(history, |batch| host.scan(&wanted, batch));
        totals.sampled_keys += batch.len() as u64;
        for mut sample in batch.samples() {
            let keepers = self.keepers(&mut sample, host);
            for at in self.holders(sample.key).into_iter().chain(overall) {
                let quota = &mut self.quotas[at];
                if at < self.named && quota.counts(&sample) {
                    quota.ledger.count(sample.bytes(host));
                }
                match quota.is_near() && quota.counts(&sample) {
                    true if keepers.iter().any(|&keeper| keeper != at) => {
                        quota.note_finding(Err(Spared::Reserved));
                    }
                    true => quota.offer_scanned(&mut sample, pass.number, host, history),
                    false if at == self.named => quota.note_finding(Err(Spared::Unsuited)),
                    false => {}
                }
            }
        }
        let (population, sampling) = (host.population(), Sampling::of_passes(host));
        for quota in self.quotas.iter_mut().filter(|quota| quota.is_near()) {
            quota.reaper.end_batch(scanned.visited, population, sampling);
        }
        pass.visited += scanned.visited;
        pass.progress += scanned.visited as f64 / population.max(1) as f64;
        (self.batch, self.pass) = (batch, Some(pass));
        scanned.wrapped
    }

    fn begin_pass(&mut self, host: &mut impl Host) -> Pass {
        host.rewind();
        self.passes_begun = self.passes_begun.wrapping_add(1).max(1);
        self.quotas.iter_mut().for_each(Quota::begin_pass);
        self.quotas[..self.named]
            .iter_mut()
            .for_each(|quota| quota.ledger.begin_count(host.now_ms()));
        Pass { number: self.passes_begun, least_used: u64::MAX, ..Pass::default() }
    }

    fn end_pass(&mut self, host: &impl Host, used: u64) {
        let Some(pass) = self.pass.take() else { return };
        for quota in &mut self.quotas {
            quota.ledger.end_count(quota.level, pass.progress, host.scan_is_uniform());
            quota.end_pass(pass.visited, pass.cpu_us as f64 / 1000.0, host.now_ms());
        }
        self.least_used = pass.least_used.min(used);
    }
}
