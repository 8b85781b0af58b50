//! `apply`: one change on every node.

use anyhow::{Result, anyhow, bail, ensure};
use approx_evict::syntax::{Settings, parse_budget};
use approx_sim::commands::print;

use crate::access::Access;
use crate::deployment::Deployment;
use crate::node::{NOT_LOADED, Node};

const ACCEPTED: &str =
    "apply takes BUDGET SET|DEL ..., PROTECT ADD|DEL pattern, or approx.NAME value";

/// The server's command for a change. One that is plainly wrong is refused before any node sees it.
fn command(words: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
    let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
    let upper: Vec<_> = words.iter().take(2).map(|word| word.to_ascii_uppercase()).collect();
    let name = upper[0].strip_prefix(b"APPROX.").unwrap_or(&upper[0]);
    let (head, rest): (&[&[u8]], _) = match (name, upper.get(1).map(Vec::as_slice), words.len()) {
        (b"BUDGET", Some(b"SET"), _) => {
            parse_budget(&words[2..], 0).map_err(|cause| anyhow!(cause))?;
            (&[b"APPROX.BUDGET"], &words[1..])
        }
        (b"BUDGET", Some(b"DEL"), 3) => (&[b"APPROX.BUDGET"], &words[1..]),
        (b"PROTECT", Some(b"ADD" | b"DEL"), 3) => (&[b"APPROX.PROTECT"], &words[1..]),
        (b"CONFIG", Some(b"SET"), 4..) => (&[b"CONFIG", b"SET"], checked_configs(&words[2..])?),
        _ => (&[b"CONFIG", b"SET"], checked_configs(&words)?),
    };
    Ok(head.iter().chain(rest).map(|word| word.to_vec()).collect())
}

fn checked_configs<'a>(words: &'a [&'a [u8]]) -> Result<&'a [&'a [u8]]> {
    let (pairs, []) = words.as_chunks() else { bail!(ACCEPTED) };
    for [name, value] in pairs {
        let name = String::from_utf8_lossy(name).to_lowercase();
        let Some(name) = name.strip_prefix("approx.") else { bail!(ACCEPTED) };
        Settings::default().set(name, value).map_err(|cause| anyhow!(cause))?;
    }
    Ok(words)
}

fn change(node: &mut Node, command: &[Vec<u8>]) -> Result<(), String> {
    if !node.has_module() {
        return Err(format!("not changed: {NOT_LOADED}"));
    }
    node.ask(command).map_err(|cause| format!("not changed: {cause}"))?;
    let saved = node.ask(&["CONFIG", "REWRITE"]);
    saved
        .map(drop)
        .map_err(|cause| format!("changed, but not saved, so a restart will undo it: {cause}"))
}

pub fn run(access: &Access, words: &[Vec<u8>]) -> Result<()> {
    let command = command(words)?;
    let Deployment { mut nodes, unreachable, .. } = Deployment::find(access)?;
    let mut failed = Vec::new();
    // Replicas first, so that a failover half way through cannot undo it.
    for node in nodes.iter_mut().rev() {
        let (role, outcome) =
            (if node.is_primary() { "primary" } else { "replica" }, change(node, &command));
        failed.extend(outcome.is_err().then(|| node.address.clone()));
        print(&format!(
            "{} ({role}): {}",
            node.address,
            outcome.err().unwrap_or("changed and saved".into())
        ))?;
    }
    for node in &unreachable {
        failed.push(node.address.clone());
        print(&format!("{}: not changed: cannot be reached: {}", node.address, node.cause))?;
    }
    let all = nodes.len() + unreachable.len();
    ensure!(
        failed.is_empty(),
        "{} of {all} nodes failed: {}. Mend them and run this again",
        failed.len(),
        failed.join(", ")
    );
    Ok(())
}
