//! The callback evictor.

use std::ffi::c_void;
use std::hash::{BuildHasher, RandomState};
use std::mem::MaybeUninit;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

pub use super::callbacks::approx_evictor_config;
use super::callbacks::{
    APPROX_MAX_ENTRY_BYTES, APPROX_MAX_KEY_LEN, CallbackHost, approx_cost_fn, approx_entry,
    objective_numbered,
};
use super::hits::{Hits, Queued, thread_number};
use super::{
    Outcome, approx_result, bytes, claimed_size, guard, in_range, present, produce, read_config,
};
use crate::evict::{Evictor, EvictorConfig, KeepRecent, Stop, Tuning};
use crate::policy::{Action, History, KeyHasher, Objective, Policy};
use crate::scope::{Key, OwnedKey};
use crate::sketch::Morris;

/// Fewest expected hits for each byte, learned from the workload. The default.
pub const APPROX_POLICY_ADAPTIVE: u32 = 0;
pub const APPROX_POLICY_LRU: u32 = 1;
pub const APPROX_POLICY_LFU: u32 = 2;
pub const APPROX_POLICY_2Q: u32 = 3;
/// Nearest expiry first. Entries without one are never evicted.
pub const APPROX_POLICY_TTL: u32 = 4;
pub const APPROX_POLICY_RANDOM: u32 = 5;
/// The first entry sampled.
pub const APPROX_POLICY_FIRST: u32 = 6;

/// One call evicts no more than this, or than the entries known, whichever is more.
const LEAST_DELETION_LIMIT: u64 = 1 << 20;
/// Bounded, because the clock callback could be waiting for a lock that the caller holds.
const MAX_WAITS_FOR_ROOM: u32 = 64;

/// Why an eviction ended.
#[repr(u32)]
#[derive(Clone, Copy)]
pub enum approx_stop {
    APPROX_STOP_REACHED = 0,
    /// The samples held nothing more that could be evicted.
    APPROX_STOP_EXHAUSTED = 1,
    /// The rate limit came first. Call again later.
    APPROX_STOP_TIME = 2,
}

/// What one call evicted.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_outcome {
    pub entries: u64,
    pub bytes: u64,
    pub stop: approx_stop,
}

/// Set `size` to its sizeof before asking for it.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_stats {
    pub size: usize,
    pub used_bytes: u64,
    pub entries: u64,
    pub evicted_entries: u64,
    pub evicted_bytes: u64,
    pub sampled_entries: u64,
    /// Candidates that were used, gone or not deleted when their turn came.
    pub skipped_candidates: u64,
    /// Hits that went unrecorded while another thread kept the evictor busy.
    pub dropped_hits: u64,
    /// The evictor's own.
    pub memory_bytes: u64,
    pub victim_idle_ms_p50: f64,
    pub victim_idle_ms_p99: f64,
}

/// Holds one cache, or one part of a cache, to a budget.
///
/// Any thread may call any of its functions, except approx_evictor_free. All but
/// approx_evictor_hit take turns on one lock, which is held while callbacks run: so do not call
/// them while holding a lock that a callback in another thread would wait for. Called from inside
/// a callback, they give APPROX_ERR_REENTERED and do nothing.
pub struct approx_evictor {
    config: approx_evictor_config,
    /// `None` under a policy that records nothing.
    hasher: Option<KeyHasher>,
    started: Instant,
    hits: Hits,
    core: Mutex<Core>,
    /// The thread that holds `core`, or 0.
    holder: AtomicUsize,
    /// It is held for more than recording hits.
    in_call: AtomicBool,
}

pub(super) struct Core {
    pub evictor: Evictor,
    cost: approx_cost_fn,
    budget: u64,
    used_bytes: u64,
    entries: u64,
}

impl approx_evictor {
    pub(super) fn new(config: approx_evictor_config, saved: Option<History>) -> Outcome<Box<Self>> {
        present(config.sample.and(config.remove))?;
        let (tuning, morris) = (Tuning::DEFAULT, Morris::default());
        let mut evictor = Evictor::new(&EvictorConfig {
            policy: policy_numbered(config.policy)?,
            tuning: Tuning {
                samples: or_default(config.samples, tuning.samples),
                pool_size: or_default(config.pool_size, tuning.pool_size),
                batch: or_default(config.batch, tuning.batch),
                size_weighted: config.size_weighted != 0,
            },
            morris: Morris {
                log_factor: or_default(config.lfu_log_factor, morris.log_factor),
                decay_ms: or_default(config.lfu_decay_ms, morris.decay_ms),
                ..morris
            },
            min_idle_ms: config.min_idle_ms,
            rate_limit: config.rate_limit,
            seed: or_default(config.seed, RandomState::new().hash_one(0)),
        })?;
        evictor.set_budget((config.budget_bytes > 0).then_some(config.budget_bytes));
        saved.into_iter().for_each(|history| evictor.restore_history(history));
        Ok(Box::new(Self {
            config,
            hasher: evictor.history_mut().map(|history| history.hasher().clone()),
            started: Instant::now(),
            hits: Hits::default(),
            core: Mutex::new(Core {
                evictor,
                cost: None,
                budget: config.budget_bytes,
                used_bytes: 0,
                entries: 0,
            }),
            holder: AtomicUsize::new(0),
            in_call: AtomicBool::new(false),
        }))
    }

