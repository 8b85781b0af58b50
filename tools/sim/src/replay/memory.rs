//! The memory that other policies need to miss as little as `adaptive` does.

use approx_evict::policy::ExactPolicy;

use super::Replay;
use crate::geometric_mean;
use crate::report::table;
use crate::simulate::{Simulated, Simulation};

/// Each halves the logarithm of the range that is left.
const SEARCH_STEPS: usize = 7;

pub struct Matched {
    trace: String,
    miss_ratio: f64,
    used_memory: u64,
    /// What exact LRU and allkeys-lfu need, over `used_memory`.
    ratios: [f64; 2],
}

/// The least size in the range that is `enough`, erring low.
fn least((mut low, mut high): (f64, f64), enough: impl Fn(u64) -> bool) -> f64 {
    for _ in 0..SEARCH_STEPS {
        let middle = (low * high).sqrt();
        *if enough(middle as u64) { &mut high } else { &mut low } = middle;
    }
    low
}

impl Replay<'_> {
    /// Each figure is a whole server's `used_memory`. Exact LRU is charged nothing for its list.
    pub fn match_misses(&self) -> Matched {
        let (value, empty, costs, limit) = self.prepare();
        let ours = self.with_module(limit, "adaptive");
        let ours = self.drive(&ours, &value, "approx_evicted_keys");
        let (miss_ratio, data) =
            (ours.score.miss_ratio(), ours.memory.saturating_sub(empty).max(1) as f64);
        let range = (data / 4.0, data / self.case.size.share(self.case.trace).min(1.0) * 1.25);
        let lru = least(range, |capacity| {
            let simulation = Simulation {
                trace: self.case.trace,
                costs: &costs,
                capacity: capacity.max(1),
                unscored: 0,
                seed: 1,
            };
            simulation.run(Simulated::Exact(ExactPolicy::Lru)).miss_ratio() <= miss_ratio
        });
        let lfu = least(range, |room| {
            let config = format!("maxmemory {}\nmaxmemory-policy allkeys-lfu", empty + room);
            let server = self.servers.native(&config);
            self.drive(&server, &value, "evicted_keys").score.miss_ratio() <= miss_ratio
        });
        let ratios = [lru, lfu].map(|room| (room + empty as f64) / ours.memory as f64);
        Matched {
            trace: self.case.trace.name.clone(),
            miss_ratio,
            used_memory: ours.memory,
            ratios,
        }
    }
}

pub fn memory_table(matched: &[Matched]) -> String {
    let line = |words: [String; 3], ratios: [f64; 2]| {
        words.into_iter().chain(ratios.map(|ratio| format!("{ratio:.2}"))).collect()
    };
    let rows = matched.iter().map(|case| {
        let words =
            [case.trace.clone(), format!("{:.4}", case.miss_ratio), case.used_memory.to_string()];
        line(words, case.ratios)
    });
    let means = [0, 1].map(|at| geometric_mean(matched.iter().map(|case| case.ratios[at])));
    let rows: Vec<_> =
        rows.chain([line(["geometric mean", "", ""].map(String::from), means)]).collect();
    table(
        &[
            "trace",
            "adaptive's miss ratio",
            "its used_memory",
            "exact LRU needs",
            "allkeys-lfu needs",
        ],
        &rows,
    )
}
