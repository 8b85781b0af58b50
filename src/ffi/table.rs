//! One entry point for hosts that use dlopen.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;

use super::{
    callbacks::*, curve::*, cutoff::*, evictor::*, history::*, parts::*, result::*, sketch::*,
};

/// It changes only if a program built against this header could no longer run.
pub const APPROX_ABI_VERSION: u32 = 1;

/// Every function, named without `approx_`. Later releases add to the end, and `size` says how
/// far the table goes.
#[repr(C)]
pub struct approx_api {
    pub size: usize,
    pub abi_version: u32,
    pub result_text: extern "C" fn(result: u32) -> *const c_char,
    pub samples_add: unsafe extern "C" fn(
        samples: Option<&mut approx_samples>,
        key: *const c_void,
        key_len: usize,
        entry: Option<&approx_entry>,
    ) -> approx_result,
    pub evictor_new: unsafe extern "C" fn(
        config: *const approx_evictor_config,
        out: Option<&mut MaybeUninit<Box<approx_evictor>>>,
    ) -> approx_result,
    pub evictor_free: unsafe extern "C" fn(evictor: *mut approx_evictor) -> approx_result,
    pub evictor_hit: unsafe extern "C" fn(
        evictor: Option<&approx_evictor>,
        key: *const c_void,
        key_len: usize,
    ) -> approx_result,
    pub evictor_insert: unsafe extern "C" fn(
        evictor: Option<&approx_evictor>,
        key: *const c_void,
        key_len: usize,
        entry: Option<&approx_entry>,
        outcome: Option<&mut MaybeUninit<approx_outcome>>,
    ) -> approx_result,
    pub evictor_removed:
        extern "C" fn(evictor: Option<&approx_evictor>, bytes: u64) -> approx_result,
    pub evictor_set_usage:
        extern "C" fn(evictor: Option<&approx_evictor>, bytes: u64, entries: u64) -> approx_result,
    pub evictor_set_budget: extern "C" fn(
        evictor: Option<&approx_evictor>,
        bytes: u64,
        outcome: Option<&mut MaybeUninit<approx_outcome>>,
    ) -> approx_result,
    pub evictor_evict: extern "C" fn(
        evictor: Option<&approx_evictor>,
        bytes: u64,
        outcome: Option<&mut MaybeUninit<approx_outcome>>,
    ) -> approx_result,
    pub evictor_stats: unsafe extern "C" fn(
        evictor: Option<&approx_evictor>,
        stats: *mut approx_stats,
    ) -> approx_result,
    pub sketch_new: extern "C" fn(
        accuracy: f64,
        max_buckets: usize,
        out: Option<&mut MaybeUninit<Box<approx_sketch>>>,
    ) -> approx_result,
    pub sketch_free: extern "C" fn(sketch: Option<Box<approx_sketch>>),
    pub sketch_add:
        extern "C" fn(sketch: Option<&mut approx_sketch>, value: f64, weight: f64) -> approx_result,
    pub sketch_merge: unsafe extern "C" fn(
        sketch: *mut approx_sketch,
        other: *const approx_sketch,
    ) -> approx_result,
    pub sketch_decay:
        extern "C" fn(sketch: Option<&mut approx_sketch>, factor: f64) -> approx_result,
    pub sketch_quantile: extern "C" fn(
        sketch: Option<&approx_sketch>,
        q: f64,
        value: Option<&mut MaybeUninit<f64>>,
    ) -> approx_result,
    pub sketch_rank: extern "C" fn(
        sketch: Option<&approx_sketch>,
        value: f64,
        weight: Option<&mut MaybeUninit<f64>>,
    ) -> approx_result,
    pub sketch_serialize: unsafe extern "C" fn(
        sketch: Option<&approx_sketch>,
        buffer: *mut c_void,
        capacity: usize,
        len: Option<&mut MaybeUninit<usize>>,
    ) -> approx_result,
    pub sketch_deserialize: unsafe extern "C" fn(
        buffer: *const c_void,
        len: usize,
        out: Option<&mut MaybeUninit<Box<approx_sketch>>>,
    ) -> approx_result,
    pub cutoff_new: extern "C" fn(
        mode: u32,
        parameter: u64,
        accuracy: f64,
        seed: u64,
        out: Option<&mut MaybeUninit<Box<approx_cutoff>>>,
    ) -> approx_result,
    pub cutoff_free: extern "C" fn(cutoff: Option<Box<approx_cutoff>>),
    pub cutoff_observe:
        extern "C" fn(cutoff: Option<&mut approx_cutoff>, age: f64, weight: u64) -> approx_result,
    pub cutoff_threshold: extern "C" fn(
        cutoff: Option<&approx_cutoff>,
        amount: u64,
        population: u64,
        threshold: Option<&mut MaybeUninit<approx_threshold>>,
    ) -> approx_result,
    pub cutoff_threshold_for_share: extern "C" fn(
        cutoff: Option<&approx_cutoff>,
        share: f64,
        threshold: Option<&mut MaybeUninit<approx_threshold>>,
    ) -> approx_result,
    pub cutoff_memory_bytes: extern "C" fn(cutoff: Option<&approx_cutoff>) -> usize,
    pub threshold_takes:
        extern "C" fn(threshold: Option<&mut approx_threshold>, age: f64, weight: u64) -> bool,
    pub size_new:
        extern "C" fn(out: Option<&mut MaybeUninit<Box<approx_size_estimator>>>) -> approx_result,
    pub size_free: extern "C" fn(estimator: Option<Box<approx_size_estimator>>),
    pub size_add_outlier:
        extern "C" fn(estimator: Option<&mut approx_size_estimator>, bytes: u64) -> approx_result,
    pub size_add_sample:
        extern "C" fn(estimator: Option<&mut approx_size_estimator>, bytes: u64) -> approx_result,
    pub size_skip:
        extern "C" fn(estimator: Option<&mut approx_size_estimator>, entries: u64) -> approx_result,
    pub size_result: extern "C" fn(
        estimator: Option<&approx_size_estimator>,
        population: u64,
        estimate: Option<&mut MaybeUninit<approx_size_estimate>>,
    ) -> approx_result,
    pub pool_new: extern "C" fn(
        capacity: usize,
        out: Option<&mut MaybeUninit<Box<approx_pool>>>,
    ) -> approx_result,
    pub pool_free: extern "C" fn(pool: Option<Box<approx_pool>>),
    pub pool_offer:
        extern "C" fn(pool: Option<&mut approx_pool>, id: u64, rank: f64) -> approx_result,
    pub pool_pop: extern "C" fn(
        pool: Option<&mut approx_pool>,
        id: Option<&mut MaybeUninit<u64>>,
        rank: Option<&mut MaybeUninit<f64>>,
    ) -> approx_result,
    pub pool_len: extern "C" fn(pool: Option<&approx_pool>) -> usize,
    pub morris_hit: extern "C" fn(counter: u8, start: u8, log_factor: u32, random: u32) -> u8,
    pub morris_decay: extern "C" fn(counter: u8, idle: u64, period: u64) -> u8,
    pub morris_estimate: extern "C" fn(counter: u8, start: u8, log_factor: u32) -> u64,
    pub queues_new: extern "C" fn(
        kind: u32,
        capacity: u64,
        seed: u64,
        out: Option<&mut MaybeUninit<Box<approx_queues>>>,
    ) -> approx_result,
    pub queues_free: extern "C" fn(queues: Option<Box<approx_queues>>),
    pub queues_touch: extern "C" fn(
        queues: Option<&mut approx_queues>,
        id: u64,
        resident: Option<&mut MaybeUninit<bool>>,
    ) -> approx_result,
    pub queues_insert: unsafe extern "C" fn(
        queues: *mut approx_queues,
        id: u64,
        size: u64,
        evicted: approx_evicted_fn,
        host: *mut c_void,
    ) -> approx_result,
    pub queues_remove: extern "C" fn(queues: Option<&mut approx_queues>, id: u64) -> approx_result,
    pub queues_next_victim: extern "C" fn(
        queues: Option<&approx_queues>,
        id: Option<&mut MaybeUninit<u64>>,
    ) -> approx_result,
    pub evictor_touch: unsafe extern "C" fn(
        evictor: Option<&approx_evictor>,
        key: *const c_void,
        key_len: usize,
    ) -> approx_result,
    pub evictor_set_keep_recent:
        extern "C" fn(evictor: Option<&approx_evictor>, percent: u32) -> approx_result,
    pub evictor_save: unsafe extern "C" fn(
        evictor: Option<&approx_evictor>,
        buffer: *mut c_void,
        capacity: usize,
        len: Option<&mut MaybeUninit<usize>>,
    ) -> approx_result,
    pub evictor_restore: unsafe extern "C" fn(
        config: *const approx_evictor_config,
        buffer: *const c_void,
        len: usize,
        out: Option<&mut MaybeUninit<Box<approx_evictor>>>,
    ) -> approx_result,
    pub evictor_set_objective: extern "C" fn(
        evictor: Option<&approx_evictor>,
        objective: u32,
        cost: approx_cost_fn,
    ) -> approx_result,
    pub curve_new: extern "C" fn(
        limit_bytes: u64,
        objective: u32,
        seed: u64,
        out: Option<&mut MaybeUninit<Box<approx_curve>>>,
    ) -> approx_result,
    pub curve_free: extern "C" fn(curve: Option<Box<approx_curve>>),
    pub curve_set_limit:
        extern "C" fn(curve: Option<&mut approx_curve>, limit_bytes: u64) -> approx_result,
    pub curve_hit: unsafe extern "C" fn(
        curve: Option<&mut approx_curve>,
        key: *const c_void,
        key_len: usize,
        entry: Option<&approx_curve_entry>,
        now_ms: f64,
    ) -> approx_result,
    pub curve_miss: unsafe extern "C" fn(
        curve: Option<&mut approx_curve>,
        key: *const c_void,
        key_len: usize,
        now_ms: f64,
    ) -> approx_result,
    pub curve_store: unsafe extern "C" fn(
        curve: Option<&mut approx_curve>,
        key: *const c_void,
        key_len: usize,
        entry: Option<&approx_curve_entry>,
        now_ms: f64,
    ) -> approx_result,
    pub curve_remove: unsafe extern "C" fn(
        curve: Option<&mut approx_curve>,
        key: *const c_void,
        key_len: usize,
    ) -> approx_result,
    pub curve_result: extern "C" fn(
        curve: Option<&approx_curve>,
        report: Option<&mut MaybeUninit<approx_curve_report>>,
    ) -> approx_result,
    pub curve_set_unevictable:
        extern "C" fn(curve: Option<&mut approx_curve>, keys: u64, bytes: u64) -> approx_result,
    pub curve_reliable_points: extern "C" fn(
        curve: Option<&approx_curve>,
        bits: Option<&mut MaybeUninit<u64>>,
    ) -> approx_result,
}

