//! Making a change on every node, and saving it.
//!
//! The rule: each node goes through the steps in an order that is safe to stop at any point.
//! Replicas go first, so that a failover half way through cannot undo the change.

pub mod apply;
mod effects;
mod resize;
mod save;
pub mod unsaved;

use anyhow::{Result, ensure};
use approx_evict::syntax::quoted;
use serde_json::json;

use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node};
use crate::output::Output;
use save::Saving;

pub enum Step {
    /// Pairs for one CONFIG SET.
    Set(Vec<(String, Vec<u8>)>),
    /// APPROX.BUDGET or APPROX.PROTECT, and what to say if it replies that nothing changed.
    Edit(Vec<Vec<u8>>, &'static str),
    /// Waits until eviction has come down to the level.
    AwaitLevel,
    /// Sets `maxmemory`, and moves the level with it.
    Resize(u64),
    /// The advisor's counts are of the policy before.
    ResetCurve,
}

impl Step {
    pub fn set(name: &str, value: impl Into<Vec<u8>>) -> Self {
        Self::Set(vec![(name.into(), value.into())])
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Set(pairs) => pairs.iter().fold("CONFIG SET".into(), |text, (name, value)| {
                format!("{text} {name} {}", quoted(value))
            }),
            Self::Edit(words, _) => Vec::from_iter(words.iter().map(|word| quoted(word))).join(" "),
            Self::AwaitLevel => "Wait until memory is down to approx.maxmemory".into(),
            Self::Resize(bytes) => format!(
                "CONFIG SET maxmemory {bytes}, after lowering approx.maxmemory in proportion if it is on"
            ),
            Self::ResetCurve => "APPROX.CURVE RESET, if the advisor is on".into(),
        }
    }

    /// Returns why nothing changed, if nothing did.
    fn take(&self, node: &mut Node) -> Result<Option<&'static str>> {
        match self {
            Self::Set(pairs) => {
                let pairs = pairs.iter().flat_map(|(name, value)| [name.as_bytes(), value]);
                node.ask(&Vec::from_iter([&b"CONFIG"[..], b"SET"].into_iter().chain(pairs)))?;
            }
            Self::Edit(words, otherwise) => {
                return Ok((node.ask(words)?.text() == "0").then_some(*otherwise));
            }
            Self::AwaitLevel => resize::await_level(node)?,
            Self::Resize(bytes) => resize::resize(node, *bytes)?,
            Self::ResetCurve if node.info.number("approx_advisor") == 1.0 => {
                node.ask(&["APPROX.CURVE", "RESET"])?;
            }
            Self::ResetCurve => {}
        }
        Ok(None)
    }

    /// The configs that it can change.
    fn names(&self) -> Vec<&str> {
        match self {
            Self::Set(pairs) => pairs.iter().map(|(name, _)| name.as_str()).collect(),
            Self::Edit(words, _) if words[0] == b"APPROX.BUDGET" => vec!["approx.budgets"],
            Self::Edit(..) => vec!["approx.protect"],
            Self::Resize(_) => vec!["maxmemory", "approx.maxmemory"],
            Self::AwaitLevel | Self::ResetCurve => Vec::new(),
        }
    }
}

/// What a command does with its steps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Preview,
    Change,
    ChangeAndSave,
    /// A config file that the module cannot vouch for is left as it is.
    ChangeAndSaveIfChecked,
}

/// Returns why nothing changed, if nothing did. The error says how far it came.
fn take_steps(node: &mut Node, steps: &[Step]) -> Result<Option<&'static str>, String> {
    if !node.has_module() {
        return Err(format!("not changed: {NOT_LOADED}"));
    }
    let mut whys = Vec::new();
    for (at, step) in steps.iter().enumerate() {
        let why = step.take(node).map_err(|cause| match at {
            _ if !node.is_connected() => format!("perhaps changed, and not saved: {cause:#}"),
            0 => format!("not changed: {cause:#}"),
            _ => {
                format!("changed in part, and not saved. \"{}\" failed: {cause:#}", step.describe())
            }
        })?;
        whys.push(why);
    }
    Ok(whys.into_iter().reduce(Option::and).flatten())
}

/// Fails if any node did. Returns the nodes on which a restart would undo the change.
pub fn carry_out(
    deployment: &mut Deployment,
    steps: &[Step],
    mode: Mode,
    output: &mut Output,
) -> Result<Vec<String>> {
    let Deployment { nodes, unreachable, .. } = deployment;
    output.set("steps", Vec::from_iter(steps.iter().map(Step::describe)));
    output.set("applied", mode != Mode::Preview);
    let savings: Vec<_> = nodes.iter_mut().map(|node| Saving::plan(node, mode)).collect();
    save::warn_of(nodes, &savings, output)?;
    if mode == Mode::Preview {
        return Ok(Vec::new());
    }
    let names: Vec<_> = steps.iter().flat_map(Step::names).collect();
    let (mut failed, mut unsaved) = (Vec::new(), Vec::new());
    for (node, saving) in nodes.iter_mut().zip(savings).rev() {
        let taken = take_steps(node, steps);
        let left = taken.is_ok().then(|| saving.save(node, &names)).flatten();
        let outcome = match (&taken, &left) {
            (Err(cause), _) => cause.clone(),
            (Ok(Some(why)), _) => format!("not changed: {why}"),
            (Ok(None), None) => "changed and saved".into(),
            (Ok(None), Some((cause, _))) => {
                format!("changed, but not saved, so a restart will undo it: {cause}")
            }
        };
        let instructions = left.as_ref().map_or(&[][..], |(_, lines)| lines);
        let head = format!("{} ({}): {outcome}", node.address, node.role());
        output.say(&instructions.iter().fold(head, |text, line| format!("{text}\n  {line}")))?;
        let (changed, saved) = (taken == Ok(None), taken.is_ok() && left.is_none());
        output.add(
            "nodes",
            json!({"address": node.address, "role": node.role(), "changed": changed, "saved": saved,
                "outcome": outcome, "instructions": instructions}),
        );
        failed.extend(taken.is_err().then(|| node.address.clone()));
        unsaved.extend(left.map(|_| node.address.clone()));
    }
    for node in unreachable.iter() {
        failed.push(node.address.clone());
        let outcome = format!("not changed: it {}", node.cause);
        output.say(&format!("{}: {outcome}", node.address))?;
        output.add(
            "nodes",
            json!({"address": node.address, "changed": false, "saved": false, "outcome": outcome}),
        );
    }
    let all = nodes.len() + unreachable.len();
    ensure!(
        failed.is_empty(),
        "{} of {all} nodes failed: {}. Mend them and run this again",
        failed.len(),
        failed.join(", ")
    );
    Ok(unsaved)
}
