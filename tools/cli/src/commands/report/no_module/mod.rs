//! The report on a deployment without the module, from a sample of its keys.

mod census;
mod json;
mod tables;

use anyhow::Result;

use super::Options;
use super::document::Document;
use super::gather::total;
use super::headlines::{Headline, headline, memory_in_use};
use super::tables::largest_keys;
use super::verdict::Verdict;
use crate::commands::keyspace::Sizes;
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::Output;
use crate::output::text::{bytes, count, duration, percent};
use census::Sample;

/// The share of the memory whose idle time is a headline.
const OLDEST_SHARE: f64 = 0.25;

/// What the server would not tell.
fn missing(sample: &Sample) -> Vec<String> {
    let abilities = &sample.abilities;
    let sizes = abilities.why_no_usage.iter().map(|why| match abilities.sizes {
        Sizes::Lengths => format!(
            "Sizes are estimated from the lengths of strings, and leave out other types: {why}."
        ),
        _ => format!("There are no sizes: {why}."),
    });
    let idle_times =
        abilities.why_no_idle_times.iter().map(|why| format!("There are no idle times: {why}."));
    let giants = sample.unexplained_bytes.map(|unexplained| {
        format!("The sample does not explain {} of the dataset, which may be in a few large keys. --samples all finds them.", bytes(unexplained))
    });
    sizes.chain(idle_times).chain(giants).chain(sample.skipped.iter().cloned()).collect()
}

fn headlines(primaries: &[Node], sample: &Sample) -> Vec<Headline> {
    let keys = primaries.iter().map(|node| node.info.keyspace_total("keys")).sum();
    let read = if sample.is_whole {
        "all were read".into()
    } else {
        format!("{} were sampled", count(sample.read_keys))
    };
    let has = |field| primaries.iter().all(|node| node.info.given(field).is_some());
    let mut lines =
        Vec::from_iter((has("used_memory") && has("maxmemory")).then(|| memory_in_use(primaries)));
    lines.push(headline("Keys", count(keys), read));
    if has("evicted_keys") && !primaries[0].policy().is_empty() {
        let detail = format!("under {}, since the statistics began", primaries[0].policy());
        lines.push(headline("Keys evicted", count(total(primaries, "evicted_keys")), detail));
    }
    if let Ok(Some(idle)) = sample.idle_seconds.quantile(1.0 - OLDEST_SHARE) {
        let whole = if sample.abilities.sizes == Sizes::Usage { "memory" } else { "keys" };
        let detail = format!("or longer, for the oldest {} of the {whole}", percent(OLDEST_SHARE));
        lines.push(headline("Idle", duration(idle * 1000.0), detail));
    }
    lines
}

fn what_the_module_adds(primaries: &[Node], sample: &Sample) -> Vec<String> {
    let exposed = sample.recognised.iter().filter(|(_, own)| own.evictable_keys > 0.0);
    let exposed: Vec<_> = exposed.map(|(kind, _)| *kind).collect();
    let protection = match exposed.is_empty() {
        true => "Patterns of keys that are never evicted, with or without a TTL.".into(),
        false => {
            format!("Protection for keys that the server can evict now: {}.", exposed.join(", "))
        }
    };
    let misses = match total(primaries, "evicted_keys") > 0.0 {
        true => {
            "Eviction by size and reuse. Its advisor first measures how many misses that would save here."
        }
        false => {
            "A curve of the misses at smaller limits. No key has been evicted here, so its policy would save none today."
        }
    };
    vec![
        misses.into(),
        "Each family's reads and misses.".into(),
        protection,
        "A memory limit for each prefix or tenant.".into(),
        "It needs a server of your own: managed services load no modules.".into(),
    ]
}

pub fn document(
    deployment: &mut Deployment,
    options: &Options,
    output: &mut Output,
) -> Result<Document> {
    let (subject, arguments) = (deployment.describe(), deployment.arguments.clone());
    let primaries = deployment.primaries()?;
    let sample = Sample::of(primaries, options.samples)?;
    let reason = match primaries.iter().find(|node| node.has_module()).and(primaries.iter().find(|node| !node.has_module())) {
        Some(node) => format!("Only some primaries have the module: on {} it is not loaded. These figures come from the keys alone.", node.address),
        None => "The module is not loaded, so these figures come from the keys alone. Nothing was changed.".into(),
    };
    let (missing, adds) = (missing(&sample), what_the_module_adds(primaries, &sample));
    json::record(&sample, &reason, (&missing, &adds), options.show_keys, output);
    let can_evict =
        sample.abilities.why_no_idle_times.is_none() && !primaries.iter().any(Node::has_module);
    let preview = format!(
        "approx-evict evict {arguments} FRACTION {OLDEST_SHARE}    # a preview of freeing the oldest keys"
    );
    let largest = (sample.abilities.sizes != Sizes::Unknown)
        .then(|| largest_keys(&sample.largest_keys, options.show_keys));
    Ok(Document {
        subject: format!("{}, {subject}", primaries[0].address),
        verdict: Verdict::NoModule,
        reason,
        commands: Vec::from_iter(can_evict.then_some(preview)),
        problems: Vec::new(),
        headlines: headlines(primaries, &sample),
        remarks: missing,
        risks: Vec::new(),
        curve: None,
        tables: [tables::families(&sample)]
            .into_iter()
            .chain(largest)
            .chain([tables::recognised(&sample)])
            .collect(),
        config_lines: Vec::new(),
        module_adds: adds,
    })
}
