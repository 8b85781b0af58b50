//! `report`: one document, for the terminal, as a page and as JSON.

mod chart;
mod curve;
mod document;
mod families;
mod findings;
mod forecast;
mod gather;
mod headlines;
mod html;
mod json;
mod key_tables;
mod largest;
mod offer;
mod risks;
mod sample;
mod tables;
mod terminal;
mod verdict;

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::commands::switch::choices::Choices;
use crate::connection::deployment::Deployment;
use crate::connection::node::Node;
use crate::output::Output;
use document::Document;
use findings::Findings;

#[derive(clap::Args)]
pub struct Options {
    /// Also write it as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Give the whole names of the largest keys, though they may hold secrets
    #[arg(long)]
    show_keys: bool,
    /// The keys to read, or "all" [default: as many as the large families need, for up to 10 seconds]
    #[arg(long, value_name = "N", value_parser = keys_or_all)]
    samples: Option<f64>,
    /// The most commands to send to each node in a second, for a service that bills or limits them
    #[arg(long, value_name = "COMMANDS", value_parser = clap::value_parser!(u32).range(10..))]
    rate: Option<u32>,
    #[command(flatten)]
    choices: Choices,
}

fn keys_or_all(text: &str) -> Result<f64> {
    let keys = text.parse::<std::num::NonZeroU64>().ok().map(|keys| keys.get() as f64);
    keys.or(text.eq_ignore_ascii_case("all").then_some(f64::INFINITY))
        .context("it takes a number of keys, or all")
}

pub fn run(deployment: &mut Deployment, options: &Options, output: &mut Output) -> Result<()> {
    for node in &mut deployment.nodes {
        node.commands_per_second = options.rate.map(f64::from);
    }
    let found = Findings::of(deployment, options)?;
    let primaries = &deployment.nodes[..deployment.nodes.partition_point(Node::is_primary)];
    json::record(&found, primaries, options.show_keys, output);
    let document = Document::new(deployment, primaries, found, options);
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
