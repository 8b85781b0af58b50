//! The advisor against the truth: its curve beside real replays, and its costs beside real waits.

pub mod costs;
pub mod curve;

use std::path::Path;
use std::time::Duration;

use approx_evict::policy::Objective;

use approx_sim::on_every_core;
use approx_sim::report::table;
use approx_sim::trace::Trace;
use costs::CostCheck;
use curve::{CurveCheck, Traffic};

/// Each trace at each limit. The server's own policy is allkeys-lru and allkeys-lfu in turn.
pub fn curve_table(binary: &Path, traces: &[Trace], limits: &[u64], traffic: Traffic) -> String {
    let cases = limits.iter().flat_map(|&limit| traces.iter().map(move |trace| (trace, limit)));
    let cases: Vec<_> = cases.zip(["allkeys-lru", "allkeys-lfu"].into_iter().cycle()).collect();
    let rows = on_every_core(&cases, |&((trace, limit), native_policy)| {
        let checked = CurveCheck { binary, trace, limit, native_policy, traffic }.run();
        let compared =
            checked.predicted.iter().zip(checked.replayed).map(|(predicted, replayed)| {
                format!("{replayed:.4} {:+.1}%", 100.0 * (predicted / replayed - 1.0))
            });
        let case = [trace.name.clone(), limit.to_string(), native_policy.into()];
        let cost = [checked.reliable.to_string(), checked.advisor_bytes.to_string()];
        case.into_iter().chain(compared).chain(cost).collect()
    });
    let header = [
        "trace",
        "limit",
        "under",
        "replay and error at half",
        "once",
        "twice",
        "reliable",
        "advisor_bytes",
    ];
    table(&header, &rows)
}

pub fn cost_table(binary: &Path, traces: [&Trace; 3], limit: u64) -> String {
    let rows = on_every_core(&[[20_000, 2000, 400], [2000; 3]], |waits_us| {
        let check = CostCheck { binary, traces, waits: waits_us.map(Duration::from_micros), limit };
        let [misses, time] = [Objective::Misses, Objective::Time].map(|aim| check.run(aim));
        vec![
            format!("{waits_us:?}"),
            format!("{:?}", time.refill_us),
            format!("{:.3}", time.refill_time.div_duration_f64(misses.refill_time)),
            format!("{:.3}", time.misses as f64 / misses.misses as f64),
        ]
    });
    table(
        &[
            "invented waits (us)",
            "refill_us",
            "refill time, time / misses",
            "misses, time / misses",
        ],
        &rows,
    )
}
