//! Evicting without the module.
//!
//! A survey of every key in scope gives the cutoff, and a sweep deletes by it. A preview surveys a sample.
//! The rule: a key goes only if the server itself says that it has not been used since the run began.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use approx_evict::sketch::Weight;
use approx_evict::syntax::{Amount, Purge, PurgeGoal};

use super::Options;
use super::deleter::{Deleter, Rules, script_refusal};
use super::profile::{Cutoff, Profile};
use super::scan::{Found, Primary, Scan};
use super::selection::Selection;
use super::summary::{Amounts, ONLY_A_PREVIEW, show_part, show_plan};
use crate::commands::keyspace::{Abilities, Progress, Reader, Sizes};
use crate::connection::node::Node;
use crate::output::Output;
use crate::output::text::{self, bytes};

/// Of the goal: a shortfall that needs no further round, and a bucket that needs no splitting.
const TOLERANCE: f64 = 0.01;
/// Keys that are used or expire during a sweep leave it short.
const MAX_ROUNDS: usize = 3;
/// A preview reads more keys if under this share of its sample was in scope.
const LEAST_IN_SCOPE: f64 = 0.1;

/// The goal in a unit that the server can measure.
fn measurable(goal: PurgeGoal, abilities: &Abilities, output: &mut Output) -> Result<PurgeGoal> {
    let Some(why) = &abilities.why_no_usage else { return Ok(goal) };
    match goal {
        PurgeGoal::Oldest(amount @ Amount::Fraction(_), _) => {
            output
                .warn(&format!("{why}, so the fraction is of the keys, and not of their bytes."))?;
            Ok(PurgeGoal::Oldest(amount, Weight::Keys))
        }
        PurgeGoal::Oldest(_, Weight::Bytes) => {
            bail!(
                "{why}, so a goal in bytes cannot be measured. Give IDLE, KEYS or FRACTION. Nothing was evicted"
            )
        }
        _ => output.warn(&format!("{why}, so no sizes are shown.")).map(|()| goal),
    }
}

fn rules(
    nodes: &mut [Node],
    request: &Purge,
    options: &Options,
    output: &mut Output,
) -> Result<Rules> {
    let mut refusal = None;
    for node in nodes.iter_mut() {
        ensure!(
            node.info.number("blessed_keys") == 0.0,
            "{} has keys that BLESS keeps from eviction, and only the module can tell which. Nothing was evicted",
            node.address
        );
        refusal = refusal.or(script_refusal(node)?);
    }
    if let Some(words) = &refusal {
        output.warn(&format!(
            "the server refuses EVAL ({words}), so a key is checked one round trip before it is deleted. A use within that round trip does not save it."
        ))?;
    }
    if let Some(node) =
        nodes.iter().find(|node| node.policy().starts_with("volatile-") && !request.volatile)
    {
        output.warn(&format!(
            "{} never evicts a key without a TTL, but this command does. Add VOLATILE to leave those.",
            node.policy()
        ))?;
    }
    output.set("atomic", refusal.is_none());
    Ok(Rules {
        uses_scripts: refusal.is_none(),
        needs_ttl: request.volatile,
        waits_for_snapshots: options.wait_for_snapshots,
        keys_per_second: request.keys_per_second,
    })
}

/// Surveys enough keys for a preview.
fn sample(scan: &mut Scan<'_>, origin: i64) -> Result<Profile> {
    let wanted =
        scan.request.samples.map_or(f64::MAX, |keys| keys as f64 * scan.nodes.len() as f64);
    let mut share = (wanted / scan.walk(1.0).keys(scan.nodes)?).min(1.0);
    loop {
        let profile = scan.survey(share, origin)?;
        let sampled: f64 = scan.primaries.iter().map(|own| own.found.sampled_keys).sum();
        if share == 1.0 || sampled >= wanted * LEAST_IN_SCOPE || scan.progress.is_stopped() {
            return Ok(profile);
        }
        share = (share * 2.0 * wanted * LEAST_IN_SCOPE / sampled).min(1.0);
    }
}

