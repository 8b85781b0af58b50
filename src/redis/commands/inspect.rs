//! APPROX.INSPECT: what the module knows of one key, and why it ranks where it does.

use super::outcome::Outcome;
use crate::evict::Host;
use crate::policy::{Explanation, History, Policy, Ranker};
use crate::redis::api::{Ctx, Reply, text};
use crate::redis::config::settings;
use crate::redis::keyspace::{Keyspace, Purpose, ScanState};
use crate::redis::module::Module;
use crate::redis::traffic::MAX_NAME_LEN;
use crate::scope::Key;

pub fn inspect(ctx: Ctx<'_>, module: &mut Module, name: &[u8]) -> Outcome {
    if name.len() > MAX_NAME_LEN {
        return Err(format!(
            "ERR a key whose name is longer than {MAX_NAME_LEN} bytes is in no scope"
        ));
    }
    let (key, mut scan) =
        (Key { space: ctx.selected_db(), name }, ScanState::new(Purpose::Report, None, true));
    let mut host = Keyspace::new(ctx, &mut module.dataset, &mut scan, None);
    let Some(facts) = host.lookup(key, None) else { return Ok(Some(Reply::Nil)) };
    let (bytes, now_ms, history) =
        (host.measure(key, &facts), host.now_ms(), module.history.history.as_ref());
    let hash = history.map_or(0, |history| history.hasher().hash_key(key));
    let holds = |scope: &crate::scope::Scope| scope.contains(key, facts.expires_at_ms.is_some());
    let budgets: Vec<_> =
        module.eviction.statuses().filter(|budget| holds(&budget.spec.scope)).collect();
    let unbudgeted = if history.is_some() { settings::read(|all| all.policy) } else { Policy::Lru };
    let mut fallback = Ranker::new(unbudgeted, 0);
    fallback.set_objective(settings::read(|all| all.objective));
    let ranker = budgets.first().map_or(&fallback, |budget| budget.ranker);
    let rank = ranker.assess(hash, &facts, bytes, history, now_ms).map(|found| found.rank);
    let cost = ranker.objective().cost(bytes, || host.miss_cost(key));
    let known = Ranker::explain(hash, &facts, history, now_ms);
    let morris = history.map_or_else(Default::default, History::morris);
    let optional = |value: Option<u64>| value.map_or(Reply::Nil, Reply::Integer);
    Ok(Some(Reply::Map(vec![
        ("idle_ms", optional(known.idle_ms)),
        ("counter", optional(known.counter.map(u64::from))),
        ("estimated_hits", optional(known.counter.map(|counter| morris.estimate(counter)))),
        ("bytes", Reply::Integer(bytes)),
        ("policy", text(ranker.policy().name())),
        ("tier", optional(rank.map(|rank| rank.tier.into()))),
        ("rank", rank.map_or(Reply::Nil, |rank| Reply::Double(rank.value * cost))),
        ("reason", text(&reason(ranker.policy(), &known, bytes))),
        (
            "budgets",
            Reply::Array(
                budgets.iter().map(|budget| Reply::Bulk(budget.spec.name.clone())).collect(),
            ),
        ),
        ("protected", Reply::Integer(facts.protected.into())),
        ("tracked", Reply::Integer(known.habit.is_some().into())),
        ("cost", Reply::Double(cost)),
    ])))
}

fn reason(policy: Policy, known: &Explanation, bytes: u64) -> String {
    match (policy, known.habit) {
        (Policy::Adaptive, Some(habit)) => {
            let past = match habit.gap_fulls {
                Some(gap) => {
                    format!("reused about {} times, {gap:.2} cache-fulls apart", habit.reuses)
                }
                None => "never reused".into(),
            };
            let (idle, hits) = (habit.idle_fulls, habit.hits_per_full);
            format!(
                "{past}; idle for {idle:.2} cache-fulls; such keys earn {hits:.4} hits a cache-full, here over {bytes} bytes"
            )
        }
        (Policy::Adaptive, None) => {
            "no use seen; ranked as never reused, by its idle time and its size".into()
        }
        (Policy::TwoQueue, Some(habit)) if habit.gap_fulls.is_some() => {
            "reused, so in the main queue; ranked by its last use".into()
        }
        (Policy::TwoQueue, _) => "not yet reused, so on probation; ranked by its last use".into(),
        (Policy::Lfu, _) => "ranked by its counter, then by its last use".into(),
        (Policy::Lru, _) => "ranked by its last use".into(),
        (Policy::Ttl, _) => "ranked by its expiry; never taken without one".into(),
        (Policy::Random | Policy::First, _) => "this policy does not compare keys".into(),
    }
}
