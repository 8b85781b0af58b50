//! `report`: one document, for the terminal, as a page and as JSON.

mod chart;
mod curve;
mod document;
mod gather;
mod headlines;
mod html;
mod json;
mod no_module;
mod risks;
mod tables;
mod terminal;
mod verdict;

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::commands::check;
use crate::commands::switch::enable::Choices;
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::Output;
use document::Document;
use gather::Gathered;
use risks::Risks;

#[derive(clap::Args)]
pub struct Options {
    /// Also write it as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Give the whole names of the largest keys, though they may hold secrets
    #[arg(long)]
    show_keys: bool,
    /// Without the module, the keys to read, or "all" [default: as many as the large families need, for up to 10 seconds]
    #[arg(long, value_name = "N", value_parser = keys_or_all)]
    samples: Option<f64>,
    #[command(flatten)]
    choices: Choices,
}

fn keys_or_all(text: &str) -> Result<f64> {
    let keys = text.parse::<std::num::NonZeroU64>().ok().map(|keys| keys.get() as f64);
    keys.or(text.eq_ignore_ascii_case("all").then_some(f64::INFINITY))
        .context("it takes a number of keys, or all")
}

fn by_module(
    deployment: &mut Deployment,
    options: &Options,
    output: &mut Output,
) -> Result<Document> {
    let found = Gathered::from(deployment.primaries()?)?;
    let advice = verdict::advise(deployment, &found, &options.choices)?;
    let risks = Risks::of(&found.families, &advice, &mut deployment.nodes[0])?;
    // Until the module evicts, unprotected keys are a matter for the plan.
    let is_evicting = deployment.nodes.iter().any(Node::has_budgets);
    let findings =
        check::examine(deployment, if is_evicting { check::QUICK_SCANNED_KEYS } else { 0 });
    findings.record(output);
    json::record((&found, &advice, &risks), options.show_keys, output);
    Ok(Document::new(deployment, (&found, &advice, &risks), findings.problems, options))
}

pub fn run(deployment: &mut Deployment, options: &Options, output: &mut Output) -> Result<()> {
    let document = match deployment.primaries()?.iter().all(Node::has_module) {
        true => by_module(deployment, options, output)?,
        false => no_module::document(deployment, options, output)?,
    };
    output.say(&terminal::render(&document))?;
    if let Some(path) = &options.html {
        std::fs::write(path, html::render(&document))
            .with_context(|| format!("cannot write {}", path.display()))?;
        if !output.is_json() {
            eprintln!("The page is in {}", path.display());
        }
    }
    Ok(())
}
