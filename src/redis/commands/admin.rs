//! APPROX.BUDGET and APPROX.PROTECT, which edit two of the configs, and APPROX.UNSAVED.
//! The server has checked the subcommand and the number of its arguments.

use std::cmp::Reverse;

use super::docs::help;
use super::outcome::{Outcome, check_db, refused};
use crate::evict::{BudgetStatus, Budgets};
use crate::redis::api::{Ctx, Reply, text};
use crate::redis::config::settings;
use crate::redis::eviction::state_of;
use crate::redis::module::Module;
use crate::redis::server::acl::Acl;
use crate::scope::Glob;
use crate::syntax::parse_budget;

pub fn budget(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let subcommand = words[0].to_ascii_lowercase();
    if subcommand == b"help" {
        return Ok(Some(help()));
    }
    Acl::require_admin(ctx, "approx.budget")?;
    Ok(Some(match subcommand.as_slice() {
        b"set" => {
            let budget = parse_budget(&words[1..], ctx.selected_db()).map_err(refused)?;
            check_db(ctx, module, budget.scope.space)?;
            if budget.has_share()
                && settings::read(|all| all.whole(module.dataset.server.config.maxmemory)) == 0
            {
                return Err(
                    "ERR a percentage needs maxmemory or approx.maxmemory, and both are 0".into()
                );
            }
            settings::edit(|settings| settings.set_budget(budget)).map_err(refused)?;
            Reply::Status("OK")
        }
        b"del" => {
            Reply::Integer(settings::edit(|settings| settings.remove_budget(words[1])).into())
        }
        _ => {
            let budgets = &module.eviction.budgets;
            Reply::Array(budgets.named().map(|status| described(status, budgets)).collect())
        }
    }))
}

fn patterns_reply(globs: &[Glob]) -> Reply {
    Reply::Array(globs.iter().map(|glob| Reply::Bulk(glob.as_bytes().to_vec())).collect())
}

fn described_prefix(status: BudgetStatus<'_>) -> Reply {
    Reply::Map(vec![
        ("prefix", Reply::Bulk(status.spec.name.clone())),
        ("bytes", Reply::Integer(status.bytes)),
        ("charged_bytes", Reply::Integer(status.charged_bytes)),
        ("keys", Reply::Integer(status.keys)),
        ("evicted_keys", Reply::Integer(status.stats.evicted_keys)),
        ("evicted_bytes", Reply::Integer(status.stats.evicted_bytes)),
        ("state", text(state_of(&status))),
    ])
}

fn described(status: BudgetStatus<'_>, budgets: &Budgets) -> Reply {
    let mut prefixes: Vec<_> = budgets.near_limit(&status.spec.name).collect();
    prefixes.sort_by_key(|own| (Reverse(own.charged_bytes), &own.spec.name));
    let (spec, scope) = (status.spec, &status.spec.scope);
    Reply::Map(vec![
        ("name", Reply::Bulk(spec.name.clone())),
        ("limit", Reply::Integer(spec.limit)),
        (
            "match",
            scope.pattern.as_ref().map_or(text("*"), |glob| Reply::Bulk(glob.as_bytes().to_vec())),
        ),
        ("db", scope.space.map_or(text("all"), |db| Reply::Integer(db.into()))),
        ("volatile", Reply::Integer(scope.volatile.into())),
        ("policy", text(spec.policy.name())),
        ("minidle", Reply::Integer(spec.min_idle_ms)),
        ("bytes", Reply::Integer(status.bytes)),
        ("keys", Reply::Integer(status.keys)),
        ("evicted_keys", Reply::Integer(status.stats.evicted_keys)),
        ("evicted_bytes", Reply::Integer(status.stats.evicted_bytes)),
        ("state", text(state_of(&status))),
        ("reserve", Reply::Integer(status.reserve)),
        ("charged_bytes", Reply::Integer(status.charged_bytes)),
        ("each", Reply::Bulk(status.each.map_or(Vec::new(), |each| each.delimiter().into()))),
        ("depth", Reply::Integer(status.each.map_or(0, |each| each.depth() as u64))),
        ("prefixes", Reply::Array(prefixes.into_iter().map(described_prefix).collect())),
        ("except", patterns_reply(scope.pattern.as_ref().map_or(&[], Glob::exceptions))),
    ])
}

pub fn protect(ctx: Ctx<'_>, words: &[&[u8]]) -> Outcome {
    let subcommand = words[0].to_ascii_lowercase();
    if subcommand == b"help" {
        return Ok(Some(help()));
    }
    Acl::require_admin(ctx, "approx.protect")?;
    Ok(Some(match subcommand.as_slice() {
        b"add" => Reply::Integer(
            settings::edit(|all| all.add_protected(words[1])).map_err(refused)?.into(),
        ),
        b"del" => Reply::Integer(settings::edit(|all| all.remove_protected(words[1])).into()),
        _ => settings::read(|all| patterns_reply(all.protected())),
    }))
}

pub fn unsaved(ctx: Ctx<'_>, module: &Module) -> Outcome {
    Acl::require_admin(ctx, "approx.unsaved")?;
    Ok(module.startup.as_ref().map(|startup| startup.reply(ctx, &module.values())))
}
