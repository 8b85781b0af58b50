//! `evict`: the longest idle keys of all primaries together.
//!
//! The primaries' sketches merge into one cutoff, which says how much of the goal lies on each. Each
//! then frees that much, oldest first, so keys of equal age cannot carry it past the goal.

use anyhow::{Context, Result, anyhow, ensure};
use approx_evict::sketch::{AgeProfile, Weight};
use approx_evict::syntax::{Amount, CutoffRequest, parse_cutoff};
use serde_json::json;

use crate::access::Access;
use crate::deployment::Deployment;
use crate::output::Output;
use crate::text::{bytes, count, duration};

const LEAST_SAMPLES: u64 = 100_000;

/// The words of the scope.
fn scope_of(request: &CutoffRequest) -> Vec<Vec<u8>> {
    let scope = &request.scope;
    let mut words =
        vec![b"DB".into(), scope.space.map_or("ALL".into(), |db| db.to_string()).into_bytes()];
    words.extend(scope.pattern.iter().flat_map(|glob| [b"MATCH".into(), glob.as_bytes().into()]));
    words.extend(scope.volatile.then(|| b"VOLATILE".into()));
    words
}

pub fn run(access: &Access, words: &[Vec<u8>], applies: bool, output: &mut Output) -> Result<()> {
    let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
    let request = parse_cutoff(&words, access.db()?).map_err(|cause| anyhow!(cause))?;
    ensure!(
        request.weight == Weight::Bytes && request.merged.is_none(),
        "evict takes BYTES n, TARGET n or FRACTION f, and a scope"
    );
    let (scope, mut deployment) = (scope_of(&request), Deployment::find(access)?);
    let in_scope = |head: &[&[u8]]| {
        head.iter().map(|word| word.to_vec()).chain(scope.clone()).collect::<Vec<_>>()
    };
    let primaries = deployment.primaries()?;
    let samples = request.samples.map_or("ALL".into(), |keys| keys.max(LEAST_SAMPLES).to_string());
    let mut profiles = Vec::new();
    for node in primaries.iter_mut() {
        let reply = node.scan(&in_scope(&[
            b"APPROX.CUTOFF",
            b"FRACTION",
            b"1",
            b"WITHSKETCH",
            b"SAMPLES",
            samples.as_bytes(),
            b"ACCURACY",
            request.accuracy.to_string().as_bytes(),
        ]))?;
        profiles.push(AgeProfile::from_bytes(&reply.field("sketch")?.bytes())?);
    }
    let mut merged = profiles[0].clone();
    profiles[1..].iter().try_for_each(|profile| merged.merge(profile))?;
    let total = merged.total(Weight::Bytes);
    let goal = match request.amount {
        Amount::Bytes(bytes) => total.min(bytes as f64),
        Amount::Target(bytes) => (total - bytes as f64).max(0.0),
        Amount::Fraction(fraction) => total * fraction,
    };
    output.set("applied", applies);
    output.set("scope_bytes", total as u64);
    output.set("goal_bytes", goal as u64);
    if goal < 1.0 {
        return output.say(&format!(
            "The scope holds {} that may be evicted, so there is nothing to do.",
            bytes(total)
        ));
    }
    let cutoff = merged.cutoff(Weight::Bytes, goal * (1.0 - 1e-12));
    let (idle, keys) = (duration(cutoff.idle_ms as f64), count(cutoff.keys * goal / cutoff.bytes));
    output.say(&format!(
        "{} of {} is about {keys} keys, idle for {idle} or longer.",
        bytes(goal),
        bytes(total)
    ))?;
    output.set("idle_ms", cutoff.idle_ms);
    let older: Vec<_> =
        profiles.iter().map(|profile| profile.idle_for(Weight::Bytes, cutoff.idle_ms)).collect();
    for (node, own) in primaries.iter_mut().zip(&older) {
        let share = (goal * own / older.iter().sum::<f64>()).round();
        let outcome = if applies {
            let words = in_scope(&[b"APPROX.EVICT", b"BYTES", format!("{share:.0}").as_bytes()]);
            let freed = node.ask_within(None, &words).with_context(|| node.address.clone())?;
            let (freed, keys) = (freed.number("bytes")?, freed.number("keys")?);
            output.add(
                "nodes",
                json!({"address": node.address, "bytes": freed as u64, "keys": keys as u64}),
            );
            format!("freed {} in {} keys", bytes(freed), count(keys))
        } else {
            output.add("nodes", json!({"address": node.address, "bytes": share as u64}));
            format!("would free {}", bytes(share))
        };
        output.say(&format!("{}: {outcome}", node.address))?;
    }
    if applies { Ok(()) } else { output.say("Nothing was evicted; --apply does that.") }
}
