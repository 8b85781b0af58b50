//! The two-pass cutoff and the size estimator, for stores that can scan but not sort.

use std::mem::MaybeUninit;

use super::{approx_result, guard, in_range, present, produce};
use crate::evict::{Cutoff, CutoffMode, Threshold};
use crate::sketch::SizeEstimator;

/// You show the cutoff every entry.
pub const APPROX_CUTOFF_FULL: u32 = 0;
/// You show it a uniform sample.
pub const APPROX_CUTOFF_SAMPLED: u32 = 1;
/// You show it every entry, and it keeps `parameter` of them: from 1 to 2^24, 16 bytes each.
pub const APPROX_CUTOFF_RESERVOIR: u32 = 2;
/// You show it samples all the time, and their weight halves after each `parameter` more.
pub const APPROX_CUTOFF_WARM: u32 = 3;

/// The first pass of an eviction: it learns how the weight is spread over ages.
/// One thread at a time.
pub struct approx_cutoff(Cutoff);

/// The second pass's test. Ages above `high` go, and ages up to `low` stay. Of the weight between
/// them, `share` goes; `owed` is its running account. It is a plain value, and yours.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_threshold {
    pub low: f64,
    pub high: f64,
    pub share: f64,
    pub owed: f64,
}

impl From<Threshold> for approx_threshold {
    fn from(Threshold { low, high, share, owed }: Threshold) -> Self {
        Self { low, high, share, owed }
    }
}

/// Makes a cutoff, which you free with approx_cutoff_free. `mode` is one of APPROX_CUTOFF_*, and
/// `accuracy` is from 0.0001 to 0.5.
#[unsafe(no_mangle)]
pub extern "C" fn approx_cutoff_new(
    mode: u32,
    parameter: u64,
    accuracy: f64,
    seed: u64,
    out: Option<&mut MaybeUninit<Box<approx_cutoff>>>,
) -> approx_result {
    produce(out, || {
        let mode = match mode {
            APPROX_CUTOFF_FULL => CutoffMode::Full,
            APPROX_CUTOFF_SAMPLED => CutoffMode::Sampled,
            APPROX_CUTOFF_RESERVOIR => CutoffMode::Reservoir(parameter.try_into().unwrap_or(0)),
            APPROX_CUTOFF_WARM => CutoffMode::Warm(parameter),
            _ => return Err(approx_result::APPROX_ERR_RANGE),
        };
        Ok(Box::new(approx_cutoff(Cutoff::new(mode, accuracy, seed)?)))
    })
}

/// Frees a cutoff; NULL is fine.
#[unsafe(no_mangle)]
pub extern "C" fn approx_cutoff_free(_cutoff: Option<Box<approx_cutoff>>) {}

/// Shows it an entry: its age in any unit, and its bytes, or 1 to count entries.
#[unsafe(no_mangle)]
pub extern "C" fn approx_cutoff_observe(
    cutoff: Option<&mut approx_cutoff>,
    age: f64,
    weight: u64,
) -> approx_result {
    guard(|| Ok(present(cutoff)?.0.observe(age, weight)?))
}

/// The threshold that frees `amount` of weight. `population` is the count of all entries, which
/// the sampled and warm modes need. With nothing observed, the threshold takes nothing.
#[unsafe(no_mangle)]
pub extern "C" fn approx_cutoff_threshold(
    cutoff: Option<&approx_cutoff>,
    amount: u64,
    population: u64,
    threshold: Option<&mut MaybeUninit<approx_threshold>>,
) -> approx_result {
    produce(threshold, || Ok(present(cutoff)?.0.threshold(amount, population).into()))
}

/// The threshold that frees a share, from 0 to 1, of the weight.
#[unsafe(no_mangle)]
pub extern "C" fn approx_cutoff_threshold_for_share(
    cutoff: Option<&approx_cutoff>,
    share: f64,
    threshold: Option<&mut MaybeUninit<approx_threshold>>,
) -> approx_result {
    produce(threshold, || Ok(present(cutoff)?.0.threshold_for_share(share)?.into()))
}

/// The cutoff's own memory in bytes; 0 for NULL.
#[unsafe(no_mangle)]
pub extern "C" fn approx_cutoff_memory_bytes(cutoff: Option<&approx_cutoff>) -> usize {
    cutoff.map_or(0, |cutoff| cutoff.0.memory_bytes())
}

/// Whether an entry goes. Ask once for each, with its age read afresh. False for NULL or NaN.
/// One thread at a time for one threshold; each thread may have a copy.
#[unsafe(no_mangle)]
pub extern "C" fn approx_threshold_takes(
    threshold: Option<&mut approx_threshold>,
    age: f64,
    weight: u64,
) -> bool {
    threshold.is_some_and(|threshold| {
        let approx_threshold { low, high, share, owed } = *threshold;
        let mut working = Threshold { low, high, share, owed };
        let goes = working.takes(age, weight);
        *threshold = working.into();
        goes
    })
}

/// Estimates a total size from a uniform sample and the known giants. One thread at a time.
pub struct approx_size_estimator(SizeEstimator);

/// An estimate with its 95% interval.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct approx_size_estimate {
    pub bytes: f64,
    pub low: f64,
    pub high: f64,
    pub entries: f64,
}

/// Makes an estimator, which you free with approx_size_free.
#[unsafe(no_mangle)]
pub extern "C" fn approx_size_new(
    out: Option<&mut MaybeUninit<Box<approx_size_estimator>>>,
) -> approx_result {
    produce(out, || Ok(Box::new(approx_size_estimator(SizeEstimator::default()))))
}

/// Frees an estimator; NULL is fine.
#[unsafe(no_mangle)]
pub extern "C" fn approx_size_free(_estimator: Option<Box<approx_size_estimator>>) {}

/// Adds an entry that was chosen for its size, and counts exactly. If the sample draws it too,
/// leave it out there. Tell them apart by identity, since sizes can tie.
#[unsafe(no_mangle)]
pub extern "C" fn approx_size_add_outlier(
    estimator: Option<&mut approx_size_estimator>,
    bytes: u64,
) -> approx_result {
    guard(|| present(estimator).map(|estimator| estimator.0.add_outlier(bytes)))
}

/// Adds an entry of the sample.
#[unsafe(no_mangle)]
pub extern "C" fn approx_size_add_sample(
    estimator: Option<&mut approx_size_estimator>,
    bytes: u64,
) -> approx_result {
    guard(|| present(estimator).map(|estimator| estimator.0.add_sample(bytes)))
}

/// Counts sampled entries that lie outside what is being measured.
#[unsafe(no_mangle)]
pub extern "C" fn approx_size_skip(
    estimator: Option<&mut approx_size_estimator>,
    entries: u64,
) -> approx_result {
    guard(|| present(estimator).map(|estimator| estimator.0.skip(entries)))
}

/// The estimate for `population` entries, outliers included: at most 2^53.
#[unsafe(no_mangle)]
pub extern "C" fn approx_size_result(
    estimator: Option<&approx_size_estimator>,
    population: u64,
    estimate: Option<&mut MaybeUninit<approx_size_estimate>>,
) -> approx_result {
    produce(estimate, || {
        in_range(population <= 1 << 53)?;
        let found = present(estimator)?.0.estimate(population);
        Ok(approx_size_estimate {
            bytes: found.bytes,
            low: found.low,
            high: found.high,
            entries: found.keys,
        })
    })
}
