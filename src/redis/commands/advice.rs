//! APPROX.CURVE and APPROX.FAMILIES.

use super::outcome::{Outcome, refused};
use super::scans::submit;
use crate::advisor::families::Census;
use crate::redis::api::{Ctx, Reply, assumed};
use crate::redis::jobs::Task;
use crate::redis::jobs::families::{FamiliesJob, SAMPLED_KEYS};
use crate::redis::jobs::replies::curve_reply;
use crate::redis::module::Module;
use crate::redis::server::acl::{Acl, Visibility};
use crate::redis::traffic::with_observer;
use crate::scope::Scope;
use crate::syntax::{CurveRequest, parse_curve, parse_families, shown};

const OFF: &str = "ERR the advisor is off: set approx.advisor to yes";

pub fn curve(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let request = parse_curve(words).map_err(refused)?;
    let (curves, visibility) = (&mut module.curves, Visibility::of_caller(ctx));
    if !curves.is_on() {
        return Err(OFF.into());
    }
    curves.catch_up(ctx, &mut module.dataset, true);
    curves.follow_memory(None);
    let report = match request {
        CurveRequest::Reset => {
            Acl::require_configurer(ctx, "APPROX.CURVE RESET")?;
            curves.reset();
            with_observer(|observer| observer.families.reset_counts());
            return Ok(Some(Reply::Status("OK")));
        }
        CurveRequest::Server if visibility.covers(None) => curves.server_report().ok_or(OFF)?,
        CurveRequest::Server => {
            return Err("NOPERM the server's curve is for users who may read all keys".into());
        }
        CurveRequest::Budget(name) => {
            let found = module.eviction.budgets.named().find(|budget| budget.spec.name == name);
            // A limited user gets one answer for another's budget and for none.
            if !visibility.covers(found.and_then(|budget| budget.spec.scope.pattern.as_ref())) {
                return Err("NOPERM a budget's curve is for users who may read all its keys".into());
            }
            let spec = found.ok_or_else(|| format!("ERR there is no budget {}", shown(name)))?.spec;
            if found.is_some_and(|budget| budget.each.is_some()) {
                return Err("ERR a budget with EACH has no curve".into());
            }
            let mut report = curves.budget_report(spec);
            // Redis 7.0 does not say which database a read is for.
            let others =
                |db| module.dataset.server.databases.filled().iter().any(|&other| other != db);
            if !assumed().filter_knows_clients && spec.scope.space.is_some_and(others) {
                (report.reliable, report.reliable_points) = Default::default();
                (report.warm_points, report.warm_miss_ratio) = Default::default();
                report.warm_bytes_ratios = Default::default();
            }
            report
        }
    };
    Ok(Some(curve_reply(&report)))
}

pub fn families(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let request = parse_families(words).map_err(refused)?;
    module.curves.catch_up(ctx, &mut module.dataset, true);
    let census = with_observer(|observer| Census::new(&observer.families)).ok_or(OFF)?;
    let visibility = Visibility::of_caller(ctx);
    let scope =
        Scope { space: (!visibility.all_databases).then(|| ctx.selected_db()), ..Scope::default() };
    module.dataset.server.databases.look(ctx);
    let searches =
        ctx.flags().may_block() && module.dataset.server.databases.keys(ctx) > SAMPLED_KEYS;
    let job = FamiliesJob::new(
        &scope,
        request,
        (census, module.curves.warm_share()),
        visibility,
        searches,
    );
    submit(ctx, module, &scope, Task::Families(Box::new(job)))
}
