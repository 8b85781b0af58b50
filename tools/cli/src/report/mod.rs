//! `report`: one document, for the terminal, as a page and as JSON.

mod chart;
mod curve;
mod document;
mod gather;
mod headlines;
mod html;
mod json;
mod risks;
mod tables;
mod terminal;
mod verdict;

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::check;
use crate::deployment::Deployment;
use crate::node::Node;
use crate::output::Output;
use crate::switch::enable::Choices;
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
    #[command(flatten)]
    choices: Choices,
}

pub fn run(deployment: &mut Deployment, options: &Options, output: &mut Output) -> Result<()> {
    let found = Gathered::from(deployment.primaries()?)?;
    let advice = verdict::advise(deployment, &found, &options.choices)?;
    let risks = Risks::of(&found.families, &advice, &mut deployment.nodes[0])?;
    // Until the module evicts, unprotected keys are a matter for the plan.
    let is_evicting = deployment.nodes.iter().any(Node::has_budgets);
    let findings =
        check::examine(deployment, if is_evicting { check::QUICK_SCANNED_KEYS } else { 0 });
    findings.record(output);
    json::record((&found, &advice, &risks), options.show_keys, output);
    let document = Document::new(deployment, (&found, &advice, &risks), findings.problems, options);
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
