//! The replies of the commands that report.

use crate::advisor::CurveReport;
use crate::advisor::families::Listed;
use crate::evict::{EvictJob, SizeJob, Stop};
use crate::redis::api::{Reply, allocated_bytes, text};
use crate::scope::OwnedKey;
use crate::sketch::{AgeProfile, Outliers, Weight};
use crate::syntax::{Amount, CutoffRequest};

const LISTED_GROUPS: usize = 100;

fn rounded(value: f64) -> Reply {
    Reply::Integer(value.round() as u64)
}

pub fn evict_reply(job: &EvictJob, scanned: u64, stop: Stop) -> Reply {
    let report = job.report();
    let mut fields = vec![
        ("keys", Reply::Integer(report.keys)),
        ("bytes", Reply::Integer(report.bytes)),
        ("scanned", Reply::Integer(scanned)),
        ("stop", text(stop.name())),
    ];
    if job.request().listed_victims > 0 {
        let names = report.victims.iter().map(|key| Reply::Bulk(key.as_key().name.to_vec()));
        fields.push(("victims", Reply::Array(names.collect())));
    }
    Reply::Map(fields)
}

pub fn cutoff_reply(
    request: &CutoffRequest,
    profile: &AgeProfile,
    scanned: u64,
    stop: Stop,
) -> Reply {
    let total_bytes = profile.total(Weight::Bytes);
    let share = match request.amount {
        Amount::Fraction(fraction) => fraction,
        Amount::Bytes(bytes) => bytes as f64 / total_bytes.max(1.0),
        Amount::Target(bytes) => 1.0 - bytes as f64 / total_bytes.max(1.0),
    };
    // A hair under, so that rounding cannot carry an exact amount into the next bucket.
    let cutoff =
        profile.cutoff(request.weight, share * profile.total(request.weight) * (1.0 - 1e-12));
    let mut fields = vec![
        ("idle_ms", Reply::Integer(cutoff.idle_ms)),
        ("keys", rounded(cutoff.keys)),
        ("bytes", rounded(cutoff.bytes)),
        ("total_keys", rounded(profile.total(Weight::Keys))),
        ("total_bytes", rounded(total_bytes)),
        ("scanned", Reply::Integer(scanned)),
    ];
    fields.extend(request.with_sketch.then(|| ("sketch", Reply::Bulk(profile.to_bytes()))));
    fields.extend(cut_short(stop));
    Reply::Map(fields)
}

pub fn size_reply(job: &SizeJob, grouped: bool, scanned: u64, stop: Stop, is_fair: bool) -> Reply {
    let mut estimate = job.estimate();
    if !is_fair {
        (estimate.low, estimate.high) = (0.0, estimate.high.max(allocated_bytes() as f64));
    }
    let mut fields = vec![
        ("bytes", rounded(estimate.bytes)),
        ("low", rounded(estimate.low)),
        ("high", rounded(estimate.high)),
        ("keys", rounded(estimate.keys)),
        ("scanned", Reply::Integer(scanned)),
    ];
    if grouped {
        let groups = job.groups(LISTED_GROUPS).into_iter().map(|group| {
            Reply::Map(vec![
                ("prefix", Reply::Bulk(group.prefix)),
                ("keys", rounded(group.keys)),
                ("bytes", rounded(group.bytes)),
            ])
        });
        fields.push(("groups", Reply::Array(groups.collect())));
    }
    fields.extend(cut_short(stop));
    Reply::Map(fields)
}

pub fn curve_reply(report: &CurveReport) -> Reply {
    let optional = |ratio: Option<f64>| ratio.map_or(Reply::Nil, Reply::Double);
    let points = report.points.iter().enumerate().map(|(at, point)| {
        Reply::Map(vec![
            ("limit", Reply::Integer(point.limit)),
            ("adaptive", Reply::Double(point.adaptive)),
            ("lru", Reply::Double(point.lru)),
            ("reliable", Reply::Integer(report.reliable_points[at].into())),
            ("warm_adaptive", optional(report.warm_points[at].map(|warm| warm.adaptive))),
            ("warm_lru", optional(report.warm_points[at].map(|warm| warm.lru))),
            ("warm_bytes_ratio", optional(report.warm_bytes_ratios[at])),
        ])
    });
    Reply::Map(vec![
        ("reads", Reply::Integer(report.reads)),
        ("miss_ratio", Reply::Double(report.miss_ratio)),
        ("limit", Reply::Integer(report.limit)),
        ("reliable", Reply::Integer(report.reliable.into())),
        ("points", Reply::Array(points.collect())),
        ("warm_miss_ratio", optional(report.warm_miss_ratio)),
        ("unevictable_bytes", Reply::Integer(report.unevictable_bytes)),
    ])
}

/// Each of the `largest` keys is listed under the longest pattern that it matches.
pub fn families_reply(
    families: &[Listed],
    largest: Option<&Outliers<OwnedKey>>,
    compared_share: f64,
) -> Reply {
    let family_of = |key: &OwnedKey| Listed::pattern_of(families, key.as_key().name);
    let keys: Vec<_> =
        largest.iter().flat_map(|keys| keys.iter()).map(|key| (family_of(key.0), key)).collect();
    let described = families.iter().map(|Listed { pattern, figures, refill_us, .. }| {
        let mut fields = vec![
            ("pattern", Reply::Bulk(pattern.clone())),
            ("keys", rounded(figures.keys)),
            ("bytes", rounded(figures.bytes)),
            ("reads", rounded(figures.reads)),
            ("misses", rounded(figures.misses)),
            ("writes", rounded(figures.writes)),
            ("refill_us", Reply::Integer(refill_us.unwrap_or(0).into())),
            ("volatile_keys", rounded(figures.volatile_keys)),
            ("adaptive_misses", rounded(figures.adaptive_misses(compared_share))),
        ];
        let own = keys.iter().filter(|(family, _)| *family == Some(&pattern[..])).map(
            |(_, (key, bytes))| {
                Reply::Map(vec![
                    ("key", Reply::Bulk(key.as_key().name.into())),
                    ("db", Reply::Integer(key.as_key().space.into())),
                    ("bytes", Reply::Integer(*bytes)),
                ])
            },
        );
        fields.extend(largest.map(|_| ("largest_keys", Reply::Array(own.collect()))));
        fields.push(("evicted_keys", rounded(figures.evicted_keys)));
        Reply::Map(fields)
    });
    Reply::Array(described.collect())
}

fn cut_short(stop: Stop) -> Option<(&'static str, Reply)> {
    (stop == Stop::Time).then(|| ("stop", text(stop.name())))
}

/// Says how many sizes were not the server's own figure for a whole value, if any.
pub fn with_unmeasured(mut reply: Reply, keys: u64) -> Reply {
    if let Reply::Map(fields) = &mut reply {
        fields.extend((keys > 0).then_some(("unmeasured", Reply::Integer(keys))));
    }
    reply
}
