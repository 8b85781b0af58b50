//! `apply`: one change on every node.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use approx_evict::scope::Glob;
use approx_evict::syntax::{Budget, Settings, parse_budget, quoted, typed_bytes};
use serde_json::json;

use super::effects::Limits;
use super::{Mode, Step, carry_out, resize};
use crate::connection::access::Access;
use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node};
use crate::output::Output;
use crate::output::text::readable;

const ACCEPTED: &str = "apply takes BUDGET SET|DEL ..., PROTECT ADD|DEL pattern ..., or approx.NAME, maxmemory or maxmemory-policy, each with a value";

#[derive(Default)]
struct Configs {
    own: Vec<(String, Vec<u8>)>,
    maxmemory: Option<u64>,
    policy: Option<String>,
}

enum Change {
    /// With the budget that it sets, if it does.
    Edits(Vec<Step>, Option<Budget>),
    Configs(Configs),
}

/// A change that is plainly wrong is refused before any node sees it.
fn parse(words: &[Vec<u8>]) -> Result<Change> {
    ensure!(!words.is_empty(), ACCEPTED);
    let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
    let upper: Vec<_> = words.iter().take(2).map(|word| word.to_ascii_uppercase()).collect();
    let name = upper[0].strip_prefix(b"APPROX.").unwrap_or(&upper[0]);
    let mut budget = None;
    let (command, otherwise) = match (name, upper.get(1).map(Vec::as_slice), words.len()) {
        (b"BUDGET", Some(b"SET"), _) => {
            budget = Some(parse_budget(&words[2..], 0).map_err(|cause| anyhow!(cause))?);
            ("APPROX.BUDGET", "")
        }
        (b"BUDGET", Some(b"DEL"), 3..) => ("APPROX.BUDGET", "it has no such budget"),
        (b"PROTECT", Some(b"ADD"), 3..) => ("APPROX.PROTECT", "it already protects that pattern"),
        (b"PROTECT", Some(b"DEL"), 3..) => ("APPROX.PROTECT", "it does not protect that pattern"),
        (b"CONFIG", Some(b"SET"), 4..) => return parse_configs(&words[2..]).map(Change::Configs),
        _ => return parse_configs(&words).map(Change::Configs),
    };
    if name == b"PROTECT" {
        words[2..].iter().try_for_each(|pattern| Glob::new(pattern).map(drop))?;
    }
    let edit = |arguments: &[&[u8]]| {
        let words = [&[command.as_bytes(), words[1]], arguments].concat();
        Step::Edit(words.into_iter().map(Vec::from).collect(), otherwise)
    };
    // Only BUDGET SET has several words for one thing.
    Ok(Change::Edits(
        words[2..].chunks(if upper[1] == b"SET" { words.len() } else { 1 }).map(edit).collect(),
        budget,
    ))
}

fn parse_configs(words: &[&[u8]]) -> Result<Configs> {
    let ((pairs, []), mut configs) = (words.as_chunks(), Configs::default()) else {
        bail!(ACCEPTED)
    };
    for &[name, value] in pairs {
        let name = String::from_utf8_lossy(name).to_lowercase();
        match (name.as_str(), name.strip_prefix("approx.")) {
            ("maxmemory", _) => {
                configs.maxmemory =
                    Some(typed_bytes(value).context("maxmemory takes bytes, such as 4gb")?);
            }
            ("maxmemory-policy", _) => {
                configs.policy = Some(server_policy(&String::from_utf8_lossy(value))?)
            }
            (_, Some(own)) => {
                Settings::default().set(own, value).map_err(|cause| anyhow!(cause))?;
                configs.own.push((name, value.into()));
            }
            _ => bail!(ACCEPTED),
        }
    }
    Ok(configs)
}

pub fn server_policy(text: &str) -> Result<String> {
    let policy = text.to_lowercase();
    let is_known = match policy.split_once('-') {
        Some(("allkeys" | "volatile", "lru" | "lfu" | "lrm" | "random")) => true,
        _ => policy == "noeviction" || policy == "volatile-ttl",
    };
    ensure!(
        is_known,
        "a maxmemory-policy is noeviction, or one such as allkeys-lru or volatile-lfu"
    );
    Ok(policy)
}

impl Configs {
    /// The node's `approx.*` settings once these are made.
    fn settings_on(&self, node: &mut Node) -> Result<Settings> {
        let mut settings = node.settings()?;
        self.own.iter().for_each(|(name, value)| _ = settings.set(&name["approx.".len()..], value));
        Ok(settings)
    }

    /// Fails if the primary would refuse writes. Returns whether its level must be told to keep to
    /// keys with a TTL, as its policy has so far made it.
    fn check(&self, node: &mut Node) -> Result<bool> {
        let mut settings = self.settings_on(node)?;
        let policy = self.policy.clone().unwrap_or(node.policy().into());
        let ends_eviction = policy == "noeviction" && node.policy() != policy;
        ensure!(
            !(ends_eviction && settings.maxmemory.is_zero() && node.maxmemory() > 0.0),
            "under noeviction nothing would evict on {}, and it would refuse writes once full. Set approx.maxmemory too, or run approx-evict enable",
            node.address
        );
        let names_scope = self.own.iter().any(|(name, _)| name == "approx.volatile-only");
        let keeps_scope = ends_eviction && node.policy().starts_with("volatile-") && !names_scope;
        if let Some(maxmemory) = self.maxmemory {
            settings.volatile_only |= keeps_scope;
            resize::check_fit(node, &settings, &policy, maxmemory)?;
        }
        Ok(keeps_scope)
    }

