//! The DDSketch alone.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use super::{approx_result, bytes, copy_out, guard, present, produce};
use crate::sketch::{DDSketch, MAX_BLOB_BYTES};

/// Weighted quantiles of non-negative values, within a relative error. One thread at a time.
pub struct approx_sketch(DDSketch);

/// Makes a sketch, which you free with approx_sketch_free. `accuracy` is from 0.0001 to 0.5.
/// `max_buckets` is from 2 to 32768, or 0 for 4096; past it the lowest values lose accuracy.
#[unsafe(no_mangle)]
pub extern "C" fn approx_sketch_new(
    accuracy: f64,
    max_buckets: usize,
    out: Option<&mut MaybeUninit<Box<approx_sketch>>>,
) -> approx_result {
    let max_buckets = if max_buckets == 0 { DDSketch::DEFAULT_BUCKETS } else { max_buckets };
    produce(out, || Ok(Box::new(approx_sketch(DDSketch::with_max_buckets(accuracy, max_buckets)?))))
}

/// Frees a sketch; NULL is fine.
#[unsafe(no_mangle)]
pub extern "C" fn approx_sketch_free(_sketch: Option<Box<approx_sketch>>) {}

/// Adds a value that is finite and not negative, with a weight from 0 to 1e100.
#[unsafe(no_mangle)]
pub extern "C" fn approx_sketch_add(
    sketch: Option<&mut approx_sketch>,
    value: f64,
    weight: f64,
) -> approx_result {
    guard(|| Ok(present(sketch)?.0.add_weighted(value, weight)?))
}

/// Adds all of `other`, which stays yours and may be `sketch` itself.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_sketch_merge(
    sketch: *mut approx_sketch,
    other: *const approx_sketch,
) -> approx_result {
    guard(|| {
        // SAFETY: each is null or a live sketch. The copy ends one borrow before the other begins.
        unsafe {
            let other = present(other.as_ref())?.0.clone();
            Ok(present(sketch.as_mut())?.0.merge(&other)?)
        }
    })
}

/// Multiplies every weight by `factor`, from 0 to 1.
#[unsafe(no_mangle)]
pub extern "C" fn approx_sketch_decay(
    sketch: Option<&mut approx_sketch>,
    factor: f64,
) -> approx_result {
    guard(|| Ok(present(sketch)?.0.decay(factor)?))
}

/// The value at quantile `q`, from 0 to 1. An empty sketch gives APPROX_ERR_EMPTY.
#[unsafe(no_mangle)]
pub extern "C" fn approx_sketch_quantile(
    sketch: Option<&approx_sketch>,
    q: f64,
    value: Option<&mut MaybeUninit<f64>>,
) -> approx_result {
    produce(value, || present(sketch)?.0.quantile(q)?.ok_or(approx_result::APPROX_ERR_EMPTY))
}

/// The weight at or below `value`. DBL_MAX gives the total.
#[unsafe(no_mangle)]
pub extern "C" fn approx_sketch_rank(
    sketch: Option<&approx_sketch>,
    value: f64,
    weight: Option<&mut MaybeUninit<f64>>,
) -> approx_result {
    produce(weight, || Ok(present(sketch)?.0.rank(value)?))
}

/// Writes the sketch into your buffer, and its length into `len`. With a NULL buffer it gives only
/// the length. A buffer that is too short gives APPROX_ERR_FULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_sketch_serialize(
    sketch: Option<&approx_sketch>,
    buffer: *mut c_void,
    capacity: usize,
    len: Option<&mut MaybeUninit<usize>>,
) -> approx_result {
    // SAFETY: the caller lends `capacity` bytes.
    produce(len, || unsafe { copy_out(&present(sketch)?.0.to_bytes(), buffer, capacity) })
}

/// Makes a sketch from serialized bytes, 1 MB at most. You free it with approx_sketch_free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn approx_sketch_deserialize(
    buffer: *const c_void,
    len: usize,
    out: Option<&mut MaybeUninit<Box<approx_sketch>>>,
) -> approx_result {
    produce(out, || {
        // SAFETY: the caller lends `len` bytes.
        let blob = unsafe { bytes(buffer, len, MAX_BLOB_BYTES) }?;
        Ok(Box::new(approx_sketch(DDSketch::from_bytes(blob)?)))
    })
}
