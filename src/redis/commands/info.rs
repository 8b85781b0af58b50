//! INFO approx. Every line is `name:value` or `name:field=value,...`, as the server's own are.

use crate::advisor::Point;
use crate::evict::BudgetStatus;
use crate::policy::History;
use crate::redis::api::Info;
use crate::redis::api::guard;
use crate::redis::config::settings;
use crate::redis::eviction::state_of;
use crate::redis::jobs::{Job, Task};
use crate::redis::module::{MODULE, Module};
use crate::redis::server::{Deleter, Obstacle};
use crate::redis::traffic::with_observer;
use crate::sketch::DDSketch;
use crate::syntax::percent_encoded;

const QUANTILES: [(&str, f64); 4] = [("p10", 0.1), ("p50", 0.5), ("p90", 0.9), ("p99", 0.99)];

pub fn report(info: &mut Info) {
    info.field("halted", u8::from(guard::is_halted()));
    match guard::halt_cause() {
        Some(cause) => {
            info.field("state", "halted");
            info.field("halt_cause", cause.replace([',', '=', ':'], " "));
        }
        None => drop(MODULE.with(|module| report_module(info, module))),
    }
}

fn report_module(info: &mut Info, module: &mut Module) {
    module.history.flush(&module.dataset.server.clock);
    let Module { dataset, eviction, jobs, totals, .. } = &*module;
    let state = match dataset.server.may_delete(Deleter::Budget) {
        Err(Obstacle::Loading) => "loading",
        Err(Obstacle::Replica) => "replica",
        Err(Obstacle::Paused) => "paused",
        Err(Obstacle::ImportMode) => "importing",
        _ => "active",
    };
    info.field("state", state);
    info.field("digest", module.digest.value.unwrap_or(0));
    let warnings =
        module.warnings.iter().copied().chain(module.digest.warning(dataset.elapsed_us()));
    info.field("warnings", warnings.clone().count());
    for warning in warnings {
        info.field(&format!("warning_{}", warning.code_and_text().0), 1);
    }
    let tracking_bytes = module.history.history.as_ref().map_or(0, History::memory_bytes);
    info.field("tracking", u8::from(module.history.history.is_some()));
    info.field("tracking_bytes", tracking_bytes);
    info.field(
        "memory_bytes",
        size_of::<Module>()
            + tracking_bytes
            + eviction.budgets.memory_bytes()
            + module.curves.memory_bytes(),
    );
    info.field("evicted_keys", totals.evicted_keys);
    info.field("evicted_bytes", totals.evicted_bytes);
    info.field("sampled_keys", totals.sampled_keys);
    info.field("skipped_candidates", totals.skipped_candidates);
    info.field("refused_sizes", module.budget_scan.gaps.refused);
    info.field("victim_idle_ms", quantiles("", &totals.victim_ages, 0));
    info.field("sample_latency_us", quantiles("", &dataset.sample_latencies.sketch, 3));
    info.field("evict_latency_us", quantiles("", &dataset.delete_latencies.sketch, 3));
    info.field("slice_latency_us", quantiles("", &module.slices.latencies.sketch, 0));
    info.field("longest_slice_us", module.slices.longest_us);
    info.field("jobs_running", jobs.iter().len());
    info.field("jobs_finished", jobs.finished);
    info.field("jobs_cancelled", jobs.cancelled);
    for (number, job) in jobs.iter().enumerate() {
        info.field(&format!("job_{number}"), job_line(job));
    }
    info.field("maxmemory", eviction.gauge.limit());
    if let Some(overall) = eviction.budgets.overall() {
        info.field("overhead_bytes", eviction.gauge.overhead());
        info.field("evicted_ahead_keys", module.room.evicted_keys);
        info.field("maxmemory_raises", 0);
        info.field("overall", budget_line(&overall));
    }
    info.field("protected_bytes", module.protected.bytes);
    info.field("settled", u8::from(module.is_settled()));
    report_advice(info, module);
    info.field("budgets", eviction.budgets.named().count());
    for budget in eviction.budgets.named() {
        let BudgetStatus { keys, reserve, charged_bytes, spec, .. } = budget;
        let mut line = format!(
            "{},keys={keys},reserve={reserve},charged={charged_bytes}",
            budget_line(&budget)
        );
        // No prefix is named, since INFO cannot be held to a user's keys.
        if budget.each.is_some() {
            let near = || eviction.budgets.near_limit(&spec.name);
            let full = near().filter(BudgetStatus::is_at_limit).count();
            line += &format!(",prefixes_near_limit={},prefixes_at_limit={full}", near().count());
        }
        info.field(&format!("budget_{}", percent_encoded(&budget.spec.name)), line);
    }
}

/// No family is named here, since INFO cannot be held to a user's keys.
fn report_advice(info: &mut Info, module: &Module) {
    info.field("objective", settings::read(|all| all.objective.name()));
    info.field("advisor", u8::from(module.curves.is_on()));
    info.field("advisor_bytes", module.curves.memory_bytes());
    let Some(curve) = module.curves.server_report() else { return };
    info.field("families", with_observer(|observer| observer.families.count()).unwrap_or(0));
    info.field("curve_reads", curve.reads);
    info.field("curve_miss_ratio", format!("{:.6}", curve.miss_ratio));
    info.field("curve_reliable", u8::from(curve.reliable));
    for (name, at) in [("half", 2), ("limit", 4), ("double", 6)] {
        let Point { limit, adaptive, lru } = curve.points[at];
        info.field(
            &format!("curve_at_{name}"),
            format!("limit={limit},adaptive={adaptive:.6},lru={lru:.6}"),
        );
    }
}

fn quantiles(prefix: &str, sketch: &DDSketch, decimals: usize) -> String {
    let value = |q| sketch.quantile(q).ok().flatten().unwrap_or(0.0);
    QUANTILES.map(|(name, q)| format!("{prefix}{name}={:.decimals$}", value(q))).join(",")
}

fn job_line(job: &Job) -> String {
    let (command, keys, bytes) = match &job.task {
        Task::Evict(job) => ("evict", job.report().keys, job.report().bytes),
        Task::Cutoff(_) => ("cutoff", 0, 0),
        Task::Size(..) => ("size", 0, 0),
        Task::Families(_) => ("families", 0, 0),
    };
    format!("command={command},scanned={},keys={keys},bytes={bytes}", job.scanned())
}

fn budget_line(status: &BudgetStatus<'_>) -> String {
    format!(
        "limit={},used={},policy={},state={},stuck={},evicted_keys={},evicted_bytes={},{}",
        status.spec.limit,
        status.bytes,
        status.spec.policy.name(),
        state_of(status),
        u8::from(status.stuck.is_some()),
        status.stats.evicted_keys,
        status.stats.evicted_bytes,
        quantiles("victim_idle_ms_", &status.stats.victim_ages, 0),
    )
}
