//! A [`Host`] made of C callbacks.

use std::ffi::{c_int, c_void};

use super::{Outcome, approx_result, bytes, guard, in_range, present};
use crate::evict::{Batch, Host, Scanned};
use crate::policy::{Facts, Objective};
use crate::scope::Key;

/// The longest key, in bytes.
pub const APPROX_MAX_KEY_LEN: usize = 65536;
/// The largest entry, in bytes: 2^48.
pub const APPROX_MAX_ENTRY_BYTES: u64 = 281_474_976_710_656;
/// The most entries that one call of the sample callback can add.
pub const APPROX_MAX_SAMPLES: usize = 1024;

/// APPROX_POLICY_ADAPTIVE minimizes the number of misses. The default.
pub const APPROX_OBJECTIVE_MISSES: u32 = 0;
/// It minimizes the bytes missed.
pub const APPROX_OBJECTIVE_BYTES: u32 = 1;
/// It minimizes the sum of the costs that you give for misses.
pub const APPROX_OBJECTIVE_TIME: u32 = 2;

pub(super) fn objective_numbered(number: u32) -> Outcome<Objective> {
    match number {
        APPROX_OBJECTIVE_MISSES => Ok(Objective::Misses),
        APPROX_OBJECTIVE_BYTES => Ok(Objective::Bytes),
        APPROX_OBJECTIVE_TIME => Ok(Objective::Time),
        _ => Err(approx_result::APPROX_ERR_RANGE),
    }
}

const WANTED_SAMPLES: usize = 16;

/// What the host knows of an entry. Only `bytes` is needed; leave the rest at zero.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct approx_entry {
    pub bytes: u64,
    /// Its last use on the host's clock, or 0. It ranks entries that the evictor has not seen.
    pub used_at_ms: f64,
    /// Its expiry on the host's clock, or 0 for none. APPROX_POLICY_TTL ranks by it. Given a
    /// `now_ms` callback, every policy takes expired entries first.
    pub expires_at_ms: f64,
    /// Not 0: never evict it.
    pub pinned: u64,
}

impl approx_entry {
    pub(super) fn facts(&self) -> Outcome<Facts> {
        in_range(
            self.bytes <= APPROX_MAX_ENTRY_BYTES
                && self.used_at_ms.is_finite()
                && self.expires_at_ms.is_finite(),
        )?;
        let known = |ms: f64| (ms != 0.0).then_some(ms);
        Ok(Facts {
            bytes: Some(self.bytes),
            used_at_ms: known(self.used_at_ms),
            expires_at_ms: known(self.expires_at_ms),
            protected: self.pinned != 0,
            ..Facts::default()
        })
    }
}

/// Collects the entries of one call of the sample callback, and is valid only during it.
pub struct approx_samples(Batch);

/// Adds about `wanted` entries, chosen without regard to their age, with approx_samples_add.
/// Fewer, none or duplicates are harmless. Returns 0, or anything else to stop the eviction.
pub type approx_sample_fn = Option<
    unsafe extern "C" fn(host: *mut c_void, wanted: usize, samples: *mut approx_samples) -> c_int,
>;

/// Deletes an entry and returns 0. `*bytes` holds its size, and may be corrected. Any other
/// return means that nothing was deleted, and nothing is counted. `key` is only lent.
pub type approx_remove_fn = Option<
    unsafe extern "C" fn(
        host: *mut c_void,
        key: *const c_void,
        key_len: usize,
        bytes: *mut u64,
    ) -> c_int,
>;

/// Fills in `entry` as it is now and returns 0, or returns anything else if it is gone.
pub type approx_lookup_fn = Option<
    unsafe extern "C" fn(
        host: *mut c_void,
        key: *const c_void,
        key_len: usize,
        entry: *mut approx_entry,
    ) -> c_int,
>;

/// Returns what a miss of an entry would cost, in any one unit, or 0 if the entry is gone. It must
/// not change the cache. Costs are held between 1e-9 and 1e12.
pub type approx_cost_fn =
    Option<unsafe extern "C" fn(host: *mut c_void, key: *const c_void, key_len: usize) -> f64>;

/// Returns the time in milliseconds. Any thread that calls the evictor may call it.
pub type approx_clock_fn = Option<unsafe extern "C" fn(host: *mut c_void) -> f64>;

