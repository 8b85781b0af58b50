//! `evict`: the stalest keys of all primaries together.
//!
//! The rule: the operator sees what will go, only that goes, and it can be brought back. `decision` says
//! which keys may go and by what ages, `plan` finds the cutoff, and `sweep` lists or deletes what lies
//! beyond it. The module changes only how keys are read and deleted.

mod ages;
mod allowance;
mod amounts;
mod decision;
mod deleter;
mod plan;
mod primary;
mod profile;
mod run;
mod selection;
mod summary;
mod survey;
mod sweep;
mod victims;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail, ensure};
use approx_evict::syntax::{Purge, PurgeGoal, parse_purge};
use serde_json::json;

use crate::commands::backup::BackupWriter;
use crate::commands::keyspace::Progress;
use crate::connection::access::Access;
use crate::connection::deployment::Deployment;
use crate::output::Output;
use crate::output::text::{keys, shell_word};
use ages::Doubt;
use decision::Decision;
use plan::{Planner, memory_target};
use primary::{Primary, Reach};
use run::Run;

#[derive(clap::Args)]
pub struct Options {
    /// Delete the keys. Without it, nothing changes
    #[arg(long)]
    apply: bool,
    /// A new file in which to save each key as it goes, for restore
    #[arg(long, value_name = "FILE")]
    backup: Option<PathBuf>,
    /// A pattern of keys that must stay; it can be repeated
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    protect: Vec<OsString>,
    /// Let well-known queues and sessions, and lists and streams without a TTL, go like other keys
    #[arg(long)]
    no_auto_protect: bool,
    /// Keep them even where a MATCH names them
    #[arg(long, conflicts_with = "no_auto_protect")]
    keep_queues: bool,
    /// The most keys to delete in a second on each primary [default: 50000, or the module's approx.rate-limit]
    #[arg(long, value_name = "KEYS", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: Option<u64>,
    /// Wait for a snapshot to end instead of stopping. A key that was read only during it can then go
    #[arg(long)]
    wait_for_snapshots: bool,
    /// Go by the idle times as they are, after a failover or with a server's clock ahead of this machine's
    #[arg(long)]
    trust_idle_times: bool,
}

fn parse(access: &Access, words: &[Vec<u8>], output: &mut Output) -> Result<Purge> {
    let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
    let mut request = parse_purge(&words, access.db()?).map_err(|cause| anyhow!(cause))?;
    if matches!(request.goal, PurgeGoal::Memory(_)) && !request.names_db {
        request.db = access.target.db;
    }
    if let (None, false, db @ 1..) = (request.db, request.names_db, access.db()?) {
        output.warn(&format!(
            "MEMORY takes keys of all databases, whatever the URL names. Add DB {db} to keep to that one."
        ))?;
    }
    Ok(request)
}

/// A node without the module would not know what the others protect.
fn require_module_on_all_or_none(deployment: &Deployment) -> Result<()> {
    let find = |has: bool| deployment.nodes.iter().find(|node| node.has_module() == has);
    if let (Some(with), Some(without)) = (find(true), find(false)) {
        bail!(
            "only some nodes have the module: {} has it, and on {} the module is not loaded. Load it on every node or on none",
            with.address,
            without.address
        );
    }
    Ok(())
}

fn decide<'a>(
    deployment: &'a mut Deployment,
    request: &Purge,
    options: &Options,
    output: &mut Output,
) -> Result<(Decision, Vec<Primary<'a>>)> {
    require_module_on_all_or_none(deployment)?;
    let out_of_reach = |address: &str, cause: &str| {
        (address.to_string(), Doubt::ReplicaOutOfReach { cause: cause.into() })
    };
    let mut doubts: Vec<_> = deployment
        .unreachable
        .iter()
        .map(|node| out_of_reach(&node.address, &node.cause))
        .collect();
    let (mut shards, strays) = deployment.shards()?;
    doubts.extend(
        strays.iter().map(|node| out_of_reach(&node.address, "is not in step with a primary")),
    );
    let mut nodes: Vec<_> = shards.iter_mut().map(|shard| &mut *shard.primary).collect();
    let decision = Decision::new(&mut nodes, request, options, output)?;
    let mut primaries = Vec::new();
    for shard in shards {
        let mut primary = Primary::new(shard, &decision)?;
        if let PurgeGoal::Memory(level) = decision.goal {
            primary.memory_target = Some(memory_target(primary.node, level)?);
        }
        doubts.extend(primary.ages.doubts.iter().cloned());
        primaries.push(primary);
    }
    doubts.iter().try_for_each(|(address, doubt)| decision.weigh(address, doubt, output))?;
    Ok((decision, primaries))
}

fn evict(
    deployment: &mut Deployment,
    request: &Purge,
    options: &Options,
    backup: Option<&BackupWriter>,
    output: &mut Output,
) -> Result<()> {
    let untouched = |cause: anyhow::Error| anyhow!("{cause:#}. Nothing was evicted");
    let (decision, mut primaries) =
        decide(deployment, request, options, output).map_err(untouched)?;
    let progress = &Progress::new()?;
    progress.stop_on_signals()?;
    let reach = Reach { decision: &decision, shown: None };
    let plan = Planner { primaries: &mut primaries, reach, progress }.first_plan();
    progress.clear();
    let plan = plan.map_err(untouched)?;
    ensure!(!progress.is_stopped(), "interrupted. Nothing was evicted");
    let run = Run {
        primaries: &mut primaries,
        decision: &decision,
        plan,
        progress,
        tally: Default::default(),
    };
    if options.apply { run.apply(backup, output) } else { run.preview(output) }
}

pub fn run(
    access: &Access,
    words: &[Vec<u8>],
    options: &Options,
    output: &mut Output,
) -> Result<()> {
    let request = parse(access, words, output)?;
    let mut deployment = Deployment::find(access)?;
    output.set("applied", options.apply);
    let Some(path) = &options.backup else {
        return evict(&mut deployment, &request, options, None, output);
    };
    if !options.apply {
        BackupWriter::check_path(path)?;
        return evict(&mut deployment, &request, options, None, output);
    }
    let backup = BackupWriter::create(path)?;
    let outcome = evict(&mut deployment, &request, options, Some(&backup), output);
    if outcome.is_err() && backup.keys() == 0 {
        backup.discard();
        return outcome;
    }
    let saved = backup.keys();
    let finished = backup.finish();
    let file = path.to_string_lossy();
    output.set("backup", json!({"file": file, "keys": saved}));
    output.say(&format!(
        "{file} holds {}. To bring them back:\n  approx-evict restore {} {} --apply",
        keys(saved as f64),
        deployment.arguments,
        shell_word(&file)
    ))?;
    outcome.and(finished)
}