    pub(super) fn with_core<T>(
        &self,
        action: impl FnOnce(&mut Core, &mut CallbackHost<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        if self.holder.load(Relaxed) == thread_number() {
            return Err(approx_result::APPROX_ERR_REENTERED);
        }
        let mut core = self.core.lock().map_err(|_| approx_result::APPROX_ERR_PANIC)?;
        self.in_call.store(true, Relaxed);
        let outcome = self.holding(&mut core, action);
        self.in_call.store(false, Relaxed);
        outcome
    }

    /// A full queue waits briefly for a thread that is only recording hits, and for no other.
    fn queue(&self, key: &[u8], action: Action) -> Outcome {
        let Some(hash) = self.hasher.as_ref().map(|hasher| hasher.hash(key)) else { return Ok(()) };
        for _ in 0..MAX_WAITS_FOR_ROOM {
            let queued = self.hits.push(hash, action);
            let drained = queued != Queued::Yes && self.try_to_drain()?;
            if queued != Queued::NoRoom {
                return Ok(());
            }
            if !drained {
                if self.in_call.load(Relaxed) || self.holder.load(Relaxed) == thread_number() {
                    break;
                }
                std::thread::yield_now();
            }
        }
        self.hits.dropped.fetch_add(1, Relaxed);
        Ok(())
    }

    fn try_to_drain(&self) -> Outcome<bool> {
        let Ok(mut core) = self.core.try_lock() else { return Ok(false) };
        self.holding(&mut core, |_, _| Ok(true))
    }

    fn holding<T>(
        &self,
        core: &mut Core,
        action: impl FnOnce(&mut Core, &mut CallbackHost<'_>) -> Outcome<T>,
    ) -> Outcome<T> {
        let _holding = Holding::begin(&self.holder);
        let now_ms = match self.config.now_ms {
            // SAFETY: the host gave this callback for this pointer.
            Some(now_ms) => unsafe { now_ms(self.config.host) },
            None => self.started.elapsed().as_secs_f64() * 1000.0,
        };
        if now_ms.is_finite() {
            core.evictor
                .history_mut()
                .into_iter()
                .for_each(|history| self.hits.drain_into(history, now_ms));
            let (deletions_left, cost) = (core.entries.max(LEAST_DELETION_LIMIT), core.cost);
            action(
                core,
                &mut CallbackHost {
                    config: &self.config,
                    cost,
                    now_ms,
                    population: core.entries,
                    deletions_left,
                    failed: false,
                },
            )
        } else {
            Err(approx_result::APPROX_ERR_CALLBACK)
        }
    }
}

/// Names this thread as the holder until it is dropped, which a panic also does.
struct Holding<'a>(&'a AtomicUsize);

impl<'a> Holding<'a> {
    fn begin(holder: &'a AtomicUsize) -> Self {
        holder.store(thread_number(), Relaxed);
        Self(holder)
    }
}

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        self.0.store(0, Relaxed);
    }
}

impl Core {
    fn free(
        &mut self,
        host: &mut CallbackHost<'_>,
        bytes: u64,
        out: Option<&mut MaybeUninit<approx_outcome>>,
    ) -> Outcome {
        let freed = self.evictor.free(host, bytes);
        self.used_bytes = self.used_bytes.saturating_sub(freed.bytes);
        self.entries = self.entries.saturating_sub(freed.keys);
        if host.failed {
            return Err(approx_result::APPROX_ERR_CALLBACK);
        }
        let stop = match freed.stop {
            Stop::Reached => approx_stop::APPROX_STOP_REACHED,
            Stop::Exhausted => approx_stop::APPROX_STOP_EXHAUSTED,
            Stop::Time => approx_stop::APPROX_STOP_TIME,
        };
        out.map(|out| out.write(approx_outcome { entries: freed.keys, bytes: freed.bytes, stop }));
        Ok(())
    }

    fn excess(&self) -> u64 {
        if self.budget == 0 { 0 } else { self.used_bytes.saturating_sub(self.budget) }
    }
}