/// Adds one entry to the samples, copying its key. Only from within the sample callback.
/// Past APPROX_MAX_SAMPLES it gives APPROX_ERR_FULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_samples_add(
    samples: Option<&mut approx_samples>,
    key: *const c_void,
    key_len: usize,
    entry: Option<&approx_entry>,
) -> approx_result {
    guard(|| {
        // SAFETY: the caller lends `key_len` bytes.
        let key = Key::new(unsafe { bytes(key, key_len, APPROX_MAX_KEY_LEN) }?);
        let batch = &mut present(samples)?.0;
        if batch.len() == APPROX_MAX_SAMPLES {
            return Err(approx_result::APPROX_ERR_FULL);
        }
        batch.push(key, present(entry)?.facts()?);
        Ok(())
    })
}

/// Zero it, set `size` to its sizeof, then set what you need. Zero always means the default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_evictor_config {
    pub size: usize,
    /// Passed to each callback. It stays yours, and must outlive the evictor.
    pub host: *mut c_void,
    /// Required.
    pub sample: approx_sample_fn,
    /// Required.
    pub remove: approx_remove_fn,
    /// Checks a victim again just before it goes. Give it if an entry's pin, expiry or
    /// `used_at_ms` can change.
    pub lookup: approx_lookup_fn,
    /// Default: a monotonic clock. Required if entries give `used_at_ms`.
    pub now_ms: approx_clock_fn,
    /// Default: no budget, so only approx_evictor_evict evicts.
    pub budget_bytes: u64,
    /// Entries used more recently than this are spared.
    pub min_idle_ms: u64,
    /// Evictions a second. Default: no limit.
    pub rate_limit: u64,
    /// Default: a random one. With a seed and a clock of your own, runs repeat exactly.
    pub seed: u64,
    /// One of APPROX_POLICY_*.
    pub policy: u32,
    /// The most entries examined for each victim: up to 1024, default 8.
    pub samples: u32,
    /// Up to 4096, default 64.
    pub pool_size: u32,
    /// Victims taken between rounds of sampling: up to 1024, default 1.
    pub batch: u32,
    /// Not 0: large entries are likelier to become candidates.
    pub size_weighted: u32,
    /// Of the Morris counter. Default 10.
    pub lfu_log_factor: u32,
    /// A counter loses one for each such stretch of idle time. Default 60000.
    pub lfu_decay_ms: u64,
}

pub(super) struct CallbackHost<'a> {
    pub config: &'a approx_evictor_config,
    pub cost: approx_cost_fn,
    pub now_ms: f64,
    pub population: u64,
    /// A host that reports success for ever must not keep one call going for ever.
    pub deletions_left: u64,
    pub failed: bool,
}

impl Host for CallbackHost<'_> {
    fn knows_expiry(&self) -> bool {
        self.config.now_ms.is_some()
    }

    fn now_ms(&self) -> f64 {
        self.now_ms
    }

    fn population(&mut self) -> u64 {
        self.population
    }

    fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        if let Some(sample) = self.config.sample.filter(|_| !self.failed && self.deletions_left > 0)
        {
            let mut samples = approx_samples(std::mem::take(batch));
            // SAFETY: the host gave this callback for this pointer, and `samples` outlives the call.
            self.failed = unsafe { sample(self.config.host, WANTED_SAMPLES, &mut samples) } != 0;
            *batch = samples.0;
        }
        Scanned { visited: batch.len() as u64, wrapped: false }
    }

    fn lookup(&mut self, key: Key<'_>, sampled: Option<&Facts>) -> Option<Facts> {
        let Some(lookup) = self.config.lookup else { return sampled.copied() };
        let mut entry = approx_entry::default();
        // SAFETY: the host gave this callback for this pointer, and the rest outlives the call.
        let status = unsafe {
            lookup(self.config.host, key.name.as_ptr().cast(), key.name.len(), &mut entry)
        };
        entry.facts().ok().filter(|_| status == 0)
    }

    fn miss_cost(&mut self, key: Key<'_>) -> f64 {
        let Some(cost) = self.cost else { return 1.0 };
        // SAFETY: the host gave this callback for this pointer, and the name outlives the call.
        unsafe { cost(self.config.host, key.name.as_ptr().cast(), key.name.len()) }
    }

    fn delete(&mut self, key: Key<'_>, mut bytes: u64) -> Option<u64> {
        let remove = self.config.remove.filter(|_| !self.failed && self.deletions_left > 0)?;
        // SAFETY: the host gave this callback for this pointer, and the rest outlives the call.
        let removed = unsafe {
            remove(self.config.host, key.name.as_ptr().cast(), key.name.len(), &mut bytes)
        } == 0;
        self.deletions_left -= u64::from(removed);
        removed.then_some(bytes.min(APPROX_MAX_ENTRY_BYTES))
    }
}
