//! Command and load arguments, split at spaces. An error must be safe to send as a reply.
#![no_main]

use approx_evict::syntax::{
    parse_budget, parse_curve, parse_cutoff, parse_evict, parse_families, parse_load_arguments,
    parse_named_evict, parse_named_size, parse_purge, parse_size,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let words: Vec<_> = data.split(|&byte| byte == b' ').collect();
    let errors = [
        parse_evict(&words, 0).err(),
        parse_cutoff(&words, 0).err(),
        parse_size(&words, 0).err(),
        parse_named_evict(&words).err(),
        parse_named_size(&words).err(),
        parse_purge(&words, 0).err(),
        parse_budget(&words, 0).err(),
        parse_curve(&words).err(),
        parse_families(&words).err(),
        parse_load_arguments(&words).err(),
    ];
    for error in errors.iter().flatten() {
        assert!(error.len() < 1024 && error.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    }
});