fn policy_numbered(number: u32) -> Outcome<Policy> {
    Ok(match number {
        APPROX_POLICY_ADAPTIVE => Policy::Adaptive,
        APPROX_POLICY_LRU => Policy::Lru,
        APPROX_POLICY_LFU => Policy::Lfu,
        APPROX_POLICY_2Q => Policy::TwoQueue,
        APPROX_POLICY_TTL => Policy::Ttl,
        APPROX_POLICY_RANDOM => Policy::Random,
        APPROX_POLICY_FIRST => Policy::First,
        _ => return Err(approx_result::APPROX_ERR_RANGE),
    })
}

fn or_default<T: Default + PartialEq>(value: T, default: T) -> T {
    if value == T::default() { default } else { value }
}

/// Makes an evictor, which you free with approx_evictor_free. `config` is copied. Any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_new(
    config: *const approx_evictor_config,
    out: Option<&mut MaybeUninit<Box<approx_evictor>>>,
) -> approx_result {
    // SAFETY: the caller lends as many bytes as the config says.
    produce(out, || approx_evictor::new(unsafe { read_config(config) }?, None))
}

/// Frees an evictor; NULL is fine. No other thread may be using it. From inside one of its own
/// callbacks it gives APPROX_ERR_REENTERED and frees nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_free(evictor: *mut approx_evictor) -> approx_result {
    guard(|| {
        // SAFETY: the pointer is null or a live evictor.
        let Some(shared) = (unsafe { evictor.as_ref() }) else { return Ok(()) };
        if shared.holder.load(Relaxed) != 0 {
            return Err(approx_result::APPROX_ERR_REENTERED);
        }
        // SAFETY: it came from a box, and nothing is using it.
        drop(unsafe { Box::from_raw(evictor) });
        Ok(())
    })
}

/// Records a hit. Any thread, callbacks included: it takes no global lock and never waits for an
/// eviction. Do not report misses; the insert that follows one stands for it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_hit(
    evictor: Option<&approx_evictor>,
    key: *const c_void,
    key_len: usize,
) -> approx_result {
    guard(|| {
        // SAFETY: the caller lends `key_len` bytes.
        present(evictor)?.queue(unsafe { bytes(key, key_len, APPROX_MAX_KEY_LEN) }?, Action::Read)
    })
}

/// As approx_evictor_hit, for an entry that you changed in place or whose life you extended.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_touch(
    evictor: Option<&approx_evictor>,
    key: *const c_void,
    key_len: usize,
) -> approx_result {
    guard(|| {
        // SAFETY: the caller lends `key_len` bytes.
        present(evictor)?.queue(unsafe { bytes(key, key_len, APPROX_MAX_KEY_LEN) }?, Action::Update)
    })
}

/// Sets the most recently used percentage of the budget that APPROX_POLICY_ADAPTIVE spares: from
/// 0 to 50, and 10 at first.
#[unsafe(no_mangle)]
pub extern "C" fn approx_evictor_set_keep_recent(
    evictor: Option<&approx_evictor>,
    percent: u32,
) -> approx_result {
    guard(|| {
        let keep = KeepRecent::new(percent)?;
        present(evictor)?.with_core(|core, _| {
            core.evictor.set_keep_recent(keep);
            Ok(())
        })
    })
}

/// Sets what APPROX_POLICY_ADAPTIVE minimizes, as one of APPROX_OBJECTIVE_*. APPROX_OBJECTIVE_TIME
/// needs `cost`, which is given the config's `host`; the others ignore it.
#[unsafe(no_mangle)]
pub extern "C" fn approx_evictor_set_objective(
    evictor: Option<&approx_evictor>,
    objective: u32,
    cost: approx_cost_fn,
) -> approx_result {
    guard(|| {
        let objective = objective_numbered(objective)?;
        if objective == Objective::Time {
            present(cost)?;
        }
        present(evictor)?.with_core(|core, _| {
            core.cost = cost;
            core.evictor.set_objective(objective);
            Ok(())
        })
    })
}

/// Counts an entry that you have just stored, then evicts until the budget holds. Under the
/// adaptive policy the new entry is the victim only if it is larger than the budget, or nothing
/// else can go. To replace an entry, call approx_evictor_removed for the old one first. `outcome`
/// may be NULL. If the sample callback fails, the entry is still counted.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_insert(
    evictor: Option<&approx_evictor>,
    key: *const c_void,
    key_len: usize,
    entry: Option<&approx_entry>,
    outcome: Option<&mut MaybeUninit<approx_outcome>>,
) -> approx_result {
    guard(|| {
        // SAFETY: the caller lends `key_len` bytes. They are copied before the wait for the lock,
        // since another thread's `remove` may free the entry that holds them.
        let key = OwnedKey::from(Key::new(unsafe { bytes(key, key_len, APPROX_MAX_KEY_LEN) }?));
        let key = key.as_key().name;
        let facts = present(entry)?.facts()?;
        present(evictor)?.with_core(|core, host| {
            core.used_bytes = core.used_bytes.saturating_add(facts.bytes.unwrap_or(0));
            core.entries = core.entries.saturating_add(1);
            host.population = core.entries;
            core.evictor.record_action(key, Action::Read, host.now_ms);
            core.evictor.record_action(key, Action::Store, host.now_ms);
            core.evictor.note_stored(host, Key::new(key), facts);
            core.free(host, core.excess(), outcome)
        })
    })
}

