//! APPROX.EVICT, APPROX.CUTOFF and APPROX.SIZE.

use super::{Outcome, check_db, refused, rounded, text};
use crate::evict::{AgeJob, EvictJob, Goal, SizeJob, Stop};
use crate::policy::Policy;
use crate::redis::api::{Ctx, KeyUse, Reply};
use crate::redis::gate::Gate;
use crate::redis::jobs::{Job, Task};
use crate::redis::keyspace::Reach;
use crate::redis::module::Module;
use crate::redis::settings;
use crate::scope::Scope;
use crate::sketch::{AgeProfile, Weight};
use crate::syntax::{Amount, CutoffRequest, Settings, parse_cutoff, parse_evict, parse_size};

const LISTED_GROUPS: usize = 100;

fn submit(ctx: Ctx<'_>, module: &mut Module, scope: &Scope, task: Task) -> Outcome {
    check_db(ctx, scope.space)?;
    let (key_use, reads_frequency) = match &task {
        Task::Evict(job) => (KeyUse::Delete, job.request().policy == Policy::Lfu),
        _ => (KeyUse::Read, false),
    };
    let gate = Gate::for_caller(ctx, key_use, scope)?;
    module.server.find_filled(ctx);
    let job = Job { task, reach: Reach::new(scope.space, reads_frequency), gate };
    module.jobs.submit(ctx, job, &mut module.server, module.history.as_mut(), &mut module.totals)
}

pub fn evict(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let mut request = parse_evict(words, ctx.selected_db()).map_err(refused)?;
    if ctx.flags().is_replica() {
        return Err("READONLY APPROX.EVICT cannot run on a replica".into());
    }
    let by_idle_time = matches!(request.goal, Goal::Idle(_));
    if by_idle_time && request.policy != Policy::Ttl {
        // Everything idle enough goes, in whatever order.
        request.policy = Policy::Lru;
    }
    module.clock_for(request.policy, by_idle_time || request.min_idle_ms > 0).map_err(refused)?;
    if request.rate_limit == 0 {
        request.rate_limit = settings::read(Settings::rate_limit);
    }
    request.seed = ctx.random_seed();
    submit(ctx, module, &request.scope.clone(), Task::Evict(Box::new(EvictJob::new(request))))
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

pub fn cutoff(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let request = parse_cutoff(words, ctx.selected_db()).map_err(refused)?;
    if let Some(merged) = &request.merged {
        return Ok(Some(cutoff_reply(&request, merged, 0, Stop::Reached)));
    }
    module.clock_for(Policy::Lru, true).map_err(refused)?;
    let job =
        AgeJob::new(request.scope.clone(), request.samples, request.accuracy).map_err(refused)?;
    submit(ctx, module, &request.scope.clone(), Task::Cutoff(Box::new((job, request))))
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

pub fn size(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let request = parse_size(words, ctx.selected_db()).map_err(refused)?;
    let job = SizeJob::new(request.scope.clone(), request.samples, request.delimiter.as_deref());
    submit(ctx, module, &request.scope, Task::Size(Box::new(job), request.delimiter.is_some()))
}

pub fn size_reply(job: &SizeJob, grouped: bool, scanned: u64, stop: Stop) -> Reply {
    let estimate = job.estimate();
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

fn cut_short(stop: Stop) -> Option<(&'static str, Reply)> {
    (stop == Stop::Time).then(|| ("stop", text(stop.name())))
}