/// The cutoff, and the amount that it must give. For a goal of an idle time, that has no bound.
fn plan(scan: &mut Scan<'_>, goal: PurgeGoal, applies: bool) -> Result<(Cutoff, f64)> {
    match goal {
        PurgeGoal::Idle { ms } => {
            let age = ms.div_ceil(1000).max(1) as i64;
            sample(scan, age - 1).map(|_| (Cutoff::all_from(age), f64::INFINITY))
        }
        PurgeGoal::Oldest(amount, weight) => {
            let profile = if applies { scan.survey(1.0, 0) } else { sample(scan, 0) }?;
            let amount = amount.of(scan.total(|own| own.found.scope).by(weight)).floor();
            let cutoff = profile.cutoff(weight, amount);
            let is_coarse =
                cutoff.last_tie > cutoff.first_tie && cutoff.tie_amount > amount * TOLERANCE;
            match applies && is_coarse {
                true => {
                    Ok((scan.survey(1.0, cutoff.first_tie - 1)?.cutoff(weight, amount), amount))
                }
                false => Ok((cutoff, amount)),
            }
        }
    }
}

fn show_what_stays(scan: &Scan<'_>, output: &mut Output) -> Result<()> {
    let mut kept = BTreeMap::<_, f64>::new();
    for (kind, keys) in scan.primaries.iter().flat_map(|own| &own.found.kept) {
        *kept.entry(*kind).or_default() += keys;
    }
    output.set(
        "kept",
        serde_json::Map::from_iter(
            kept.iter().map(|(kind, keys)| (kind.to_string(), (keys.round() as u64).into())),
        ),
    );
    for (kind, keys) in kept {
        let advice = if kind == "protected" { "" } else { " To take them, name them in a MATCH." };
        output.say(&format!("Kept: {kind}, {}.{advice}", text::keys(keys)))?;
    }
    let undated: f64 = scan.primaries.iter().map(|own| own.found.undated_keys).sum();
    let why = match scan.primaries.iter().any(|own| own.has_lfu_leftovers) {
        true => "they have not been used since the server ran an LFU policy",
        false => "they hold small numbers, for which this server keeps no idle time of their own",
    };
    if undated > 0.0 {
        output.warn(&format!(
            "the age of {} is not known, so they stay: {why}.",
            text::keys(undated)
        ))?;
    }
    Ok(())
}

fn show_skipped(scan: &Scan<'_>, output: &mut Output) -> Result<()> {
    scan.nodes
        .iter()
        .zip(&scan.primaries)
        .filter_map(|(node, own)| own.reader.skipped.describe(node))
        .try_for_each(|text| output.warn(&text))
}

fn warn_of_shortfall(left: f64, weight: Weight, output: &mut Output) -> Result<()> {
    let short = if weight == Weight::Keys { text::keys(left) } else { bytes(left) };
    output.warn(&format!(
        "that is {short} short of the goal. The other keys have no known age, or were used after the last full second before the run."
    ))
}

fn sweep_until_met(
    scan: &mut Scan<'_>,
    mut cutoff: Cutoff,
    weight: Weight,
    amount: f64,
) -> Result<()> {
    let mut left = amount;
    for round in 1..=MAX_ROUNDS {
        scan.sweep(&cutoff, weight, left)?;
        let before = std::mem::replace(&mut left, amount - scan.total(|own| own.freed).by(weight));
        if left <= amount * TOLERANCE
            || left == before
            || round == MAX_ROUNDS
            || scan.progress.is_stopped()
        {
            break;
        }
        cutoff = plan(scan, PurgeGoal::Oldest(Amount::Bytes(left as u64), weight), true)?.0;
    }
    Ok(())
}

