//! Trace files of every format.
#![no_main]

use approx_sim::trace::{ReadOptions, Trace};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let options =
        ReadOptions { requests: Some(10_000), value_size: Some(1), ..ReadOptions::default() };
    if let Ok(trace) = Trace::read("trace", data, &options) {
        assert!(trace.requests().all(|key| (key as usize) < trace.sizes.len()));
    }
});
