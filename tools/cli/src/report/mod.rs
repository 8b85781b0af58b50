//! `report`: one document, for the terminal and as a page.

mod advice;
mod chart;
mod curve;
mod document;
mod gather;
mod html;
mod terminal;

use std::path::Path;

use anyhow::{Context, Result};
use approx_sim::commands::print;

use crate::check;
use crate::deployment::Deployment;
use document::Document;
use gather::Gathered;

/// Fewer than `check` reads, so that a report stays quick.
const SCANNED_KEYS: u64 = 100_000;

pub fn run(deployment: &mut Deployment, html: Option<&Path>) -> Result<()> {
    let primaries = deployment.primaries()?;
    let found = Gathered::from(primaries)?;
    let protected = primaries[0].configs().ok().and_then(|mut configs| configs.remove("protect"));
    let findings = check::examine(deployment, SCANNED_KEYS);
    let document = Document::new(deployment, found, &protected.unwrap_or_default(), findings);
    print(&terminal::render(&document))?;
    if let Some(path) = html {
        std::fs::write(path, html::render(&document))
            .with_context(|| format!("cannot write {}", path.display()))?;
        eprintln!("The page is in {}", path.display());
    }
    Ok(())
}