/// Uncounts an entry of `bytes` that you deleted yourself, and not at the evictor's asking.
#[unsafe(no_mangle)]
pub extern "C" fn approx_evictor_removed(
    evictor: Option<&approx_evictor>,
    bytes: u64,
) -> approx_result {
    guard(|| {
        in_range(bytes <= APPROX_MAX_ENTRY_BYTES)?;
        present(evictor)?.with_core(|core, _| {
            core.used_bytes = core.used_bytes.saturating_sub(bytes);
            core.entries = core.entries.saturating_sub(1);
            Ok(())
        })
    })
}

/// Overwrites the evictor's count, for a cache that opens with data in it or measures itself.
/// `entries` is at most 2^32, and sizes the history at about 15 bytes each. It evicts nothing.
#[unsafe(no_mangle)]
pub extern "C" fn approx_evictor_set_usage(
    evictor: Option<&approx_evictor>,
    bytes: u64,
    entries: u64,
) -> approx_result {
    guard(|| {
        in_range(entries <= 1 << 32)?;
        present(evictor)?.with_core(|core, _| {
            (core.used_bytes, core.entries) = (bytes, entries);
            core.evictor
                .history_mut()
                .into_iter()
                .for_each(|history| history.set_resident_keys(entries));
            Ok(())
        })
    })
}

/// Sets the budget, 0 for none, and evicts until it holds. `outcome` may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn approx_evictor_set_budget(
    evictor: Option<&approx_evictor>,
    bytes: u64,
    outcome: Option<&mut MaybeUninit<approx_outcome>>,
) -> approx_result {
    guard(|| {
        present(evictor)?.with_core(|core, host| {
            core.budget = bytes;
            core.evictor.set_budget((bytes > 0).then_some(bytes));
            core.free(host, core.excess(), outcome)
        })
    })
}

/// Frees `bytes`, whatever the budget, overshooting by one entry at most. `outcome` may be NULL.
/// After APPROX_ERR_CALLBACK, the statistics show what had been freed by then.
#[unsafe(no_mangle)]
pub extern "C" fn approx_evictor_evict(
    evictor: Option<&approx_evictor>,
    bytes: u64,
    outcome: Option<&mut MaybeUninit<approx_outcome>>,
) -> approx_result {
    guard(|| present(evictor)?.with_core(|core, host| core.free(host, bytes, outcome)))
}

/// Fills in `stats`, and sets its `size` to how much of it this release knows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_evictor_stats(
    evictor: Option<&approx_evictor>,
    stats: *mut approx_stats,
) -> approx_result {
    guard(|| {
        // SAFETY: the pointer is null or leads to the size field.
        unsafe { claimed_size(stats) }?;
        let evictor = present(evictor)?;
        let filled = evictor.with_core(|core, _| {
            let totals = core.evictor.stats();
            let idle_ms = |q| totals.victim_ages.quantile(q).ok().flatten().unwrap_or(0.0);
            Ok(approx_stats {
                size: size_of::<approx_stats>(),
                used_bytes: core.used_bytes,
                entries: core.entries,
                evicted_entries: totals.evicted_keys,
                evicted_bytes: totals.evicted_bytes,
                sampled_entries: totals.sampled_keys,
                skipped_candidates: totals.skipped_candidates,
                dropped_hits: evictor.hits.dropped.load(Relaxed),
                memory_bytes: (size_of::<approx_evictor>() + core.evictor.memory_bytes()) as u64,
                victim_idle_ms_p50: idle_ms(0.5),
                victim_idle_ms_p99: idle_ms(0.99),
            })
        })?;
        // SAFETY: its size field says that there is room.
        unsafe { stats.write(filled) };
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_leaves_no_holder() {
        let holder = AtomicUsize::new(0);
        let outcome = std::panic::catch_unwind(|| {
            let _holding = Holding::begin(&holder);
            panic!("the holder is {}", holder.load(Relaxed));
        });
        assert!(outcome.is_err());
        assert_eq!(holder.load(Relaxed), 0);
    }
}