    /// Something evicts at every moment: the server's policy starts first, and stops last.
    fn steps(mut self, primaries: &mut [Node]) -> Result<Vec<Step>> {
        let mut keeps_scope = false;
        for node in primaries.iter_mut().filter(|node| node.has_module()) {
            keeps_scope |=
                (self.maxmemory.is_some() || self.policy.is_some()) && self.check(node)?;
        }
        self.own.extend(keeps_scope.then(|| ("approx.volatile-only".into(), "yes".into())));
        let stops_policy = self.policy.take_if(|policy| policy == "noeviction");
        let set_policy = |policy: String| Step::set("maxmemory-policy", policy);
        let mut steps: Vec<_> = self.policy.map(set_policy).into_iter().collect();
        steps.extend((!self.own.is_empty()).then_some(Step::Set(self.own)));
        steps.extend(self.maxmemory.map(Step::Resize));
        steps.extend(
            stops_policy.into_iter().flat_map(|policy| [Step::AwaitLevel, set_policy(policy)]),
        );
        Ok(steps)
    }
}

impl Change {
    fn limits_on(&self, node: &mut Node) -> Result<Limits> {
        let none = Configs::default();
        let (configs, budget) = match self {
            Self::Edits(_, budget) => (&none, budget.clone()),
            Self::Configs(configs) => (configs, None),
        };
        let present = node.settings()?;
        let settings = configs.settings_on(node)?;
        let is_new = |own: &&Budget| !present.named_budgets().contains(own);
        let budgets = settings.named_budgets().iter().filter(is_new).cloned().chain(budget);
        Ok(Limits {
            budgets: budgets.collect(),
            maxmemory: configs.maxmemory.unwrap_or(node.maxmemory() as u64),
            evicts_natively: configs.policy.as_deref().unwrap_or(node.policy()) != "noeviction",
            moves_overall_limit: settings.maxmemory != present.maxmemory
                || configs.maxmemory.is_some()
                || configs.policy.is_some(),
            settings,
        })
    }
}

/// A time with no unit is in milliseconds, and is easily taken for seconds.
fn echo_idle_times(words: &[Vec<u8>], output: &mut Output) -> Result<()> {
    let words = words.iter().flat_map(|word| word.split(|byte| b" ;".contains(byte)));
    let words: Vec<_> = words.map(String::from_utf8_lossy).collect();
    for (name, value) in words.iter().zip(words.iter().skip(1)) {
        let is_time = ["minidle", "approx.min-idle"].contains(&name.to_lowercase().as_str());
        if let (true, Ok(ms @ 1..)) = (is_time, value.parse::<u64>()) {
            output.say(&format!("{name} {ms} is {ms} ms. For seconds, write {ms}s."))?;
        }
    }
    Ok(())
}

fn show_present_values(
    deployment: &mut Deployment,
    steps: &[Step],
    output: &mut Output,
) -> Result<()> {
    let names = BTreeSet::from_iter(steps.iter().flat_map(Step::names));
    for node in &mut deployment.nodes {
        ensure!(
            node.has_module(),
            "on {} {NOT_LOADED}, so the change would fail there",
            node.address
        );
        for name in &names {
            let value =
                node.must(&["CONFIG", "GET", name])?.items().nth(1).map(|value| value.bytes());
            let value = value.with_context(|| format!("{} has no setting {name}", node.address))?;
            output.say(&format!("{} now has {name} {}", node.address, quoted(&value)))?;
            output.add(
                "present",
                json!({"address": node.address, "name": name, "value": readable(&value)}),
            );
        }
    }
    Ok(())
}

pub fn run(access: &Access, words: &[Vec<u8>], mode: Mode, output: &mut Output) -> Result<()> {
    let change = parse(words)?;
    let mut deployment = Deployment::find(access)?;
    let primaries = deployment.nodes.partition_point(Node::is_primary);
    let mut limits = Vec::new();
    for (at, node) in deployment.nodes[..primaries].iter_mut().enumerate() {
        // A node that will not show its settings is named when the change reaches it.
        let Some(own) = change.limits_on(node).ok().filter(|_| node.has_module()) else { continue };
        own.require_room_for_a_key(node)?;
        limits.push((at, own));
    }
    echo_idle_times(words, output)?;
    let steps = match change {
        Change::Edits(steps, _) => steps,
        Change::Configs(configs) => configs.steps(&mut deployment.nodes[..primaries])?,
    };
    if mode == Mode::Preview {
        output.say(&format!("On every node ({}):", deployment.describe()))?;
        steps.iter().try_for_each(|step| output.say(&format!("  {}", step.describe())))?;
        show_present_values(&mut deployment, &steps, output)?;
        for (at, own) in &limits {
            own.show_evictions(&mut deployment.nodes[*at], output)?;
        }
    }
    let unsaved = carry_out(&mut deployment, &steps, mode, output)?;
    ensure!(
        unsaved.is_empty() || mode != Mode::ChangeAndSave,
        "the change is in force, but not saved on {}. With --no-save that is no error",
        unsaved.join(", ")
    );
    if mode == Mode::Preview { output.say("Nothing was changed.") } else { Ok(()) }
}
