//! Blobs, given a good checksum so that the fuzzer gets past it. What opens must be usable.
#![no_main]

use approx_evict::policy::{Action, History};
use approx_evict::sketch::{AgeProfile, DDSketch, Weight};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let blob = [data, &crc32fast::hash(data).to_le_bytes()].concat();
    if let Ok(mut sketch) = DDSketch::from_bytes(&blob) {
        assert_eq!(DDSketch::from_bytes(&sketch.to_bytes()).as_ref(), Ok(&sketch));
        sketch.merge(&sketch.clone()).unwrap();
        for q in [0.0, 0.5, 1.0] {
            assert!(sketch.quantile(q).unwrap().is_none_or(f64::is_finite));
        }
        for value in [0.0, 1e-300, 1.0, f64::MAX] {
            sketch.add(value).unwrap();
            assert!(sketch.rank(value).unwrap() > 0.0);
        }
    }
    if let Ok(mut history) = History::load(blob.as_slice(), 1e12) {
        let actions: Vec<_> =
            (0..300u64).map(|n| ((n % 90).wrapping_mul(u64::MAX / 89), Action::Read)).collect();
        history.record_actions(&actions, 1e12);
        history.set_resident_keys(1000);
        while history.tidy() {}
    }
    if let Ok(mut profile) = AgeProfile::from_bytes(&blob) {
        profile.merge(&profile.clone()).unwrap();
        for weight in [Weight::Bytes, Weight::Keys] {
            assert!(profile.cutoff(weight, profile.total(weight) / 3.0).bytes.is_finite());
        }
    }
});
