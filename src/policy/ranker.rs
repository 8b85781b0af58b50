use std::cmp::Ordering;

use rand::prelude::*;

use super::adaptive::{Size, TICKS_PER_FULL, typical_past};
use super::history::{History, Record};
use super::{Facts, Objective, Policy, Usage};
use crate::sketch::Morris;

/// The share of the bytes that 2Q leaves to keys used only once.
const PROBATION_SHARE: f64 = 0.25;
/// That share is a moving average over about this many samples.
const PROBATION_WINDOW: f64 = 512.0;
/// The size of new keys is a moving average over about this many.
const NEW_KEYS_WINDOW: f64 = 256.0;

/// A key's place in the order of eviction: the lowest goes first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rank {
    /// The counter under `lfu`, the queue under `2q`, otherwise 0.
    pub tier: u8,
    /// A time, or under `adaptive` a hit density. It does not move merely because time passes.
    pub value: f64,
}

impl Rank {
    /// `Less` if this one goes first.
    #[inline]
    pub fn order(&self, other: &Self) -> Ordering {
        self.tier.cmp(&other.tier).then(self.value.total_cmp(&other.value))
    }
}

/// A key's rank at one moment.
#[derive(Debug, Clone, Copy)]
pub struct Assessment {
    /// Its place in the order of eviction.
    pub rank: Rank,
    /// Changes when the key is used.
    pub mark: u64,
}

/// Ranks keys under one policy.
#[derive(Debug, Clone)]
pub struct Ranker {
    policy: Policy,
    objective: Objective,
    salt: u64,
    probation_bytes: f64,
    sampled_bytes: f64,
    new_key_bytes: f64,
}

impl Ranker {
    /// `seed` matters to [`Policy::Random`] only.
    pub fn new(policy: Policy, seed: u64) -> Self {
        Self {
            policy,
            objective: Objective::Misses,
            salt: seed,
            probation_bytes: 0.0,
            sampled_bytes: 0.0,
            new_key_bytes: 0.0,
        }
    }

    /// The policy that it ranks by.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// Only the adaptive policy has one other than `Misses`.
    pub fn objective(&self) -> Objective {
        self.objective
    }

    pub(crate) fn set_objective(&mut self, objective: Objective) {
        if self.policy == Policy::Adaptive {
            self.objective = objective;
        }
    }

    /// Whether `assess` and `observe` read their `bytes`.
    pub fn needs_bytes(&self) -> bool {
        matches!(self.policy, Policy::Adaptive | Policy::TwoQueue)
    }

    /// Shows the ranker a fair sample of the population, from which 2Q learns its queues' sizes.
    pub fn observe(&mut self, hash: u64, bytes: u64, history: Option<&History>) {
        if self.policy == Policy::TwoQueue {
            let reused = history.and_then(|h| h.resident(hash)).is_some_and(Record::is_used_twice);
            let keep = 1.0 - 1.0 / PROBATION_WINDOW;
            self.sampled_bytes = self.sampled_bytes * keep + bytes as f64;
            self.probation_bytes *= keep;
            self.probation_bytes += if reused { 0.0 } else { bytes as f64 };
        }
    }

    #[inline]
    pub(crate) fn note_created(&mut self, bytes: u64) {
        self.new_key_bytes += (bytes as i64 as f64 - self.new_key_bytes) * (1.0 / NEW_KEYS_WINDOW);
    }

    /// Where a miss costs the key's size, a small key has no advantage to lose.
    #[inline(always)]
    pub(crate) fn size(&self, bytes: u64) -> Size {
        let usual = if self.objective == Objective::Bytes { 0.0 } else { self.new_key_bytes };
        Size { own: bytes.max(1) as f64, usual }
    }

    /// `None` if the policy never takes this key. A key whose age nobody knows counts as new.
    /// The rank is for a miss that costs 1.
    #[inline]
    pub fn assess(
        &self,
        hash: u64,
        facts: &Facts,
        bytes: u64,
        history: Option<&History>,
        now_ms: f64,
    ) -> Option<Assessment> {
        self.assess_usage(hash, facts, bytes, &Usage::of(hash, facts, history), now_ms)
    }

