//! One slice: evicting what the pools have ready, and scanning for more.

use super::ledger::Place;
use super::quota::Quota;
use super::{Budgets, Lap};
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
}