static API: approx_api = approx_api {
    size: size_of::<approx_api>(),
    abi_version: APPROX_ABI_VERSION,
    result_text: approx_result_text,
    samples_add: approx_samples_add,
    evictor_new: approx_evictor_new,
    evictor_free: approx_evictor_free,
    evictor_hit: approx_evictor_hit,
    evictor_insert: approx_evictor_insert,
    evictor_removed: approx_evictor_removed,
    evictor_set_usage: approx_evictor_set_usage,
    evictor_set_budget: approx_evictor_set_budget,
    evictor_evict: approx_evictor_evict,
    evictor_stats: approx_evictor_stats,
    sketch_new: approx_sketch_new,
    sketch_free: approx_sketch_free,
    sketch_add: approx_sketch_add,
    sketch_merge: approx_sketch_merge,
    sketch_decay: approx_sketch_decay,
    sketch_quantile: approx_sketch_quantile,
    sketch_rank: approx_sketch_rank,
    sketch_serialize: approx_sketch_serialize,
    sketch_deserialize: approx_sketch_deserialize,
    cutoff_new: approx_cutoff_new,
    cutoff_free: approx_cutoff_free,
    cutoff_observe: approx_cutoff_observe,
    cutoff_threshold: approx_cutoff_threshold,
    cutoff_threshold_for_share: approx_cutoff_threshold_for_share,
    cutoff_memory_bytes: approx_cutoff_memory_bytes,
    threshold_takes: approx_threshold_takes,
    size_new: approx_size_new,
    size_free: approx_size_free,
    size_add_outlier: approx_size_add_outlier,
    size_add_sample: approx_size_add_sample,
    size_skip: approx_size_skip,
    size_result: approx_size_result,
    pool_new: approx_pool_new,
    pool_free: approx_pool_free,
    pool_offer: approx_pool_offer,
    pool_pop: approx_pool_pop,
    pool_len: approx_pool_len,
    morris_hit: approx_morris_hit,
    morris_decay: approx_morris_decay,
    morris_estimate: approx_morris_estimate,
    queues_new: approx_queues_new,
    queues_free: approx_queues_free,
    queues_touch: approx_queues_touch,
    queues_insert: approx_queues_insert,
    queues_remove: approx_queues_remove,
    queues_next_victim: approx_queues_next_victim,
    evictor_touch: approx_evictor_touch,
    evictor_set_keep_recent: approx_evictor_set_keep_recent,
    evictor_save: approx_evictor_save,
    evictor_restore: approx_evictor_restore,
    evictor_set_objective: approx_evictor_set_objective,
    curve_new: approx_curve_new,
    curve_free: approx_curve_free,
    curve_set_limit: approx_curve_set_limit,
    curve_hit: approx_curve_hit,
    curve_miss: approx_curve_miss,
    curve_store: approx_curve_store,
    curve_remove: approx_curve_remove,
    curve_result: approx_curve_result,
    curve_set_unevictable: approx_curve_set_unevictable,
    curve_reliable_points: approx_curve_reliable_points,
};

/// The APPROX_ABI_VERSION of the library that is running. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn approx_abi_version() -> u32 {
    APPROX_ABI_VERSION
}

/// The static table for an ABI version, or NULL if the library lacks that version. Any thread.
#[unsafe(no_mangle)]
pub extern "C" fn approx_get_api(abi_version: u32) -> Option<&'static approx_api> {
    (abi_version == APPROX_ABI_VERSION).then_some(&API)
}
