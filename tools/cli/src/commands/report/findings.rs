//! All that a report has found. The keys are read in the same way everywhere, and the module adds to that.

use anyhow::Result;

use super::Options;
use super::families::{Family, joined};
use super::gather::{Gathered, total};
use super::largest::{self, LargeKey};
use super::offer::{Offer, offer};
use super::risks::Risks;
use super::sample::{Part, Sample};
use super::verdict::{self, Advice};
use crate::commands::check;
use crate::commands::keyspace::{Sizes, databases};
use crate::commands::memory::accounts::Accounts;
use crate::commands::memory::refusal::{Cause, Refusal, refusal};
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::text::{bytes, keys};

pub struct Findings {
    pub refusals: Vec<Refusal>,
    /// `None` where INFO does not tell the memory.
    pub accounts: Option<Accounts>,
    pub sample: Sample,
    pub databases: Vec<(u32, Part)>,
    pub families: Vec<Family>,
    pub largest_keys: Vec<LargeKey>,
    pub offer: Option<Offer>,
    pub advice: Advice,
    pub risks: Risks,
    /// `None` unless every primary has the module.
    pub module: Option<Gathered>,
    pub check: check::Findings,
}

/// The counts of keys are the server's own, and the bytes the sample's.
fn by_database(primaries: &mut [Node], sample: &Sample) -> Result<Vec<(u32, Part)>> {
    let mut parts = sample.tally.databases.clone();
    parts.values_mut().for_each(|part| part.keys = 0.0);
    for node in primaries {
        for (db, keys) in databases(node, None)? {
            parts.entry(db).or_default().keys += keys;
        }
    }
    Ok(parts.into_iter().collect())
}

impl Findings {
    pub fn of(deployment: &mut Deployment, options: &Options) -> Result<Self> {
        let arguments = deployment.arguments.clone();
        let primaries = deployment.primaries()?;
        let has_module = primaries.iter().all(Node::has_module);
        let refusals: Vec<_> = primaries.iter_mut().filter_map(refusal).collect();
        let sample = match Sample::of(primaries, options.samples) {
            Err(cause) if has_module => Sample::refused(&cause),
            sample => sample?,
        };
        let module = has_module.then(|| Gathered::from(primaries)).transpose()?;
        let families = joined(&sample, module.as_ref().map_or(&[], |own| &own.families));
        let mut largest_keys = module.as_ref().map_or(Vec::new(), |own| own.largest_keys.clone());
        for key in &sample.tally.largest_keys {
            largest::note(&mut largest_keys, key.bytes, || key.clone());
        }
        let measured = sample.abilities.sizes == Sizes::Usage
            && sample.unexplained_bytes.is_none()
            && sample.skipped.is_empty();
        let accounts = Accounts::summed(primaries, measured.then(|| sample.bytes()));
        let tells_memory = primaries.iter().all(|node| node.info.given("used_memory").is_some());
        let is_out_of_memory = refusals.iter().any(|own| own.cause == Cause::Memory);
        let deleting_helps = accounts.larger_than_keys().is_none()
            && refusals.iter().all(|own| own.cause == Cause::Memory);
        let offer = offer(primaries, &arguments, (&sample, &families), is_out_of_memory)
            .filter(|_| deleting_helps);
        let databases = by_database(primaries, &sample).unwrap_or_default();
        let advice = match &module {
            Some(module) => verdict::advise(deployment, module, &options.choices)?,
            None => verdict::without_module(primaries),
        };
        let risks =
            Risks::of(&families, &sample, &advice, &options.choices, &mut deployment.nodes[0])?;
        // Until the module evicts, unprotected keys are a matter for the plan.
        let is_evicting = deployment.nodes.iter().any(Node::has_budgets);
        let scanned_keys = if is_evicting { check::QUICK_SCANNED_KEYS } else { 0 };
        let check = match has_module {
            true => check::examine(deployment, scanned_keys),
            false => check::Findings::default(),
        };
        Ok(Self {
            refusals,
            accounts: tells_memory.then_some(accounts),
            sample,
            databases,
            families,
            largest_keys,
            offer,
            advice,
            risks,
            module,
            check,
        })
    }

    /// What the server would not tell.
    pub fn missing(&self) -> Vec<String> {
        let sample = &self.sample;
        let abilities = &sample.abilities;
        let sizes = abilities.why_no_usage.iter().map(|why| match abilities.sizes {
            Sizes::Lengths => format!(
                "Sizes are estimated from the lengths of strings, and leave out other types: {why}."
            ),
            _ => format!("There are no sizes: {why}."),
        });
        let idle_times = abilities
            .why_no_idle_times
            .iter()
            .map(|why| format!("There are no idle times: {why}."));
        let undated = sample.tally.undated.iter().map(|(undated, count)| {
            format!("There are no idle times for {}: {}.", keys(*count), undated.cause())
        });
        let giants = sample.unexplained_bytes.map(|unexplained| {
            format!("The sample does not explain {} of the dataset, which may be in a few large keys. --samples all finds them.", bytes(unexplained))
        });
        sizes
            .chain(idle_times)
            .chain(undated)
            .chain(giants)
            .chain(sample.skipped.iter().cloned())
            .collect()
    }

    /// Empty if it is loaded.
    pub fn what_the_module_adds(&self, primaries: &[Node]) -> Vec<String> {
        if self.module.is_some() {
            return Vec::new();
        }
        let exposed =
            self.sample.tally.recognised.iter().filter(|(_, own)| own.evictable_keys > 0.0);
        let exposed: Vec<_> = exposed.map(|(kind, _)| *kind).collect();
        let protection = match exposed.is_empty() {
            true => "Patterns of keys that are never evicted, with or without a TTL.".into(),
            false => {
                format!(
                    "Protection for keys that the server can evict now: {}.",
                    exposed.join(", ")
                )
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
}
