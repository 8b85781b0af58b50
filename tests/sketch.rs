//! The DDSketch against exact quantiles and `sketches-ddsketch`, and its stored formats.

use approx_evict::Error;
use approx_evict::sketch::{AgeProfile, DDSketch, Weight};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn sketch_of(alpha: f64, entries: &[(f64, u32)]) -> DDSketch {
    let mut sketch = DDSketch::with_max_buckets(alpha, DDSketch::MAX_BUCKETS).unwrap();
    entries.iter().for_each(|&(value, weight)| sketch.add_weighted(value, weight.into()).unwrap());
    sketch
}

/// Weighted values over twelve decades, with zeros and ties.
fn entries(counts: std::ops::Range<usize>) -> impl Strategy<Value = Vec<(f64, u32)>> {
    let value = prop_oneof![1 => Just(0.0), 2 => (1..5u8).prop_map(f64::from), 8 => (-7.0..21.0).prop_map(f64::exp)];
    prop::collection::vec((value, 1..1000u32), counts)
}

fn with_checksum(mut body: Vec<u8>) -> Vec<u8> {
    body.extend(crc32fast::hash(&body).to_le_bytes());
    body
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn quantiles_and_ranks_keep_their_bound(mut entries in entries(1..300), alpha in 0.001..0.2, q in 0.0..=1.0) {
        let sketch = sketch_of(alpha, &entries);
        entries.sort_by(|a, b| a.0.total_cmp(&b.0));
        let weight_to = |value: f64| entries.iter().filter(|e| e.0 <= value).map(|e| f64::from(e.1)).sum::<f64>();
        let exact = entries.iter().find(|e| weight_to(e.0) >= q * sketch.total_weight()).unwrap().0;
        let found = sketch.quantile(q).unwrap().unwrap();
        prop_assert!((found - exact).abs() <= alpha * exact * (1.0 + 1e-9), "{} against {}", found, exact);
        let bucket_end = exact * (1.0 + alpha) / (1.0 - alpha);
        prop_assert!((weight_to(exact)..=weight_to(bucket_end)).contains(&sketch.rank(exact).unwrap()));
    }

    #[test]
    fn it_agrees_with_the_other_crate(entries in entries(1..300), rank in any::<prop::sample::Index>()) {
        let mut theirs = sketches_ddsketch::DDSketch::new(sketches_ddsketch::Config::new(0.01, 4096, 1e-9));
        let mut ours = DDSketch::new(0.01).unwrap();
        for &(value, _) in &entries {
            theirs.add(value);
            ours.add(value).unwrap();
        }
        // The two number their ranks differently, so each is asked for the same element.
        let (rank, count) = (rank.index(entries.len()) as f64 + 0.5, entries.len() as f64);
        let theirs = theirs.quantile((rank / (count - 1.0)).min(1.0)).unwrap().unwrap();
        let ours = ours.quantile(rank / count).unwrap().unwrap();
        prop_assert!((ours - theirs).abs() <= 0.0203 * theirs, "{} against {}", ours, theirs);
    }

    #[test]
    fn merged_equals_combined(parts in prop::collection::vec(entries(0..20), 0..6), buckets in 2..2000usize) {
        let bounded = |entries: &[(f64, u32)]| {
            let mut sketch = DDSketch::with_max_buckets(0.01, buckets).unwrap();
            entries.iter().for_each(|&(value, weight)| sketch.add_weighted(value, weight.into()).unwrap());
            sketch
        };
        let mut merged = bounded(&[]);
        parts.iter().for_each(|part| merged.merge(&bounded(part)).unwrap());
        prop_assert_eq!(merged, bounded(&parts.concat()));
    }

    #[test]
    fn blobs_round_trip_and_damage_is_refused(entries in entries(0..30), at in any::<prop::sample::Index>(), flip in 1..=255u8) {
        let sketch = sketch_of(0.05, &entries);
        let mut blob = sketch.to_bytes();
        prop_assert_eq!(DDSketch::from_bytes(&blob), Ok(sketch));
        let at = at.index(blob.len());
        prop_assert!(DDSketch::from_bytes(&blob[..at]).is_err());
        blob[at] ^= flip;
        prop_assert!(DDSketch::from_bytes(&blob).is_err());
    }
}

#[test]
fn bad_numbers_are_refused_and_change_nothing() {
    let mut sketch = sketch_of(0.01, &[(1.0, 1), (100.0, 1)]);
    let before = sketch.clone();
    for bad in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -1.0] {
        assert!(
            DDSketch::new(bad).is_err()
                && sketch.add(bad).is_err()
                && sketch.add_weighted(5.0, bad).is_err()
        );
        assert!(
            sketch.quantile(bad).is_err()
                && sketch.rank(bad).is_err()
                && sketch.decay(bad).is_err()
        );
    }
    assert_eq!(sketch.merge(&sketch_of(0.02, &[])), Err(Error::AccuracyMismatch));
    assert_eq!(sketch, before);
}

#[test]
fn a_blob_with_a_good_checksum_is_still_checked() {
    let blob = sketch_of(0.01, &[(5.0, 1)]).to_bytes();
    let patched = |at: usize, bytes: &[u8]| {
        let mut body = blob[..blob.len() - 4].to_vec();
        body[at..at + bytes.len()].copy_from_slice(bytes);
        DDSketch::from_bytes(&with_checksum(body))
    };
    assert_eq!(patched(4, &[2]), Err(Error::UnknownVersion(2)));
    for float_at in [5, 13, 21, 29, 49] {
        assert!(patched(float_at, &f64::NAN.to_le_bytes()).is_err());
    }
    for integer_at in [37, 41, 45] {
        assert!(patched(integer_at, &i32::MAX.to_le_bytes()).is_err());
    }
}

#[test]
fn bounded_buckets_keep_the_high_quantiles() {
    let mut sketch = DDSketch::with_max_buckets(0.01, 128).unwrap();
    (1..=100_000).for_each(|n| sketch.add(n.into()).unwrap());
    assert!(sketch.memory_bytes() < 4096 && sketch.total_weight() == 100_000.0);
    assert!((sketch.quantile(0.5).unwrap().unwrap() / 50_000.0 - 1.0).abs() <= 0.01);
}

#[test]
fn decay_lets_new_values_take_over() {
    let mut sketch = sketch_of(0.01, &[(10.0, 100)]);
    sketch.decay(0.25).unwrap();
    sketch.add_weighted(1000.0, 30.0).unwrap();
    assert!(sketch.quantile(0.5).unwrap().unwrap() > 990.0);
    sketch.decay(0.0).unwrap();
    assert_eq!(sketch.quantile(0.5), Ok(None));
}

#[test]
fn format_version_1_still_opens() {
    let sketch = DDSketch::from_bytes(include_bytes!("fixtures/sketch-v1.bin")).unwrap();
    assert_eq!(sketch, sketch_of(0.05, &[(0.0, 2), (3.0, 5), (400.0, 7)]));
    let profile = AgeProfile::from_bytes(include_bytes!("fixtures/age-profile-v1.bin")).unwrap();
    assert_eq!((profile.total(Weight::Keys), profile.total(Weight::Bytes)), (3.0, 600.0));
    let cutoff = profile.cutoff(Weight::Bytes, 400.0);
    assert!((900..=1000).contains(&cutoff.idle_ms) && (cutoff.keys, cutoff.bytes) == (2.0, 500.0));
}