    #[inline(always)]
    pub(crate) fn assess_usage(
        &self,
        hash: u64,
        facts: &Facts,
        bytes: u64,
        usage: &Usage<'_>,
        now_ms: f64,
    ) -> Option<Assessment> {
        let (history, record) = (usage.history, usage.record);
        let used_at = || usage.last_use().map_or(f64::MAX, |used| used.at_ms);
        let (tier, value) = match self.policy {
            Policy::Lru => (0, used_at()),
            Policy::Lfu => {
                let used_at = used_at();
                (counter(history, record, facts, now_ms - used_at), used_at)
            }
            Policy::TwoQueue => {
                let overfull = self.probation_bytes >= PROBATION_SHARE * self.sampled_bytes;
                let reused = record.is_some_and(Record::is_used_twice);
                (u8::from(reused == overfull), used_at())
            }
            Policy::Adaptive => {
                let size = self.size(bytes);
                let value = match (history, record) {
                    (Some(h), Some(record)) => h.recorded_rank(record, size),
                    (Some(h), None) => {
                        h.unrecorded_rank(h.age_of_time(used_at().min(now_ms), now_ms), size)
                    }
                    (None, _) => 1.0 / ((now_ms - used_at()).max(0.0) + 1.0) / size.own,
                };
                (0, value)
            }
            Policy::Ttl => (0, facts.expires_at_ms?),
            // From the hash, so that both passes of a cutoff draw the same lot for a key.
            Policy::Random => (0, 1.0 - SmallRng::seed_from_u64(hash ^ self.salt).random::<f64>()),
            Policy::First => (0, 1.0),
        };
        Some(Assessment { rank: Rank { tier, value }, mark: facts.mark(record) })
    }

    /// A rank's value as a sketch needs it: not negative, highest first, and with a relative
    /// error that means something. It is negative for a key used after `epoch_ms`.
    pub fn staleness(&self, rank: Rank, epoch_ms: f64) -> f64 {
        match self.policy {
            Policy::Lru | Policy::Lfu | Policy::TwoQueue => epoch_ms + 1.0 - rank.value,
            Policy::Ttl => 1.0 / ((rank.value - epoch_ms).max(0.0) + 1.0),
            Policy::Adaptive | Policy::Random | Policy::First => 1.0 / rank.value,
        }
    }

    /// What the history holds on a key, for people to read.
    pub fn explain(
        hash: u64,
        facts: &Facts,
        history: Option<&History>,
        now_ms: f64,
    ) -> Explanation {
        let usage = Usage::of(hash, facts, history);
        let (record, idle_ms) = (usage.record, usage.last_use().map(|used| used.idle_ms(now_ms)));
        let known = record.is_some() || facts.frequency.is_some();
        Explanation {
            idle_ms,
            counter: known.then(|| counter(history, record, facts, idle_ms.unwrap_or(0) as f64)),
            habit: history.zip(record).map(|(history, record)| {
                let (age, per_full) = (f64::from(history.age(record)), f64::from(TICKS_PER_FULL));
                let (reuses, gap_ticks) = typical_past(record.class());
                Habit {
                    reuses,
                    gap_fulls: gap_ticks.map(|ticks| ticks / per_full),
                    idle_fulls: age / per_full,
                    hits_per_full: history.hit_density(record.class(), age) * per_full,
                }
            }),
        }
    }
}

/// What is known of one key's past.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Explanation {
    /// `None` if no clock has seen the key.
    pub idle_ms: Option<u64>,
    /// Its Morris counter, after decay.
    pub counter: Option<u8>,
    /// `None` for a key that the history has not seen.
    pub habit: Option<Habit>,
}

/// What the adaptive policy goes by. A cache-full is as many accesses as there are keys.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Habit {
    /// About how many times it has been used again.
    pub reuses: u32,
    /// `None` until the key is reused.
    pub gap_fulls: Option<f64>,
    /// The cache-fulls since its last use.
    pub idle_fulls: f64,
    /// The hits that it is expected to earn in each cache-full that it stays.
    pub hits_per_full: f64,
}

fn counter(history: Option<&History>, record: Option<Record>, facts: &Facts, idle_ms: f64) -> u8 {
    let morris = history.map_or_else(Morris::default, History::morris);
    match (record, facts.frequency) {
        (None, Some(frequency)) => frequency,
        _ => morris.decayed(record.map_or(morris.start, Record::counter), idle_ms as u64),
    }
}
