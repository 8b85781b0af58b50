//! The plan for letting the module evict.
//!
//! The rule: on the same traffic, no write is refused and no key is lost that was not before, unless the
//! operator has chosen that. Where it could be, there is a question and no plan.

use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, anyhow, ensure};
use approx_evict::policy::Policy;
use approx_evict::scope::Glob;
use approx_evict::syntax::{Level, Settings};

use super::choices::{Choices, Scope};
use super::{Setting, sessions};
use crate::commands::check::replica_read_share;
use crate::commands::frameworks::{Search, is_session};
use crate::commands::memory::headroom::Needs;
use crate::commands::memory::holdings::{Evictable, Holdings, MAX_KEPT_SHARE};
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::text::{bytes, count, percent, readable};

pub struct Plan {
    /// In a safe order.
    pub settings: Vec<Setting>,
    pub warnings: Vec<String>,
    pub evictable: Evictable,
    /// The server's policy afterwards.
    pub policy: String,
    /// The order in which the module will evict.
    pub order: Policy,
    /// The patterns that get a share of `maxmemory`, each with that share.
    pub sessions: Vec<(Glob, f64)>,
    pub primaries: Vec<PlannedPrimary>,
    pub replica_read_share: Option<f64>,
}

pub struct PlannedPrimary {
    pub level: f64,
    pub holdings: Holdings,
    /// For each pattern of `Plan::sessions`.
    pub session_bytes: Vec<f64>,
}

/// What the operator must decide first. Planning fails with it.
#[derive(Debug)]
pub struct Question(pub String);

impl std::fmt::Display for Question {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "nothing was changed, because this needs a decision. {}", self.0)
    }
}

impl std::error::Error for Question {}

/// The policy that the operator chose, also where `enable` has replaced it.
pub fn chosen_policy(node: &Node, settings: &Settings) -> String {
    let is_replaced = node.level() > 0.0 && !settings.previous_policy.is_empty();
    if is_replaced { &settings.previous_policy } else { node.policy() }.into()
}

fn chosen_scope(primaries: &mut [Node], choices: &Choices) -> Result<Scope> {
    let policy = primaries[0].policy().to_string();
    let mut scope = choices.evict.unwrap_or(Scope::All);
    for node in primaries {
        ensure!(
            node.maxmemory() > 0.0 || node.level() > 0.0,
            Question(format!(
                "{} has no maxmemory, so it evicts nothing. Give it one with approx-evict apply first.",
                node.address
            ))
        );
        ensure!(
            node.policy() == policy,
            Question("The primaries differ in maxmemory-policy. Give them one with approx-evict apply first.".into())
        );
        if choices.evict.is_some() {
            continue;
        }
        let evictable = Evictable::on(node)?.ok_or_else(|| Question(
            "Under noeviction no key is ever evicted, so the tool cannot know which ones may be. Say so with --evict volatile for keys with a TTL, or --evict all, and --protect PATTERN for any that must stay.".into(),
        ))?;
        if evictable.volatile_only {
            scope = Scope::Volatile;
        }
    }
    Ok(scope)
}

/// LRU, LFU and random only try to miss little. The other policies say which keys matter.
fn keep_order(policy: &str, choices: &Choices, planned: &mut Settings) -> Result<()> {
    ensure!(
        !policy.ends_with("-lrm") || choices.evict.is_some(),
        Question(format!(
            "{policy} evicts the keys that were written longest ago, and the module has no such order. If the order does not matter, say which keys may go with --evict."
        ))
    );
    if policy != "volatile-ttl" || !planned.volatile_only || planned.policy == Policy::Ttl {
        return Ok(());
    }
    if let Some(budget) = planned.named_budgets().iter().find(|own| own.policy.is_none()) {
        let name = readable(&budget.name);
        Err(Question(format!(
            "Keeping the order of volatile-ttl takes approx.policy ttl, which the budget {name} would follow too. Give it a POLICY of its own first."
        )))?;
    }
    planned.policy = Policy::Ttl;
    Ok(())
}

/// Adds what any node protects, and what the operator names.
fn protect_given(nodes: &mut [Node], choices: &Choices, planned: &mut Settings) -> Result<()> {
    let mut add =
        |pattern: &[u8]| planned.add_protected(pattern).map(drop).map_err(|cause| anyhow!(cause));
    for node in nodes.iter_mut().filter(|node| node.has_module()) {
        node.settings()?.protected().iter().try_for_each(|glob| add(glob.as_bytes()))?;
    }
    choices.protect.iter().try_for_each(|pattern| add(pattern.as_bytes()))
}

