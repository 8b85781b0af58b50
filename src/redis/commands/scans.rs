//! APPROX.EVICT, APPROX.CUTOFF and APPROX.SIZE.

use super::outcome::{Outcome, check_db, refused};
use crate::evict::{AgeJob, EvictJob, Goal, SizeJob, Stop};
use crate::policy::Policy;
use crate::redis::api::{Ctx, KeyUse};
use crate::redis::config::settings;
use crate::redis::jobs::replies::cutoff_reply;
use crate::redis::jobs::{Job, Task};
use crate::redis::keyspace::{Purpose, ScanState};
use crate::redis::module::Module;
use crate::redis::server::acl::Acl;
use crate::redis::server::{Deleter, Obstacle};
use crate::scope::Scope;
use crate::syntax::{parse_cutoff, parse_evict, parse_size};

pub fn submit(ctx: Ctx<'_>, module: &mut Module, scope: &Scope, task: Task) -> Outcome {
    check_db(ctx, module, scope.space)?;
    let (key_use, reads_frequency) = match &task {
        Task::Evict(job) => (KeyUse::Delete, job.request().policy == Policy::Lfu),
        _ => (KeyUse::Read, false),
    };
    let acl = Acl::for_caller(ctx, key_use, scope)?;
    if scope.space.is_none() {
        module.dataset.server.databases.look(ctx);
    }
    let purpose = if key_use == KeyUse::Delete { Purpose::Eviction } else { Purpose::Report };
    let job = Job::new(task, ScanState::new(purpose, scope.space, reads_frequency), acl);
    if job.deletes() {
        module.hear_jobs(ctx);
    }
    let (jobs, mut bench) = module.jobs_and_workbench(ctx);
    jobs.submit(job, &mut bench)
}

pub fn evict(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let mut request = parse_evict(words, ctx.selected_db()).map_err(refused)?;
    module.dataset.server.read_role(ctx);
    if module.dataset.server.may_delete(Deleter::Job) == Err(Obstacle::Replica) {
        return Err("READONLY APPROX.EVICT cannot run on a replica".into());
    }
    let by_idle_time = matches!(request.goal, Goal::Idle(_));
    if by_idle_time && request.policy != Policy::Ttl {
        // Everything idle enough goes, in whatever order.
        request.policy = Policy::Lru;
    }
    module.clock_for(request.policy, by_idle_time || request.min_idle_ms > 0).map_err(refused)?;
    if request.rate_limit == 0 {
        request.rate_limit = settings::read(|all| all.numbers.rate_limit);
    }
    (request.seed, request.objective) = (ctx.random_seed(), settings::read(|all| all.objective));
    submit(ctx, module, &request.scope.clone(), Task::Evict(Box::new(EvictJob::new(request))))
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

pub fn size(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let request = parse_size(words, ctx.selected_db()).map_err(refused)?;
    let job = SizeJob::new(request.scope.clone(), request.samples, request.delimiter.as_deref())
        .with_depth(request.depth);
    submit(ctx, module, &request.scope, Task::Size(Box::new(job), request.delimiter.is_some()))
}
