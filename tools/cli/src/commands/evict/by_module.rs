//! Evicting with the module's commands.
//!
//! The primaries' sketches merge into one cutoff, which says how much of the goal lies on each. Each
//! then frees that much, oldest first, so keys of equal age cannot carry it past the goal.

use anyhow::{Context, Result};
use approx_evict::sketch::{AgeProfile, Weight};
use approx_evict::syntax::{Purge, PurgeGoal};

use super::summary::{Amounts, ONLY_A_PREVIEW, show_part, show_plan};
use crate::connection::node::Node;
use crate::output::Output;

/// The words of `head`, then those of the scope.
fn in_scope(head: &str, request: &Purge) -> Vec<Vec<u8>> {
    let db = request.db.map_or("ALL".into(), |db| db.to_string());
    let mut words = Vec::from_iter(head.split(' ').chain(["DB", &db]).map(Vec::from));
    for glob in &request.patterns {
        words.extend([b"MATCH".into(), glob.as_bytes().into()]);
        for exception in glob.exceptions() {
            words.extend([b"EXCEPT".into(), exception.as_bytes().into()]);
        }
    }
    words.extend(request.volatile.then(|| b"VOLATILE".into()));
    words
}

fn profile_of(node: &mut Node, request: &Purge) -> Result<AgeProfile> {
    let samples = request.samples.map_or("ALL".into(), |keys| keys.to_string());
    let head = format!(
        "APPROX.CUTOFF FRACTION 1 WITHSKETCH SAMPLES {samples} ACCURACY {}",
        request.accuracy
    );
    Ok(AgeProfile::from_bytes(&node.scan(&in_scope(&head, request))?.field("sketch")?.bytes())?)
}

fn idle_for(profile: &AgeProfile, ms: u64) -> Amounts {
    Amounts { keys: profile.idle_for(Weight::Keys, ms), bytes: profile.idle_for(Weight::Bytes, ms) }
}

pub fn run(
    primaries: &mut [Node],
    request: &Purge,
    applies: bool,
    output: &mut Output,
) -> Result<()> {
    let profiles: Vec<_> =
        primaries.iter_mut().map(|node| profile_of(node, request)).collect::<Result<_>>()?;
    let mut merged = profiles[0].clone();
    profiles[1..].iter().try_for_each(|profile| merged.merge(profile))?;
    let scope = Amounts { keys: merged.total(Weight::Keys), bytes: merged.total(Weight::Bytes) };
    // Of the keys at or past the cutoff, this share goes.
    let (idle_ms, share) = match request.goal {
        PurgeGoal::Idle { ms } => (ms, 1.0),
        PurgeGoal::Oldest(amount, weight) => {
            let goal = amount.of(scope.by(weight)).floor();
            let idle_ms = merged.cutoff(weight, goal * (1.0 - 1e-12)).idle_ms;
            (idle_ms, if goal > 0.0 { goal / merged.idle_for(weight, idle_ms) } else { 0.0 })
        }
    };
    let parts =
        profiles.iter().map(|profile| Amounts::default().plus(idle_for(profile, idle_ms), share));
    let parts: Vec<_> = parts.collect();
    // A sample can miss a few idle keys.
    let sweeps = applies && matches!(request.goal, PurgeGoal::Idle { .. });
    if !show_plan(scope, Amounts::sum(parts.iter().copied()), idle_ms, output)? && !sweeps {
        return Ok(());
    }
    for (node, mut part) in primaries.iter_mut().zip(parts) {
        if applies {
            let goal = match request.goal {
                PurgeGoal::Idle { ms } => format!("IDLE {ms}"),
                PurgeGoal::Oldest(_, Weight::Bytes) => format!("BYTES {:.0}", part.bytes),
                PurgeGoal::Oldest(_, Weight::Keys) => format!("KEYS {:.0}", part.keys),
            };
            let rate =
                request.keys_per_second.map_or(String::new(), |rate| format!(" RATE {rate}"));
            let words = in_scope(&format!("APPROX.EVICT {goal}{rate}"), request);
            let freed = node.ask_within(None, &words).with_context(|| node.address.clone())?;
            part = Amounts { keys: freed.number("keys")?, bytes: freed.number("bytes")? };
        }
        show_part(&node.address, part, applies, output)?;
    }
    if applies { Ok(()) } else { output.say(ONLY_A_PREVIEW) }
}