fn left_out(kind: &str, pattern: &[u8], cause: &str) -> Question {
    Question(format!(
        "Not all of the {kind} can be kept: {} and any after it are left out, because {cause}. Cover them with a wider --protect PATTERN.",
        readable(pattern)
    ))
}

/// The queues and sessions that were found, by what becomes of them.
#[derive(Default)]
struct Found {
    protected_kinds: Vec<&'static str>,
    sharing_kinds: Vec<&'static str>,
    sharing: Vec<Glob>,
}

/// Protects all of them, but for sessions that `policy` could have evicted.
fn protect_found(search: &Search, policy: &str, planned: &mut Settings) -> Result<Found> {
    let natively = Evictable::natively(policy);
    let could_go = natively.is_some_and(|own| planned.volatile_only || !own.volatile_only);
    let mut found = Found::default();
    for (&kind, patterns) in &search.exposed {
        if could_go && is_session(kind) {
            found.sharing_kinds.push(kind);
            for pattern in patterns {
                found.sharing.push(Glob::new(pattern)?);
            }
            continue;
        }
        found.protected_kinds.push(kind);
        for pattern in patterns {
            planned.add_protected(pattern).map_err(|cause| left_out(kind, pattern, &cause))?;
        }
    }
    Ok(found)
}

/// The server's own policy stays as a fallback, unless it would take the wrong keys.
fn planned_policy(present: &str, planned: &Settings, found: &Found) -> String {
    let takes_others = present.starts_with("volatile-") != planned.volatile_only;
    let keeps_keys = !planned.protected().is_empty()
        || !found.sharing.is_empty()
        || planned.named_budgets().iter().any(|own| !own.reserve.is_zero());
    if takes_others || keeps_keys { "noeviction" } else { present }.into()
}

/// Each primary's figures, and the share of each pattern of sessions.
fn divide_memory(
    primaries: &mut [Node],
    planned: &Settings,
    evictable: &Evictable,
    patterns: &[Glob],
) -> Result<(Vec<PlannedPrimary>, Vec<f64>)> {
    let mut needs = vec![sessions::Need::default(); patterns.len()];
    let mut room = 1.0f64;
    let mut measured = Vec::new();
    let mut shares = Vec::new();
    for node in primaries {
        let maxmemory = node.maxmemory() as u64;
        let level = planned.limit(maxmemory) as f64;
        let holdings = evictable.measure(node)?;
        let session_bytes = sessions::measure(node, patterns, planned, &mut needs)?;
        let reserved: f64 = planned.budgets(maxmemory).map(|(_, reserve)| reserve as f64).sum();
        let left = level * MAX_KEPT_SHARE - holdings.kept;
        let left = if patterns.is_empty() { left } else { left - reserved };
        room = room.min(left / planned.whole(maxmemory) as f64);
        shares = sessions::shares(&needs, room).ok_or_else(|| Question(format!(
            "On {}, {} of {} could not be evicted, so writes would soon be refused. Raise maxmemory, or let more keys go with --evict all or --no-auto-protect.",
            node.address,
            bytes(holdings.kept + session_bytes.iter().sum::<f64>()),
            bytes(level)
        )))?;
        measured.push(PlannedPrimary { level, holdings, session_bytes });
    }
    Ok((measured, shares))
}

