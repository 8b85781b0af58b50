//! The miss-ratio curve.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use super::callbacks::{APPROX_MAX_ENTRY_BYTES, APPROX_MAX_KEY_LEN, objective_numbered};
use super::{Outcome, approx_result, bytes, guard, in_range, present, produce};
use crate::advisor::{Curve, Item};

/// From a quarter of the limit to four times it, in steps of the square root of two.
pub const APPROX_CURVE_POINTS: usize = 9;

/// Watches a cache under any policy, and says what APPROX_POLICY_ADAPTIVE and exact LRU would have
/// missed at other sizes. It takes 1.5 MB at most. For one thread at a time.
pub struct approx_curve(Curve);

/// What the host knows of an entry. Only `bytes` is needed; leave the rest at zero.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_curve_entry {
    pub bytes: u64,
    /// The time that it has left, or 0 if it does not expire.
    pub ttl_ms: f64,
    /// What a miss costs under APPROX_OBJECTIVE_TIME.
    pub cost: f64,
    /// Not 0: it would never be evicted.
    pub pinned: u64,
}

/// Miss ratios under one limit.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_curve_point {
    pub limit: u64,
    pub adaptive: f64,
    pub lru: f64,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_curve_report {
    /// Counts halve each day.
    pub reads: u64,
    /// What really happened.
    pub miss_ratio: f64,
    /// 0 while it has seen too little.
    pub reliable: u64,
    pub points: [approx_curve_point; APPROX_CURVE_POINTS],
}

fn item(entry: Option<&approx_curve_entry>) -> Outcome<Item> {
    let approx_curve_entry { bytes, ttl_ms, cost, pinned } = *present(entry)?;
    let is_amount = |value: f64| value.is_finite() && value >= 0.0;
    in_range(bytes <= APPROX_MAX_ENTRY_BYTES && is_amount(ttl_ms) && is_amount(cost))?;
    let ttl_ms = (ttl_ms > 0.0).then_some(ttl_ms);
    Ok(Item { ttl_ms, cost, protected: pinned != 0, ..Item::new(bytes) })
}

/// # Safety
/// Unless it is null, `key` must point to `key_len` bytes.
unsafe fn with_key(
    curve: Option<&mut approx_curve>,
    (key, key_len): (*const c_void, usize),
    now_ms: f64,
    action: impl FnOnce(&mut Curve, &[u8]) -> Outcome,
) -> approx_result {
    guard(|| {
        in_range(now_ms.is_finite())?;
        // SAFETY: by the caller's promise.
        action(&mut present(curve)?.0, unsafe { bytes(key, key_len, APPROX_MAX_KEY_LEN) }?)
    })
}

/// Makes a curve around `limit_bytes`, which you free with approx_curve_free. `objective` is one
/// of APPROX_OBJECTIVE_*.
#[unsafe(no_mangle)]
pub extern "C" fn approx_curve_new(
    limit_bytes: u64,
    objective: u32,
    seed: u64,
    out: Option<&mut MaybeUninit<Box<approx_curve>>>,
) -> approx_result {
    produce(out, || {
        in_range(limit_bytes > 0)?;
        let mut curve = Curve::new(limit_bytes, seed);
        curve.set_objective(objective_numbered(objective)?);
        Ok(Box::new(approx_curve(curve)))
    })
}

/// NULL is fine.
#[unsafe(no_mangle)]
pub extern "C" fn approx_curve_free(curve: Option<Box<approx_curve>>) {
    drop(curve);
}

/// Moves the points, and keeps the counts.
#[unsafe(no_mangle)]
pub extern "C" fn approx_curve_set_limit(
    curve: Option<&mut approx_curve>,
    limit_bytes: u64,
) -> approx_result {
    guard(|| {
        in_range(limit_bytes > 0)?;
        present(curve).map(|curve| curve.0.set_limit(limit_bytes))
    })
}

/// Reports a read that found its entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_curve_hit(
    curve: Option<&mut approx_curve>,
    key: *const c_void,
    key_len: usize,
    entry: Option<&approx_curve_entry>,
    now_ms: f64,
) -> approx_result {
    let hit = |curve: &mut Curve, key: &[u8]| item(entry).map(|item| curve.hit(key, item, now_ms));
    // SAFETY: the caller lends `key_len` bytes.
    unsafe { with_key(curve, (key, key_len), now_ms, hit) }
}

/// Reports a read that found nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_curve_miss(
    curve: Option<&mut approx_curve>,
    key: *const c_void,
    key_len: usize,
    now_ms: f64,
) -> approx_result {
    let miss = |curve: &mut Curve, key: &[u8]| {
        curve.miss(key, now_ms);
        Ok(())
    };
    // SAFETY: the caller lends `key_len` bytes.
    unsafe { with_key(curve, (key, key_len), now_ms, miss) }
}

/// Reports a refill after a miss, or an overwrite.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_curve_store(
    curve: Option<&mut approx_curve>,
    key: *const c_void,
    key_len: usize,
    entry: Option<&approx_curve_entry>,
    now_ms: f64,
) -> approx_result {
    let store =
        |curve: &mut Curve, key: &[u8]| item(entry).map(|item| curve.store(key, item, now_ms));
    // SAFETY: the caller lends `key_len` bytes.
    unsafe { with_key(curve, (key, key_len), now_ms, store) }
}

/// Reports a deletion that your application asked for, whether or not the entry was there. Do not
/// report evictions or expiries.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_curve_remove(
    curve: Option<&mut approx_curve>,
    key: *const c_void,
    key_len: usize,
) -> approx_result {
    let remove = |curve: &mut Curve, key: &[u8]| {
        curve.remove(key);
        Ok(())
    };
    // SAFETY: the caller lends `key_len` bytes.
    unsafe { with_key(curve, (key, key_len), 0.0, remove) }
}

#[unsafe(no_mangle)]
pub extern "C" fn approx_curve_result(
    curve: Option<&approx_curve>,
    report: Option<&mut MaybeUninit<approx_curve_report>>,
) -> approx_result {
    produce(report, || {
        let report = present(curve)?.0.report();
        Ok(approx_curve_report {
            reads: report.reads,
            miss_ratio: report.miss_ratio,
            reliable: report.reliable.into(),
            points: report.points.map(|point| approx_curve_point {
                limit: point.limit,
                adaptive: point.adaptive,
                lru: point.lru,
            }),
        })
    })
}

/// Says how much of the cache can never be evicted, whether or not it has had any traffic.
#[unsafe(no_mangle)]
pub extern "C" fn approx_curve_set_unevictable(
    curve: Option<&mut approx_curve>,
    keys: u64,
    bytes: u64,
) -> approx_result {
    guard(|| present(curve).map(|curve| curve.0.set_unevictable(keys, bytes)))
}

/// Sets bit `n` if point `n` of approx_curve_result is reliable: its caches are warm, and their
/// start no longer shows in it.
#[unsafe(no_mangle)]
pub extern "C" fn approx_curve_reliable_points(
    curve: Option<&approx_curve>,
    bits: Option<&mut MaybeUninit<u64>>,
) -> approx_result {
    produce(bits, || {
        let points = present(curve)?.0.report().reliable_points;
        Ok(points.iter().rev().fold(0, |bits, &is_reliable| bits << 1 | u64::from(is_reliable)))
    })
}
