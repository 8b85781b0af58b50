//! Each family's size and age from the sample, with its traffic from the advisor.

use approx_evict::advisor::families::Listed;
use approx_evict::scope::Glob;

use super::sample::{Sample, interval};

const DAY_SECONDS: f64 = 86_400.0;

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub reads: f64,
    pub misses: f64,
    pub adaptive_misses: f64,
    pub writes: f64,
    pub evicted_keys: f64,
    pub refill_us: f64,
}

#[derive(Clone, Copy)]
pub struct IdleTimes {
    pub median_ms: f64,
    pub share_over_a_day: f64,
}

#[derive(Clone, Default)]
pub struct Family {
    pub pattern: Vec<u8>,
    pub keys: f64,
    pub volatile_keys: f64,
    /// `None` where the server gives no size for its keys.
    pub bytes: Option<f64>,
    /// Of the bytes, at 95% confidence.
    pub interval: Option<(f64, f64)>,
    pub idle_times: Option<IdleTimes>,
    pub traffic: Traffic,
}

fn idle_times(family: &Listed) -> Option<IdleTimes> {
    let seconds = &family.spread.as_ref()?.idle_seconds;
    let median = seconds.quantile(0.5).ok()??;
    let within_a_day = seconds.rank(DAY_SECONDS).ok()? / seconds.total_weight();
    Some(IdleTimes { median_ms: median * 1000.0, share_over_a_day: (1.0 - within_a_day).max(0.0) })
}

fn sampled(family: &Listed, sample: &Sample) -> Family {
    let bytes = sample.known(family.figures.bytes);
    Family {
        pattern: family.pattern.clone(),
        keys: family.figures.keys,
        volatile_keys: family.figures.volatile_keys,
        bytes,
        interval: bytes.map(|_| interval(family)),
        idle_times: idle_times(family),
        traffic: Traffic::default(),
    }
}

/// Whether the wider pattern matches the other, read as a name.
pub fn covers(wider: &[u8], pattern: &[u8]) -> bool {
    wider != pattern && Glob::new(wider).is_ok_and(|glob| glob.matches(pattern))
}

impl Traffic {
    /// The refill time is that of the part with more misses.
    pub fn add(&mut self, other: Self) {
        if other.misses >= self.misses {
            self.refill_us = other.refill_us;
        }
        self.reads += other.reads;
        self.misses += other.misses;
        self.adaptive_misses += other.adaptive_misses;
        self.writes += other.writes;
        self.evicted_keys += other.evicted_keys;
    }
}

/// Largest first. The advisor has seen other keys than the sample, so the two can cut a kind of key
/// differently. Then the advisor's traffic goes to the sample's family that covers it, if there is one.
pub fn joined(sample: &Sample, advised: &[Family]) -> Vec<Family> {
    let mut families: Vec<_> = sample.families.iter().map(|own| sampled(own, sample)).collect();
    let mut unsampled = Vec::new();
    for own in advised {
        if let Some(same) = families.iter_mut().find(|other| other.pattern == own.pattern) {
            same.traffic.add(own.traffic);
            // The module searches all keys for large ones, which a sample can miss.
            if !sample.is_whole && own.bytes > same.interval.map(|(_, high)| high) {
                same.bytes = own.bytes;
                same.interval = None;
            }
            continue;
        }
        let wider = families.iter_mut().filter(|other| covers(&other.pattern, &own.pattern));
        let wider = wider.filter(|other| other.pattern != b"*" && other.bytes >= own.bytes);
        match wider.max_by_key(|other| other.pattern.len()) {
            Some(wider) => wider.traffic.add(own.traffic),
            None => unsampled.push(own.clone()),
        }
    }
    for mut own in unsampled {
        // Its keys are counted in the sample's narrower families, or in the rest.
        if sample.is_whole || families.iter().any(|other| covers(&own.pattern, &other.pattern)) {
            own = Family {
                pattern: own.pattern,
                traffic: own.traffic,
                bytes: Some(0.0),
                ..Family::default()
            };
        }
        if own.keys + own.traffic.reads + own.traffic.writes > 0.0 {
            families.push(own);
        }
    }
    families.sort_by(|a, b| b.bytes.unwrap_or(0.0).total_cmp(&a.bytes.unwrap_or(0.0)));
    families
}
