//! The curve, beside plain LRU caches that an application drives.

use std::collections::{BTreeMap, HashMap};

use approx_evict::advisor::{Curve, CurveReport, Item, Overhead};
use rand::prelude::*;

/// An exact LRU cache with TTLs, whose expired entries take no room.
#[derive(Default)]
struct Lru {
    limit: u64,
    used: u64,
    /// The last use, the size and the expiry.
    entries: HashMap<u64, (u64, u64, u64)>,
    by_use: BTreeMap<u64, u64>,
    by_expiry: BTreeMap<(u64, u64), ()>,
    reads: u64,
    misses: u64,
}

impl Lru {
    fn remove(&mut self, key: u64) -> Option<u64> {
        let (used_at, bytes, expiry) = self.entries.remove(&key)?;
        self.by_use.remove(&used_at);
        self.by_expiry.remove(&(expiry, key));
        self.used -= bytes;
        Some(expiry)
    }

    fn put(&mut self, key: u64, bytes: u64, now: u64, expiry: u64) {
        self.entries.insert(key, (now, bytes, expiry));
        self.by_use.insert(now, key);
        self.by_expiry.insert((expiry, key), ());
        self.used += bytes;
        while self.used > self.limit {
            self.remove(*self.by_use.values().next().unwrap());
        }
    }

