//! The pool, the Morris counter and exact 2Q, each alone.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use super::{approx_result, guard, in_range, present, produce};
use crate::evict::Pool;
use crate::policy::{ExactCache, ExactPolicy, Rank};
use crate::sketch::Morris;

/// Keeps the lowest-ranked ids offered to it, each once. One thread at a time.
pub struct approx_pool(Pool<u64>);

/// Makes a pool of 1 to 4096 candidates, which you free with approx_pool_free.
#[unsafe(no_mangle)]
pub extern "C" fn approx_pool_new(
    capacity: usize,
    out: Option<&mut MaybeUninit<Box<approx_pool>>>,
) -> approx_result {
    produce(out, || Ok(Box::new(approx_pool(Pool::new(capacity)?))))
}

/// Frees a pool; NULL is fine.
#[unsafe(no_mangle)]
pub extern "C" fn approx_pool_free(_pool: Option<Box<approx_pool>>) {}

/// Offers a candidate with a finite rank, in place of any earlier offer of the same id.
#[unsafe(no_mangle)]
pub extern "C" fn approx_pool_offer(
    pool: Option<&mut approx_pool>,
    id: u64,
    rank: f64,
) -> approx_result {
    guard(|| {
        in_range(rank.is_finite())?;
        present(pool).map(|pool| pool.0.offer(id, Rank { tier: 0, value: rank }, id))
    })
}

/// Takes out the lowest-ranked candidate, or gives APPROX_ERR_EMPTY. `rank` may be NULL.
/// Check the entry again before you delete it: it may have been used since it was offered.
#[unsafe(no_mangle)]
pub extern "C" fn approx_pool_pop(
    pool: Option<&mut approx_pool>,
    id: Option<&mut MaybeUninit<u64>>,
    rank: Option<&mut MaybeUninit<f64>>,
) -> approx_result {
    produce(id, || {
        let (found, id) = present(pool)?.0.pop().ok_or(approx_result::APPROX_ERR_EMPTY)?;
        rank.map(|rank| rank.write(found.value));
        Ok(id)
    })
}

/// How many candidates it holds; 0 for NULL.
#[unsafe(no_mangle)]
pub extern "C" fn approx_pool_len(pool: Option<&approx_pool>) -> usize {
    pool.map_or(0, |pool| pool.0.len())
}

/// A Morris counter after one hit. You keep the byte, which begins at `start`; Redis uses a start
/// of 5 and a factor of 10. `random` is uniform over all 32 bits. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn approx_morris_hit(counter: u8, start: u8, log_factor: u32, random: u32) -> u8 {
    Morris { start, log_factor, decay_ms: 0 }.hit(counter, random)
}

/// The counter less one for each `period` of `idle` time; a period of 0 means never. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn approx_morris_decay(counter: u8, idle: u64, period: u64) -> u8 {
    Morris { decay_ms: period, ..Morris::default() }.decayed(counter, idle)
}

/// The hits that it takes, on average, to reach `counter`. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn approx_morris_estimate(counter: u8, start: u8, log_factor: u32) -> u64 {
    Morris { start, log_factor, decay_ms: 0 }.estimate(counter)
}

/// 2Q with A1in, A1out and Am.
pub const APPROX_QUEUES_2Q: u32 = 0;
/// 2Q with A1 and Am: a second reference promotes.
pub const APPROX_QUEUES_2Q_SIMPLIFIED: u32 = 1;
pub const APPROX_QUEUES_LRU: u32 = 2;

/// Exact 2Q or LRU over 64-bit ids, at about 60 bytes each. One thread at a time.
pub struct approx_queues(ExactCache);

/// Hears of an id that has been evicted.
pub type approx_evicted_fn = Option<unsafe extern "C" fn(host: *mut c_void, id: u64)>;

/// Makes queues, which you free with approx_queues_free. `kind` is one of APPROX_QUEUES_*, and
/// `capacity` is from 1 to 2^62, in the unit of the sizes that you insert.
#[unsafe(no_mangle)]
pub extern "C" fn approx_queues_new(
    kind: u32,
    capacity: u64,
    seed: u64,
    out: Option<&mut MaybeUninit<Box<approx_queues>>>,
) -> approx_result {
    produce(out, || {
        let policy = match kind {
            APPROX_QUEUES_2Q => ExactPolicy::TwoQueue,
            APPROX_QUEUES_2Q_SIMPLIFIED => ExactPolicy::SimplifiedTwoQueue,
            APPROX_QUEUES_LRU => ExactPolicy::Lru,
            _ => return Err(approx_result::APPROX_ERR_RANGE),
        };
        Ok(Box::new(approx_queues(ExactCache::new(policy, capacity, seed)?)))
    })
}

/// Frees queues; NULL is fine.
#[unsafe(no_mangle)]
pub extern "C" fn approx_queues_free(_queues: Option<Box<approx_queues>>) {}

/// Records a reference, and says whether the id is resident.
#[unsafe(no_mangle)]
pub extern "C" fn approx_queues_touch(
    queues: Option<&mut approx_queues>,
    id: u64,
    resident: Option<&mut MaybeUninit<bool>>,
) -> approx_result {
    produce(resident, || Ok(present(queues)?.0.touch(id)))
}

/// Admits an id with a size from 1 to the capacity. When that is done it calls `evicted`, which
/// may be NULL and may call back in, for each id that made room.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_queues_insert(
    queues: *mut approx_queues,
    id: u64,
    size: u64,
    evicted: approx_evicted_fn,
    host: *mut c_void,
) -> approx_result {
    guard(|| {
        let mut victims = smallvec::SmallVec::<[u64; 4]>::new();
        // SAFETY: the pointer is null or live, and the borrow ends before any callback.
        present(unsafe { queues.as_mut() })?.0.insert(id, size, |victim| victims.push(victim))?;
        if let Some(evicted) = evicted {
            // SAFETY: the host gave this callback for this pointer.
            victims.into_iter().for_each(|victim| unsafe { evicted(host, victim) });
        }
        Ok(())
    })
}

/// Forgets a resident id, or gives APPROX_ERR_EMPTY.
#[unsafe(no_mangle)]
pub extern "C" fn approx_queues_remove(
    queues: Option<&mut approx_queues>,
    id: u64,
) -> approx_result {
    guard(|| present(queues)?.0.remove(id).then_some(()).ok_or(approx_result::APPROX_ERR_EMPTY))
}

/// The id that would be evicted next, or APPROX_ERR_EMPTY.
#[unsafe(no_mangle)]
pub extern "C" fn approx_queues_next_victim(
    queues: Option<&approx_queues>,
    id: Option<&mut MaybeUninit<u64>>,
) -> approx_result {
    produce(id, || present(queues)?.0.next_victim().ok_or(approx_result::APPROX_ERR_EMPTY))
}
