//! `evict`: the longest idle keys of all primaries together.
//!
//! The module does the work where every node has it and its commands can express the request.
//! Otherwise the tool does it, with SCAN.

mod allowance;
mod by_module;
mod by_scan;
mod deleter;
mod profile;
mod scan;
mod selection;
mod summary;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, anyhow, bail};
use approx_evict::scope::Glob;
use approx_evict::syntax::parse_purge;

use crate::commands::check::replica_read_share;
use crate::connection::access::Access;
use crate::connection::deployment::Deployment;
use crate::output::Output;
use crate::output::text::percent;
use selection::Selection;

#[derive(clap::Args)]
pub struct Options {
    /// Delete the keys. Without it, nothing changes
    #[arg(long)]
    apply: bool,
    /// A pattern of keys that must stay; it can be repeated
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    protect: Vec<OsString>,
    /// Let the queues and sessions of well-known frameworks go like other keys
    #[arg(long)]
    no_auto_protect: bool,
    /// The most keys to delete in a second on each primary [default: 50000, or the module's approx.rate-limit]
    #[arg(long, value_name = "KEYS", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// Wait for a snapshot to end instead of stopping. A key that was read only during it can then go
    #[arg(long)]
    wait_for_snapshots: bool,
}

/// Whether every node has the module. A node without it would not know what the others protect.
fn has_module(deployment: &Deployment) -> Result<bool> {
    let find = |has: bool| deployment.nodes.iter().find(|node| node.has_module() == has);
    match (find(true), find(false)) {
        (Some(with), Some(without)) => bail!(
            "only some nodes have the module: {} has it, and on {} the module is not loaded. Load it on every node or on none. Nothing was evicted",
            with.address,
            without.address
        ),
        (with, _) => Ok(with.is_some()),
    }
}

pub fn run(
    access: &Access,
    words: &[Vec<u8>],
    options: &Options,
    output: &mut Output,
) -> Result<()> {
    let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
    let mut request = parse_purge(&words, access.db()?).map_err(|cause| anyhow!(cause))?;
    request.keys_per_second = options.rate.or(request.keys_per_second);
    let protected = options.protect.iter().map(|pattern| Glob::new(pattern.as_bytes()));
    let mut protected: Vec<_> = protected.collect::<Result<_, _>>().context("--protect")?;
    let mut deployment = Deployment::find(access)?;
    let has_module = has_module(&deployment)?;
    output.set("applied", options.apply);
    if has_module && protected.is_empty() && request.patterns.len() <= 1 {
        return by_module::run(deployment.primaries()?, &request, options.apply, output);
    }
    if let Some(share) = replica_read_share(&deployment.nodes) {
        output.warn(&format!(
            "replicas serve {} of the reads. A key that is read only there looks idle to its primary, and can go.",
            percent(share)
        ))?;
    }
    let primaries = deployment.primaries()?;
    for node in primaries.iter_mut().filter(|_| has_module) {
        protected.extend(node.settings()?.protected().iter().cloned());
    }
    let selection = Selection::new(&request, protected, !options.no_auto_protect);
    by_scan::run(primaries, &request, &selection, options, output)
}
