//! `enable`: carrying out the plan, with a note of what it found.

use anyhow::{Result, bail};

use super::choices::Choices;
use super::plan::plan;
use super::previous::{self, Previous};
use super::{Setting, switch};
use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node};
use crate::output::Output;

/// Reads and misses: by the advisor, which leaves out the warm-up, or else since the statistics began.
fn reads_and_misses(node: &mut Node) -> (f64, f64) {
    let by_advisor = node.ask(&["APPROX.CURVE"]).and_then(|curve| {
        let reads = curve.number("reads")?;
        let warm = curve.optional_number("warm_miss_ratio")?;
        Ok((reads, reads * warm.unwrap_or(curve.number("miss_ratio")?)))
    });
    let misses = node.info.number("keyspace_misses");
    by_advisor.unwrap_or((misses + node.info.number("keyspace_hits"), misses))
}

/// `None` if the module is evicting already, or is too old to keep the note.
fn note_of_what_was_found(deployment: &mut Deployment) -> Result<Option<Setting>> {
    for node in &mut deployment.nodes {
        if node.level() > 0.0 || !node.configs()?.contains_key("previous-settings") {
            return Ok(None);
        }
    }
    let primaries = deployment.primaries()?;
    let counts = primaries.iter_mut().map(reads_and_misses);
    let (reads, misses) = counts.fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
    let settings = primaries[0].settings()?;
    let text =
        Previous::text(&settings, primaries[0].policy(), (reads > 0.0).then(|| misses / reads));
    let why = "Remember what was found, for approx-evict disable and report.";
    Ok(Some(Setting::new(previous::NAME, text, why)))
}

/// A node that is left out would evict wrongly, or not at all, once it is promoted.
fn require_every_node(deployment: &Deployment) -> Result<()> {
    if let Some(node) = deployment.unreachable.first() {
        bail!("{} {}. Nothing was changed", node.address, node.cause);
    }
    match deployment.nodes.iter().find(|node| !node.has_module()) {
        Some(node) => bail!("on {} {NOT_LOADED}, so nothing was changed", node.address),
        None => Ok(()),
    }
}

pub fn run(
    deployment: &mut Deployment,
    choices: &Choices,
    applies: bool,
    output: &mut Output,
) -> Result<()> {
    require_every_node(deployment)?;
    if let Some(node) = deployment.nodes.iter().find(|node| node.info.number("approx_halted") > 0.0)
    {
        bail!("the module on {} has halted, so nothing was changed", node.address);
    }
    let plan = plan(deployment, choices, u64::MAX)?;
    let note = note_of_what_was_found(deployment)?;
    let settings: Vec<_> = note.into_iter().chain(plan.settings).collect();
    switch(deployment, &settings, &plan.warnings, applies, output)
}
