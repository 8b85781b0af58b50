//! The plan for giving eviction back to the server.
//!
//! The rule: the server gets the policy that it had before `enable`. Failing that, it gets one that
//! can take no key which the module would not have. If none of those lets writes succeed, it asks.

use anyhow::{Context, Result, bail, ensure};
use approx_evict::syntax::{Level, Settings, quoted};

use super::previous::{self, Previous};
use super::{Setting, switch};
use crate::commands::memory::holdings::{Evictable, MAX_KEPT_SHARE};
use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node};
use crate::output::Output;

/// Whether the policy would leave each primary room for writes.
fn lets_writes_in(primaries: &mut [Node], policy: &str) -> Result<bool> {
    for node in primaries.iter_mut().filter(|node| node.maxmemory() > 0.0) {
        let kept = match Evictable::natively(policy) {
            Some(evictable) => evictable.measure(node)?.kept,
            None => f64::MAX,
        };
        if kept > node.maxmemory() * MAX_KEPT_SHARE {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether the policy could take a key that is there now, and that the level may not.
fn risks_kept_keys(primaries: &mut [Node], settings: &Settings, policy: &str) -> Result<bool> {
    let Some(native) = Evictable::natively(policy) else { return Ok(false) };
    let at_risk = Evictable { protected: settings.protected().into(), ..native };
    if !native.volatile_only && (settings.volatile_only || !at_risk.protected.is_empty()) {
        return Ok(true);
    }
    let bytes: Result<f64> = primaries.iter_mut().map(|node| at_risk.protected_bytes(node)).sum();
    Ok(bytes? > 0.0)
}

fn next_policy(primaries: &mut [Node], settings: &Settings) -> Result<(String, &'static str)> {
    let (present, previous) = (primaries[0].policy().to_string(), &settings.previous_policy);
    if present != "noeviction" || settings.maxmemory.is_zero() && previous.is_empty() {
        return Ok((present, "Give every node the first primary's policy."));
    }
    if primaries.iter().any(|node| node.maxmemory() == 0.0) {
        return Ok((present, "With no maxmemory, no write is refused."));
    }
    if Previous::of(settings).was_noeviction() {
        return Ok((present, "Keep the policy from before approx-evict enable."));
    }
    if !previous.is_empty() && lets_writes_in(primaries, previous)? {
        return Ok((previous.clone(), "Restore the policy from before approx-evict enable."));
    }
    for policy in ["allkeys-lru", "volatile-lru"] {
        if !risks_kept_keys(primaries, settings, policy)? && lets_writes_in(primaries, policy)? {
            return Ok((policy.into(), "Let the server evict keys that the module could."));
        }
    }
    bail!(
        "this needs a decision. The server's policies know nothing of protection, so volatile-lru or allkeys-lru could lose keys that are safe now, and noeviction needs a larger maxmemory"
    )
}

pub fn run(
    deployment: &mut Deployment,
    policy: Option<String>,
    applies: bool,
    output: &mut Output,
) -> Result<()> {
    // A node that is down, or lacks the module, must not hold up a rollback of the others.
    let with_module = deployment.nodes.iter_mut().filter(|node| node.has_module());
    let present: Vec<_> = with_module.map(Node::settings).collect::<Result<_>>()?;
    ensure!(!present.is_empty(), "{NOT_LOADED} on any node");
    // A node that has lost its settings has lost the note of `enable` too.
    let noted = present.iter().find(|own| !own.previous_settings.is_empty()).unwrap_or(&present[0]);
    let primaries = deployment.primaries()?;
    let (policy, why) = match policy {
        Some(policy) => (policy, "Use the policy that was asked for."),
        None => next_policy(primaries, noted)
            .context("nothing was changed; choose a policy with --policy")?,
    };
    let mut warnings = Vec::new();
    if primaries.iter().any(|node| node.maxmemory() == 0.0 && node.level() > 0.0) {
        warnings.push("a primary has no maxmemory, so nothing will limit its memory.".into());
    }
    if policy == "noeviction"
        && primaries.iter().any(|node| node.has_budgets() && node.maxmemory() > 0.0)
    {
        warnings.push(
            "under noeviction nothing will evict, and writes fail once memory is full. --policy chooses another.".into(),
        );
    }
    if policy != "noeviction" && !present[0].protected().is_empty() {
        warnings.push(format!(
            "{policy} knows nothing of approx.protect, which from now on binds only APPROX.EVICT."
        ));
    }
    let mut settings = Vec::new();
    let lacks_policy = deployment.nodes.iter().any(|node| node.policy() != policy);
    settings.extend(lacks_policy.then(|| Setting::new("maxmemory-policy", policy, why)));
    let mut restored = noted.clone();
    Previous::of(noted).restore(&mut restored);
    restored.maxmemory = Level::Bytes(0);
    restored.previous_policy.clear();
    restored.previous_settings.clear();
    for (name, why) in [
        ("approx.maxmemory", "Stop the module from evicting."),
        ("approx.budgets", "Remove the budgets, but any that approx-evict enable found."),
        ("approx.volatile-only", "Put back the earlier value."),
        ("approx.policy", "Put back the earlier value."),
        ("approx.previous-policy", "Forget the earlier policy."),
        (previous::NAME, "Forget what approx-evict enable found."),
    ] {
        let text = |settings: &Settings| settings.text(&name["approx.".len()..]);
        let wanted = text(&restored);
        if let Some(was) = present.iter().map(text).find(|value| *value != wanted) {
            let why = format!("{why} It was {}.", quoted(was.as_bytes()));
            settings.push(Setting::new(name, wanted, why));
        }
    }
    switch(deployment, &settings, &warnings, applies, output)
}