fn evict(
    scan: &mut Scan<'_>,
    goal: PurgeGoal,
    (cutoff, amount): (Cutoff, f64),
    output: &mut Output,
) -> Result<()> {
    let weight = if let PurgeGoal::Oldest(_, weight) = goal { weight } else { Weight::Keys };
    let outcome = sweep_until_met(scan, cutoff, weight, amount);
    scan.progress.clear();
    for (node, own) in scan.nodes.iter().zip(&scan.primaries) {
        show_part(&node.address, own.freed, true, output)?;
    }
    show_skipped(scan, output)?;
    if scan.primaries.iter().any(|own| own.deleter.has_met_snapshot) {
        output.warn("the server saved a snapshot during the run. A key that was read only then may have gone.")?;
    }
    let left = (amount - scan.total(|own| own.freed).by(weight)).max(0.0).ceil();
    if !scan.progress.is_stopped() {
        let is_short = left.is_finite() && left > amount * TOLERANCE;
        output.set("stop", if is_short { "exhausted" } else { "reached" });
        return if is_short { warn_of_shortfall(left, weight, output) } else { Ok(()) };
    }
    output.set("stop", if outcome.is_ok() { "interrupted" } else { "failed" });
    output.say(&match goal {
        PurgeGoal::Idle { .. } | PurgeGoal::Oldest(Amount::Target(_), _) => {
            "To finish, run the same command again.".into()
        }
        PurgeGoal::Oldest(_, Weight::Keys) => {
            format!("To finish, run it again with the goal KEYS {left}")
        }
        PurgeGoal::Oldest(_, Weight::Bytes) => {
            format!("To finish, run it again with the goal BYTES {left}")
        }
    })?;
    outcome.and_then(|()| bail!("interrupted"))
}

pub fn run(
    nodes: &mut [Node],
    request: &Purge,
    selection: &Selection,
    options: &Options,
    output: &mut Output,
) -> Result<()> {
    let mut abilities = Abilities::of(nodes)?;
    if let Some(why) = &abilities.why_no_idle_times {
        bail!(
            "{why}. The oldest keys cannot be told, and none is deleted on a guess. Nothing was evicted"
        );
    }
    let goal = measurable(request.goal, &abilities, output)?;
    abilities.sizes = if abilities.why_no_usage.is_some() { Sizes::Unknown } else { Sizes::Usage };
    let (rules, progress) = (rules(nodes, request, options, output)?, &Progress::new()?);
    progress.stop_on_signals()?;
    let primaries = nodes.iter().map(|node| Primary {
        reader: Reader::new(node, &abilities, request.volatile),
        deleter: Deleter::new(node, rules),
        found: Found::new(0),
        has_lfu_leftovers: false,
        freed: Amounts::default(),
    });
    let scan = &mut Scan { primaries: primaries.collect(), nodes, request, selection, progress };
    let planned = plan(scan, goal, options.apply);
    progress.clear();
    let (cutoff, amount) = planned?;
    ensure!(!progress.is_stopped(), "interrupted. Nothing was evicted");
    let parts: Vec<_> =
        scan.primaries.iter().map(|own| own.found.profile.victims(&cutoff)).collect();
    let (scope, idle_ms) =
        (scan.total(|own| own.found.scope), (cutoff.first_tie as u64).saturating_mul(1000));
    let has_victims = show_plan(scope, Amounts::sum(parts.iter().copied()), idle_ms, output)?;
    show_what_stays(scan, output)?;
    // A sample can miss a few idle keys, so a goal of an idle time is swept for in any case.
    if options.apply && amount > 0.0 {
        return evict(scan, goal, (cutoff, amount), output);
    }
    show_skipped(scan, output)?;
    if let PurgeGoal::Oldest(_, weight) = goal {
        let left = amount - Amounts::sum(parts.iter().copied()).by(weight);
        if left > amount * TOLERANCE {
            warn_of_shortfall(left, weight, output)?;
        }
    }
    for (node, part) in scan.nodes.iter().zip(parts).filter(|_| has_victims) {
        show_part(&node.address, part, false, output)?;
    }
    if has_victims { output.say(ONLY_A_PREVIEW) } else { Ok(()) }
}