    /// Returns whether the key was there.
    fn serve(&mut self, Request { key, bytes, ttl, kind }: Request, now: u64) -> bool {
        while let Some(&(_, expired)) = self.by_expiry.keys().next().filter(|first| first.0 <= now)
        {
            self.remove(expired);
        }
        let (old, fresh) = (self.remove(key), ttl.map_or(u64::MAX, |ttl| now + ttl));
        match kind {
            Kind::Read => self.put(key, bytes, now, old.unwrap_or(fresh)),
            Kind::Overwrite => self.put(key, bytes, now, fresh),
            Kind::Delete => {}
        }
        self.reads += u64::from(kind == Kind::Read);
        self.misses += u64::from(kind == Kind::Read && old.is_none());
        old.is_some()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Read,
    Overwrite,
    Delete,
}

#[derive(Clone, Copy)]
struct Request {
    key: u64,
    bytes: u64,
    ttl: Option<u64>,
    kind: Kind,
}

fn requests(keys: u64, churns: bool) -> impl Iterator<Item = Request> {
    let mut rng = SmallRng::seed_from_u64(keys);
    std::iter::repeat_with(move || {
        let key = (rng.random::<f64>().powi(3) * keys as f64) as u64;
        let kind = match rng.random_range(0..20) {
            0 if churns => Kind::Delete,
            1 | 2 if churns => Kind::Overwrite,
            _ => Kind::Read,
        };
        let ttl = (churns && !key.is_multiple_of(3)).then_some(keys * (key % 3) / 2);
        Request { key, bytes: 50 + key * 37 % 100, ttl, kind }
    })
}

/// A request takes a millisecond.
fn watch(curve: &mut Curve, real: &mut Lru, request: Request, now: u64) {
    let (name, mut item, now_ms) =
        (request.key.to_le_bytes(), Item::new(request.bytes), now as f64);
    item.ttl_ms = request.ttl.map(|ttl| ttl as f64);
    match (real.serve(request, now), request.kind) {
        (true, Kind::Read) => curve.hit(&name, item, now_ms),
        (false, Kind::Read) => {
            curve.miss(&name, now_ms);
            curve.store(&name, item, now_ms);
        }
        (_, Kind::Overwrite) => curve.store(&name, item, now_ms),
        (_, Kind::Delete) => curve.remove(&name),
    }
}

fn assert_follows_lru(keys: u64, count: u64, churns: bool, tolerance: f64) {
    let mut curve = Curve::new(keys * 20, 1);
    let mut truths =
        curve.report().points.map(|point| Lru { limit: point.limit, ..Lru::default() });
    let mut real = Lru { limit: keys * 20, ..Lru::default() };
    for (now, request) in (0..count).zip(requests(keys, churns)) {
        watch(&mut curve, &mut real, request, now);
        truths.iter_mut().for_each(|truth| _ = truth.serve(request, now));
    }
    let report = curve.report();
    assert!(report.reliable && curve.memory_bytes() <= *Curve::MEMORY_BYTES.end());
    assert_eq!(
        (report.reads, report.miss_ratio),
        (real.reads, real.misses as f64 / real.reads as f64)
    );
    for (point, truth) in report.points.iter().zip(truths) {
        let error = point.lru * truth.reads as f64 / truth.misses as f64 - 1.0;
        assert!(error.abs() <= tolerance, "{error:+.3} at {point:?}");
        assert!(point.adaptive < point.lru * 1.05, "{point:?}");
    }
}

#[test]
fn an_unsampled_curve_is_exact_for_lru() {
    assert_follows_lru(3000, 30_000, false, 1e-3);
}

#[test]
fn it_follows_ttls_overwrites_and_deletions() {
    assert_follows_lru(3000, 30_000, true, 0.05);
    assert_follows_lru(50_000, 250_000, true, 0.05);
}

fn watched(curve: &mut Curve, real: &mut Lru, times: std::ops::Range<u64>) -> CurveReport {
    let skipped = times.start as usize;
    times
        .zip(requests(3000, false).skip(skipped))
        .for_each(|(now, request)| watch(curve, real, request, now));
    curve.report()
}

#[test]
fn it_says_when_it_has_seen_too_little() {
    let (mut curve, mut real) = (Curve::new(60_000, 1), Lru { limit: 60_000, ..Lru::default() });
    assert!(!curve.report().reliable && !watched(&mut curve, &mut real, 0..5000).reliable);
    let before = watched(&mut curve, &mut real, 5000..20_000);
    assert!(before.reliable);

    curve.set_limit(120_000);
    let after = curve.report();
    assert!(!after.reliable && after.reads == before.reads);
    assert_eq!(after.points[4], before.points[6]);
    curve.set_limit(15_000);
    let lowered = watched(&mut curve, &mut real, 20_000..220_000);
    assert!(lowered.reliable && (lowered.points[8].lru / lowered.miss_ratio - 1.0).abs() < 0.05);
}

#[test]
fn a_point_is_reliable_only_once_it_is_right_for_a_warm_cache() {
    let (keys, mut curve) = (20_000, Curve::new(400_000, 1));
    let mut truths =
        curve.report().points.map(|point| Lru { limit: point.limit, ..Lru::default() });
    let (mut real, mut reports) = (Lru { limit: 400_000, ..Lru::default() }, Vec::new());
    for (now, request) in (0..500_000).zip(requests(keys, false)) {
        // The curve joins when every cache is warm.
        if now < 200_000 {
            real.serve(request, now);
            truths.iter_mut().for_each(|truth| (truth.reads, truth.misses) = (0, 0));
        } else {
            watch(&mut curve, &mut real, request, now);
            reports.extend((now % 15_000 == 0).then(|| curve.report()));
        }
        truths.iter_mut().for_each(|truth| _ = truth.serve(request, now));
    }
    for (report, (at, truth)) in
        reports.iter().flat_map(|own| truths.iter().enumerate().map(move |point| (own, point)))
    {
        let is_right =
            |lru: f64| (lru * truth.reads as f64 / truth.misses as f64 - 1.0).abs() < 0.1;
        assert!(
            !report.reliable_points[at] || is_right(report.points[at].lru),
            "{at} of {report:?}"
        );
        assert!(report.warm_points[at].is_none_or(|warm| is_right(warm.lru)), "{at} of {report:?}");
    }
    assert!(
        !reports[0].reliable_points[8]
            && reports[reports.len() - 1].reliable_points[..6] == [true; 6]
    );
}

#[test]
fn keys_older_than_the_curve_are_no_misses() {
    let mut curve = Curve::new(1 << 20, 1);
    (0..20_000u32).for_each(|n| curve.hit(&(n % 1000).to_le_bytes(), Item::new(100), 0.0));
    assert_eq!(curve.report().points[0].adaptive, 0.0);
}

#[test]
fn overheads_and_protected_keys_take_room() {
    let lru_at_limit = |overhead: Overhead, protected: u32| {
        let (mut curve, mut pinned) = (Curve::new(110_000, 1), Item::new(100));
        pinned.protected = true;
        curve.set_overheads(overhead, overhead);
        (0..protected).for_each(|n| curve.store(&n.to_be_bytes()[1..], pinned, 0.0));
        (0..20_000u32).for_each(|n| curve.hit(&(n % 1000).to_le_bytes(), Item::new(100), 0.0));
        curve.report().points[4].lru
    };
    let none = Overhead::default();
    assert_eq!(lru_at_limit(none, 0), 0.0);
    assert!(lru_at_limit(none, 200) > 0.9);
    for overhead in [
        Overhead { share: 0.2, ..none },
        Overhead { fixed_bytes: 20_000, ..none },
        Overhead { bytes_per_key: 20, ..none },
    ] {
        assert!(lru_at_limit(overhead, 0) > 0.9, "{overhead:?}");
    }
}

#[test]
fn unevictable_keys_are_charged_once_whether_or_not_they_were_seen() {
    let lru_at_limit = |seen: u32, keys: u64| {
        let (mut curve, mut pinned) = (Curve::new(120_000, 1), Item::new(100));
        pinned.protected = true;
        (0..seen).for_each(|n| curve.store(&n.to_be_bytes()[1..], pinned, 0.0));
        curve.set_unevictable(keys, keys * 100);
        (0..20_000u32).for_each(|n| curve.hit(&(n % 1000).to_le_bytes(), Item::new(100), 0.0));
        curve.report().points[4].lru
    };
    assert!(lru_at_limit(150, 150) == 0.0 && lru_at_limit(0, 250) > 0.9);
}

#[test]
fn counts_halve_each_day() {
    let mut curve = Curve::new(1000, 1);
    (0..4000).for_each(|_| curve.miss(b"k", 0.0));
    curve.miss(b"k", 2.5 * 86_400_000.0);
    assert_eq!((curve.report().reads, curve.report().points[4].adaptive), (1001, 1.0));
}

/// Its totals are unsigned, so any slip in them panics.
#[test]
fn any_sequence_keeps_its_bounds() {
    for (seed, memory) in [(1, *Curve::MEMORY_BYTES.start()), (2, *Curve::MEMORY_BYTES.end())] {
        let (mut curve, mut rng) = (Curve::new(200_000, seed), SmallRng::seed_from_u64(seed));
        curve.set_memory(memory).unwrap();
        for now in 0..150_000 {
            let name = rng.random_range(0..1 + now / 2u64).to_le_bytes();
            let mut item =
                Item::new(rng.random_range(0..100) << rng.random_range(0..12u32).saturating_sub(8));
            item.bytes = if rng.random_range(0..5000) == 0 { u64::MAX } else { item.bytes };
            item.ttl_ms = rng.random_bool(0.2).then(|| rng.random_range(0.0..50_000.0));
            item.protected = rng.random_bool(0.02);
            match rng.random_range(0..10_000) {
                0 => curve.set_limit(rng.random_range(0..400_000)),
                1..500 => curve.remove(&name),
                500..4000 => curve.miss(&name, now as f64),
                4000..7000 => curve.store(&name, item, now as f64),
                _ => curve.hit(&name, item, now as f64),
            }
            assert!(
                now % 1000 > 0 || curve.memory_bytes() <= memory,
                "{} of {memory}",
                curve.memory_bytes()
            );
        }
        let points = curve.report().points;
        assert!(
            points.is_sorted_by(|a, b| a.adaptive >= b.adaptive && a.lru >= b.lru)
                && points[0].lru <= 1.0
        );
    }
}