/// It reads up to `scanned_keys` names of each database.
pub fn plan(deployment: &mut Deployment, choices: &Choices, scanned_keys: u64) -> Result<Plan> {
    let scope = chosen_scope(deployment.primaries()?, choices)?;
    let first = &mut deployment.nodes[0];
    let present_policy = first.policy().to_string();
    let mut planned = first.settings()?;
    let chosen_policy = chosen_policy(first, &planned);
    planned.volatile_only = scope == Scope::Volatile;
    if planned.maxmemory.is_zero() {
        keep_order(&present_policy, choices, &mut planned)?;
    }
    protect_given(&mut deployment.nodes, choices, &mut planned)?;
    let mut search = Search::default();
    for node in deployment.primaries()?.iter_mut().filter(|_| !choices.no_auto_protect) {
        search
            .look_at(node, &planned, planned.volatile_only, scanned_keys)
            .with_context(|| node.address.clone())?;
    }
    let found = protect_found(&search, &chosen_policy, &mut planned)?;
    let policy = planned_policy(&present_policy, &planned, &found);
    let limited = deployment.primaries()?.iter().filter(|node| node.maxmemory() > 0.0);
    let percents = limited.map(|node| Needs::of(node, node.maxmemory(), &policy).planned_percent());
    let most_percent = percents.fold(99.0, f64::min);
    planned.maxmemory = match planned.maxmemory {
        level if level.is_zero() => Level::Percent(most_percent),
        // With no policy to fall back on, it needs more headroom.
        Level::Percent(own) if policy != present_policy => Level::Percent(own.min(most_percent)),
        level => level,
    };
    if policy != present_policy {
        planned.previous_policy = present_policy;
    }
    let evictable = Evictable::by_level(&planned, &policy);
    let (primaries, shares) =
        divide_memory(deployment.primaries()?, &planned, &evictable, &found.sharing)?;
    for (pattern, &share) in found.sharing.iter().zip(&shares) {
        let added = planned.set_budget(sessions::budget(pattern, share, &planned));
        added.map_err(|cause| left_out("sessions", pattern.as_bytes(), &cause))?;
    }
    let settings = needed_settings(&mut deployment.nodes, &planned, &policy, &found)?;
    let replica_read_share = replica_read_share(&mut deployment.nodes);
    Ok(Plan {
        settings,
        warnings: warnings(search.is_partial.then_some(scanned_keys), replica_read_share),
        evictable,
        policy,
        order: planned.policy,
        sessions: found.sharing.into_iter().zip(shares).collect(),
        primaries,
        replica_read_share,
    })
}

fn warnings(searched_only: Option<u64>, replica_read_share: Option<f64>) -> Vec<String> {
    let of_search = searched_only.map(|keys| {
        format!(
            "only {} keys of a database were searched for queues and sessions. enable searches all.",
            count(keys as f64)
        )
    });
    let of_replicas = replica_read_share.map(|share| {
        format!("replicas serve {} of the reads. The module cannot see those, and nor can the server's own policy.", percent(share))
    });
    of_search.into_iter().chain(of_replicas).collect()
}

/// Those that some node lacks. What narrows eviction comes before the level, and the policy after it.
fn needed_settings(
    nodes: &mut [Node],
    planned: &Settings,
    policy: &str,
    found: &Found,
) -> Result<Vec<Setting>> {
    let protection = match found.protected_kinds.join(", ").as_str() {
        "" => "Never evict these keys.".into(),
        kinds => format!("Never evict: {kinds}. If they fill the level, writes are refused."),
    };
    let sharing = match found.sharing_kinds.join(", ").as_str() {
        "" => "Give every node the first primary's budgets.".into(),
        kinds => format!(
            "Keep a share of maxmemory for the {kinds}. They outlast the cache, and the oldest go once they fill it."
        ),
    };
    let scope = match planned.volatile_only {
        true => "Evict only keys with a TTL.",
        false => "Evict any key that is not protected.",
    };
    let order = match planned.policy {
        Policy::Ttl => "Evict the keys that expire soonest, as volatile-ttl does.",
        _ => "Give every node the first primary's order.",
    };
    let own = [
        ("approx.protect", protection.as_str()),
        ("approx.volatile-only", scope),
        ("approx.policy", order),
        ("approx.budgets", &sharing),
        ("approx.maxmemory", "Let the module evict, and leave the rest of maxmemory for buffers."),
        ("approx.previous-policy", "Remember the policy, for approx-evict disable."),
    ];
    let with_module = nodes.iter_mut().filter(|node| node.has_module());
    let present: Vec<_> = with_module.map(Node::settings).collect::<Result<_>>()?;
    let mut settings = Vec::new();
    for (name, why) in own {
        let text = |settings: &Settings| settings.text(&name["approx.".len()..]);
        let is_lacking = present.iter().any(|own| text(own) != text(planned));
        settings.extend(is_lacking.then(|| Setting::new(name, text(planned), why)));
    }
    if nodes.iter().any(|node| node.policy() != policy) {
        let why = match policy {
            "noeviction" => "The server's own policy knows nothing of what the module must leave.",
            _ => "Give the replicas the primaries' policy, as a fallback.",
        };
        settings.push(Setting::new("maxmemory-policy", policy, why));
    }
    Ok(settings)
}
