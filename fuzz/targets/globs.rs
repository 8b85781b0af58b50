//! A name, then patterns, split at commas. The index must agree with each pattern alone.
#![no_main]

use approx_evict::scope::{Glob, GlobSet};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut parts = data.split(|&byte| byte == b',');
    let name = parts.next().unwrap_or_default();
    let globs: Vec<_> = parts.filter_map(|pattern| Glob::new(pattern).ok()).collect();
    let matching = globs.iter().filter(|glob| glob.matches(name)).count();
    assert_eq!(GlobSet::new(globs).matching(name).count(), matching);
});
