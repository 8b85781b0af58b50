//! `check`: what could lose data or refuse writes, each with its remedy.

mod budgets;
mod differences;
mod health;
mod memory;
mod replica_reads;
mod saving;

pub use replica_reads::replica_read_share;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::commands::change::unsaved::Unsaved;
use crate::commands::frameworks::{Search, is_session};
use crate::commands::memory::holdings::Evictable;
use crate::commands::switch::plan::chosen_policy;
use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node, settings_of};
use crate::output::Output;
use crate::output::text::{count, readable, shell_word};

pub const SCANNED_KEYS: u64 = 1_000_000;
/// For a command that does more than check, and must stay quick.
pub const QUICK_SCANNED_KEYS: u64 = 100_000;

pub struct Problem {
    pub what: String,
    /// Sentences, and commands to paste.
    pub remedy: Vec<String>,
    pub is_about_saving: bool,
}

impl Problem {
    fn new(what: String, remedy: impl Into<String>) -> Self {
        Self::with_steps(what, vec![remedy.into()])
    }

    fn with_steps(what: String, remedy: Vec<String>) -> Self {
        Self { what, remedy, is_about_saving: false }
    }
}

#[derive(Default)]
pub struct Findings {
    pub problems: Vec<Problem>,
    /// These would be problems if the module were evicting.
    pub notes: Vec<Problem>,
    /// Some node had more keys than were searched.
    pub is_partial: bool,
}

impl Findings {
    pub fn show(&self, output: &mut Output) -> Result<()> {
        for (label, found) in [("Problem", &self.problems), ("Note", &self.notes)] {
            for Problem { what, remedy, .. } in found {
                output.say(&format!("\n{label}: {what}\n  {}", remedy.join("\n  ")))?;
            }
        }
        self.record(output);
        Ok(())
    }

    pub fn record(&self, output: &mut Output) {
        for (field, found) in [("problems", &self.problems), ("notes", &self.notes)] {
            let listed = found.iter().map(|own| json!({"what": own.what, "remedy": own.remedy}));
            output.set(field, listed.collect::<Vec<_>>());
        }
    }
}

/// The command that makes a change everywhere.
pub fn applying(arguments: &str, words: &[&str]) -> String {
    let end_of_options = if words.iter().any(|word| word.starts_with('-')) { " --" } else { "" };
    words.iter().fold(format!("approx-evict apply {arguments}{end_of_options}"), |line, word| {
        format!("{line} {}", shell_word(word))
    })
}

/// Returns the node's `approx.*` configs.
fn search_node(
    node: &mut Node,
    search: &mut Search,
    scanned_keys: u64,
) -> Result<BTreeMap<String, String>> {
    let configs = node.configs()?;
    if node.is_primary() && scanned_keys > 0 {
        let (settings, native) = (settings_of(&configs), Evictable::natively(node.policy()));
        let by_level = (node.level() > 0.0).then(|| Evictable::by_level(&settings, node.policy()));
        let keeps_lasting_keys = native.or(by_level).is_some_and(|own| own.volatile_only);
        search.look_at(node, &settings, keeps_lasting_keys, scanned_keys)?;
    }
    Ok(configs)
}

/// With `shares_memory`, sessions get a share of it. Protection without a bound could fill the server.
fn exposed(search: &Search, shares_memory: bool, arguments: &str) -> Vec<Problem> {
    let protect = |pattern: &Vec<u8>| applying(arguments, &["PROTECT", "ADD", &readable(pattern)]);
    let mut problems = Vec::new();
    for (kind, patterns) in &search.exposed {
        let remedy = match shares_memory && is_session(kind) {
            true => vec![format!("approx-evict enable {arguments} --apply")],
            false => patterns.iter().map(protect).collect(),
        };
        problems.push(Problem::with_steps(format!("nothing protects the {kind}"), remedy));
    }
    problems
}

pub fn examine(deployment: &mut Deployment, scanned_keys: u64) -> Findings {
    let (arguments, mut search, mut configs) =
        (&deployment.arguments, Search::default(), Vec::new());
    let unreachable = deployment.unreachable.iter().map(|node| {
        let what = format!("{} {}", node.address, node.cause);
        Problem::new(
            what,
            "Start it, or let this user in, and check again. Until then its settings are unknown.",
        )
    });
    let (mut problems, mut notes): (Vec<_>, _) = (unreachable.collect(), Vec::new());
    let mut if_evicting = Vec::new();
    let mut unsaved = Vec::new();
    for (at, node) in deployment.nodes.iter_mut().enumerate() {
        let address = node.address.clone();
        if !node.has_module() {
            let remedy = "Add `loadmodule /usr/lib/redis/modules/approx_evict.so` and the other nodes' approx.* lines to its config, and restart it.";
            problems.push(Problem::new(format!("on {address} {NOT_LOADED}"), remedy));
            continue;
        }
        problems.extend(health::problems(node));
        if_evicting.extend(health::protection_warnings(node, arguments));
        problems.extend(memory::problems(node, arguments));
        match search_node(node, &mut search, scanned_keys) {
            Ok(own) => configs.push((address.clone(), own)),
            Err(cause) => {
                let remedy = "Use a user with ~* and +info +config|get +scan +select +type +pttl.";
                problems
                    .push(Problem::new(format!("{address} could not be checked: {cause}"), remedy));
            }
        }
        match Unsaved::on(node) {
            Ok(own) => unsaved.push((at, own)),
            Err(cause) => notes.push(Problem::new(
                format!("{address} did not say what a restart would lose: {cause}"),
                "Give this user +approx.unsaved, or upgrade the module.",
            )),
        }
    }
    let nodes = &deployment.nodes;
    let differing = differences::names(&configs);
    problems.extend(differences::in_configs(&configs, &unsaved, nodes, arguments));
    problems.extend(differences::in_limits(nodes));
    for (at, mut own) in unsaved {
        // Saving one node's value would spread it, and the remedy for the difference saves too.
        own.settings.retain(|setting| !differing.contains(&setting.name));
        match saving::lost_level(&nodes[at], &own, arguments) {
            Some(problem) => problems.push(problem),
            None => if_evicting.extend(saving::at_restart(&nodes[at], own, arguments)),
        }
    }
    if let Some(((_, first), node)) = configs.first().zip(nodes.first()) {
        let settings = settings_of(first);
        problems.extend(budgets::unreachable(&settings, node, arguments));
        let shares_memory = node.level() > 0.0 && chosen_policy(node, &settings) != "noeviction";
        if_evicting.extend(exposed(&search, shares_memory, arguments));
    }
    let is_evicting = deployment.nodes.iter().any(Node::has_budgets);
    if is_evicting { &mut problems } else { &mut notes }.extend(if_evicting);
    Findings { problems, notes, is_partial: search.is_partial }
}

pub fn run(deployment: &mut Deployment, scanned_keys: u64, output: &mut Output) -> Result<()> {
    let findings = examine(deployment, scanned_keys);
    output.say(&deployment.describe())?;
    findings.show(output)?;
    if findings.is_partial {
        let read = count(scanned_keys as f64);
        output.warn(&format!(
            "only {read} keys of a database were searched for queues and sessions; --scan-keys reads more."
        ))?;
    }
    let found = findings.problems.len();
    ensure!(found == 0, "{found} problem{} found", if found == 1 { "" } else { "s" });
    output.say("No problems found.")
}
