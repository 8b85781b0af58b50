//! What an eviction says of its plan and of its result.

use std::collections::BTreeMap;

use anyhow::Result;
use approx_evict::sketch::Weight;
use serde_json::{Map, json};

use super::amounts::Amounts;
use super::decision::Decision;
use super::plan::total;
use super::primary::Primary;
use super::survey::Survey;
use crate::commands::keyspace::{Order, databases};
use crate::output::Output;
use crate::output::text::{bytes, count, duration, keys};

/// Returns whether there are any victims.
pub fn show_plan(
    primaries: &[Primary<'_>],
    decision: &Decision,
    victims: Amounts,
    output: &mut Output,
) -> Result<bool> {
    let scope = total(primaries, |own| own.survey.scope);
    output.set("scope_bytes", scope.known_bytes());
    output.set("scope_keys", scope.keys.round() as u64);
    output.set("goal_bytes", victims.known_bytes());
    output.set("goal_keys", victims.keys.round() as u64);
    if victims.keys <= 0.0 {
        return Ok(false);
    }
    let least =
        primaries.iter().min_by_key(|own| own.cutoff.first_tie).expect("there is a primary");
    let staleness = least.cutoff.first_tie;
    let (idle_ms, which) = match decision.order {
        Order::IdleTime => {
            let ms = staleness.unsigned_abs().saturating_mul(1000);
            (ms, format!("idle for {} or longer", duration(ms as f64)))
        }
        Order::Frequency => {
            let counter = least.reader.figure_of(Order::Frequency, staleness);
            (0, format!("with an LFU counter of {counter} or less"))
        }
    };
    output.set("idle_ms", idle_ms);
    output.say(&match victims.known_bytes() {
        Some(_) => format!(
            "{} of {} is about {}, {which}.",
            bytes(victims.bytes),
            bytes(scope.bytes),
            keys(victims.keys)
        ),
        None => format!("That is about {} of {}, {which}.", count(victims.keys), keys(scope.keys)),
    })?;
    Ok(true)
}

pub fn show_nothing_to_do(
    primaries: &mut [Primary<'_>],
    decision: &Decision,
    output: &mut Output,
) -> Result<()> {
    let mut filled = BTreeMap::<_, f64>::new();
    for own in primaries.iter_mut() {
        for (db, keys) in databases(own.node, None)? {
            *filled.entry(db).or_default() += keys;
        }
    }
    let scope = total(primaries, |own| own.survey.scope).describe();
    let held = match decision.db {
        _ if filled.is_empty() => "The server holds no keys".into(),
        Some(db) if !filled.contains_key(&db) => format!("Database {db} holds no keys"),
        _ => format!("The scope holds {scope} that may be evicted"),
    };
    output.say(&format!("{held}, and there is nothing to do."))?;
    filled.retain(|db, _| decision.db.is_some_and(|own| own != *db));
    if filled.is_empty() {
        return Ok(());
    }
    let listed = filled.iter().take(8).map(|(db, held)| format!("{} in DB {db}", keys(*held)));
    let more = if filled.len() > 8 { ", and more" } else { "" };
    output.warn(&format!(
        "other databases hold {}{more}. Give DB with a number, or DB ALL.",
        Vec::from_iter(listed).join(", ")
    ))
}

fn summed<K: Ord + Copy>(
    primaries: &[Primary<'_>],
    part: impl Fn(&Survey) -> &BTreeMap<K, f64>,
) -> BTreeMap<K, f64> {
    let mut all = BTreeMap::new();
    for (kind, keys) in primaries.iter().flat_map(|own| part(&own.survey)) {
        *all.entry(*kind).or_default() += keys;
    }
    all
}

pub fn show_what_stays(
    primaries: &[Primary<'_>],
    decision: &Decision,
    output: &mut Output,
) -> Result<()> {
    let kept = summed(primaries, |survey| &survey.kept);
    let fields =
        kept.iter().map(|(kept, keys)| (kept.label().into(), (keys.round() as u64).into()));
    output.set("kept", Map::from_iter(fields));
    for (kept, held) in kept {
        output.say(&format!(
            "Kept: {}, {}.{}",
            kept.label(),
            keys(held),
            kept.advice(decision.selection.queues)
        ))?;
    }
    for (undated, held) in summed(primaries, |survey| &survey.undated) {
        let cause = undated.cause();
        output.warn(&format!("the age of {} is not known, so they stay: {cause}.", keys(held)))?;
    }
    Ok(())
}

pub fn show_parts(primaries: &[Primary<'_>], was_freed: bool, output: &mut Output) -> Result<()> {
    for Primary { node, freed, .. } in primaries {
        let address = &node.address;
        output.add(
            "nodes",
            json!({"address": address, "bytes": freed.known_bytes(), "keys": freed.keys.round() as u64}),
        );
        let verb = if was_freed { "freed" } else { "would free" };
        output.say(&format!("{address}: {verb} {}", freed.describe()))?;
    }
    Ok(())
}

pub fn show_skipped(primaries: &[Primary<'_>], output: &mut Output) -> Result<()> {
    let mut texts = primaries.iter().filter_map(|own| own.reader.skipped.describe(own.node));
    texts.try_for_each(|text| output.warn(&text))
}

pub fn warn_of_shortfall(left: f64, unit: Weight, output: &mut Output) -> Result<()> {
    let short = if unit == Weight::Keys { keys(left) } else { bytes(left) };
    output.warn(&format!(
        "that is {short} short of the goal. The other keys are out of scope or kept, have no known age, or have been used since the run began."
    ))
}
