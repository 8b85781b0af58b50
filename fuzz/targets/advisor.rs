//! Runs of traffic, six bytes each, at extreme sizes, limits and costs. The curve must stay a curve,
//! within its memory.
#![no_main]

use approx_evict::advisor::families::Families;
use approx_evict::advisor::{Curve, Item};
use approx_evict::policy::Objective;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut curve, mut families, mut now_us) = (Curve::new(1 << 20, 1), Families::new(1), 0);
    for (at, &[verb, first, count, size, time, cost]) in
        data.as_chunks().0.iter().take(40).enumerate()
    {
        let bytes = u64::MAX.checked_shr((size % 65).into()).unwrap_or(0);
        let mut item = Item::new(bytes);
        item.ttl_ms = (time % 2 == 1).then_some(time.into());
        (item.cost, item.protected) = (f64::from(cost).powi(5), cost == 1);
        now_us += u64::from(time).pow(5);
        let now_ms = now_us as f64 / 1000.0;
        match verb % 8 {
            0 => curve.set_limit(bytes),
            1 => {
                curve.set_objective([Objective::Misses, Objective::Bytes, Objective::Time][at % 3])
            }
            2 => families.end_period(now_us),
            verb => (0..u32::from(count) * 8).for_each(|n| {
                let name = [
                    &data[at..][..usize::from(first) % 6],
                    (u32::from(first) * 99 + n).to_string().as_bytes(),
                ]
                .concat();
                match verb {
                    3 => curve.remove(&name),
                    4 => curve.hit(&name, item, now_ms),
                    5 => curve.store(&name, item, now_ms),
                    _ => {
                        curve.miss(&name, now_ms);
                        curve.store(&name, item, now_ms);
                        families.note_read(&name);
                        families.note_miss(&name, || now_us);
                        families.note_write(&name, || now_us + u64::from(cost));
                        assert!(families.miss_cost(&name).is_finite());
                    }
                }
            }),
        }
        let mut ratios =
            curve.report().points.into_iter().flat_map(|point| [point.adaptive, point.lru]);
        assert!(ratios.all(|ratio| (0.0..=1.0).contains(&ratio)));
        assert!(curve.memory_bytes() < 1_800_000);
    }
});
