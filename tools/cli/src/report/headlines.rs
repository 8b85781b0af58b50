//! What the figures mean, and the config lines that follow from them.

use approx_evict::syntax::quoted;

use super::curve::{Curve, Needed};
use super::gather::Gathered;
use crate::frameworks::Search;
use crate::text::{bytes, count, percent};

/// The share of `maxmemory` that the report proposes for `approx.maxmemory`.
const LEVEL_SHARE: f64 = 0.9;
/// What it proposes for a server that is nearly empty.
const LEAST_MAXMEMORY_MB: f64 = 64.0;
/// A smaller saving is within the curve's error.
const LEAST_SAVING: f64 = 0.05;
/// The curve is seldom further than this from the real miss ratio.
const CURVE_ERROR: f64 = 0.1;
/// `time` is proposed where families with this share of the misses differ this much in refill time.
const NOTABLE_MISSES: f64 = 0.02;
const NOTABLE_REFILL_RATIO: f64 = 5.0;

/// A figure, and the sentence that explains it.
pub struct Headline {
    pub label: &'static str,
    pub figure: String,
    pub detail: String,
}

fn headline(label: &'static str, figure: impl Into<String>, detail: impl Into<String>) -> Headline {
    Headline { label, figure: figure.into(), detail: detail.into() }
}

pub fn headlines(found: &Gathered) -> Vec<Headline> {
    let limit = if found.maxmemory > 0.0 {
        format!("of a maxmemory of {}", bytes(found.maxmemory))
    } else {
        "with no maxmemory".into()
    };
    let mut headlines = vec![headline("Memory in use", bytes(found.used_memory), limit)];
    let Some(curve) = &found.curve else { return headlines };
    let policy = if found.level > 0.0 { "this module" } else { &found.native_policy };
    headlines.push(headline(
        "Misses now",
        percent(curve.miss_ratio),
        format!("of {} reads, under {policy}", count(curve.reads)),
    ));
    if curve.reliable {
        headlines.extend(if found.level > 0.0 {
            since_switching(found, curve)
        } else {
            on_switching(curve)
        });
    }
    headlines
}

fn on_switching(curve: &Curve) -> [Headline; 2] {
    let misses = percent(curve.adaptive_at(curve.limit * LEVEL_SHARE));
    let saving = |level: f64, bound: &str| match curve.limit - level / LEVEL_SHARE {
        saved if saved < curve.limit * LEAST_SAVING => {
            ("none".into(), "once headroom is set aside".into())
        }
        saved => (
            format!("{bound}{}", bytes(saved)),
            format!("a maxmemory of {} would miss no more than now", bytes(level / LEVEL_SHARE)),
        ),
    };
    let (saved, detail): (String, String) =
        match curve.needed(curve.miss_ratio, |point| point.adaptive) {
            Needed::AtMost(level) => saving(level, "over "),
            Needed::About(level) | Needed::MoreThan(level) => saving(level, ""),
        };
    [
        headline(
            "Misses with adaptive",
            misses,
            "in the same memory, a tenth of it kept as headroom",
        ),
        headline("Memory that could be saved", saved, detail),
    ]
}

fn since_switching(found: &Gathered, curve: &Curve) -> [Headline; 2] {
    let for_lru = match curve.needed(curve.adaptive_at(curve.limit), |point| point.lru) {
        Needed::AtMost(limit) => format!("under {}", bytes(limit)),
        Needed::About(limit) => bytes(limit),
        Needed::MoreThan(limit) => format!("over {}", bytes(limit)),
    };
    [
        headline(
            "Exact LRU would need",
            for_lru,
            format!("to miss as little as adaptive does in {}", bytes(found.level)),
        ),
        headline(
            "Misses with twice the memory",
            percent(curve.adaptive_at(2.0 * curve.limit)),
            format!("after {} evictions so far", count(found.evicted_keys)),
        ),
    ]
}

/// Why the report says less than it could.
pub fn caveat(found: &Gathered, arguments: &str) -> Option<String> {
    match &found.curve {
        None => Some(format!("The advisor is off, so there is no curve and there are no families. Run: approx-evict apply {arguments} approx.advisor yes")),
        Some(curve) if !curve.reliable => Some("The advisor has seen too little for its curve to be relied on. Ask again after more traffic.".into()),
        Some(curve) if found.level > 0.0 && (curve.miss_ratio / curve.adaptive_at(curve.limit) - 1.0).abs() > CURVE_ERROR => Some("The misses counted differ from the curve's. If they date from before a change of settings, run APPROX.CURVE RESET on each primary.".into()),
        Some(_) => None,
    }
}

fn refills_differ(found: &Gathered) -> bool {
    let misses: f64 = found.families.iter().map(|family| family.misses).sum();
    let notable = found
        .families
        .iter()
        .filter(|family| family.refill_us > 0.0 && family.misses >= misses * NOTABLE_MISSES);
    let (least, most) = notable.fold((f64::MAX, 0.0f64), |(least, most), family| {
        (least.min(family.refill_us), most.max(family.refill_us))
    });
    most >= least * NOTABLE_REFILL_RATIO
}

/// For each node's redis.conf. `protected` is the present value of `approx.protect`.
pub fn config_lines(found: &Gathered, protected: &str, search: &Search) -> Vec<String> {
    let mut lines = Vec::new();
    let wanted = search.exposed.values().flatten().map(|pattern| quoted(pattern));
    let patterns: Vec<_> =
        (!protected.is_empty()).then(|| protected.into()).into_iter().chain(wanted).collect();
    if !search.exposed.is_empty() {
        lines.push(format!(
            "# Never evict: {}.",
            Vec::from_iter(search.exposed.keys().copied()).join(", ")
        ));
        lines.push(format!("approx.protect {}", quoted(patterns.join(" ").as_bytes())));
    }
    if found.level == 0.0 {
        if found.maxmemory == 0.0 {
            let each = found.used_memory / found.primaries as f64 / LEVEL_SHARE.powi(2);
            lines.push("# There is no limit yet. This one holds all that is stored now.".into());
            lines.push(format!(
                "maxmemory {}mb",
                (each / f64::from(1 << 20)).ceil().max(LEAST_MAXMEMORY_MB)
            ));
        }
        lines.push("# Let the module evict.".into());
        lines.push(format!("approx.maxmemory {}%", LEVEL_SHARE * 100.0));
    }
    if !patterns.is_empty() && found.native_policy != "noeviction" {
        lines.push("# The server's own policy knows nothing of protection.".into());
        lines.push("maxmemory-policy noeviction".into());
    }
    if found.objective == "misses" && refills_differ(found) {
        lines.push(
            "# Some families take far longer to refill: keep those, for a few more misses.".into(),
        );
        lines.push("approx.objective time".into());
    }
    lines
}
