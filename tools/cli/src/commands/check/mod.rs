//! `check`: what could lose data or refuse writes, each with its remedy.

mod differences;
mod health;
mod memory;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::commands::change::unsaved::{Rewrite, Unsaved};
use crate::commands::frameworks::Search;
use crate::commands::memory::holdings::Evictable;
use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node, settings_of};
use crate::output::Output;
use crate::output::text::{count, readable, shell_word};

pub const SCANNED_KEYS: u64 = 1_000_000;
/// For a command that does more than check, and must stay quick.
pub const QUICK_SCANNED_KEYS: u64 = 100_000;
/// Fewer reads on replicas than this share, or this many, are taken for monitoring's.
const NOTABLE_REPLICA_READS: (f64, f64) = (0.02, 1000.0);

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

/// The share of all reads that replicas serve, if it is notable.
pub fn replica_read_share(nodes: &[Node]) -> Option<f64> {
    let reads =
        |node: &Node| node.info.number("keyspace_hits") + node.info.number("keyspace_misses");
    let on_replicas: f64 = nodes.iter().filter(|node| !node.is_primary()).map(reads).sum();
    let share = on_replicas / nodes.iter().map(reads).sum::<f64>();
    (share >= NOTABLE_REPLICA_READS.0 && on_replicas >= NOTABLE_REPLICA_READS.1).then_some(share)
}

fn unsaved(node: &mut Node, arguments: &str) -> Result<Option<Problem>> {
    let mut unsaved = Unsaved::on(node)?;
    // A restart without these two costs no key and no write.
    unsaved
        .settings
        .retain(|own| !["approx.advisor", "approx.previous-policy"].contains(&own.name.as_str()));
    let mut names: Vec<_> = unsaved.settings.iter().map(|own| own.name.as_str()).collect();
    names.extend((!unsaved.loads_module).then_some("loadmodule"));
    let what = format!("a restart of {} would lose its {}", node.address, names.join(", "));
    let can_save =
        unsaved.rewrite == Rewrite::Safe && !unsaved.settings.iter().any(|own| own.is_argument);
    let remedy = match unsaved.settings.first() {
        Some(own) if can_save && own.name.starts_with("approx.") => {
            vec![applying(arguments, &[&own.name, &own.value])]
        }
        _ if can_save => vec!["Run CONFIG REWRITE on it.".into()],
        _ => unsaved.instructions(),
    };
    Ok((!unsaved.is_empty()).then_some(Problem { what, remedy, is_about_saving: true }))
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
    for node in &mut deployment.nodes {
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
        match unsaved(node, arguments) {
            Ok(problem) => if_evicting.extend(problem),
            Err(cause) => notes.push(Problem::new(
                format!("{address} did not say what a restart would lose: {cause}"),
                "Give this user +approx.unsaved, or upgrade the module.",
            )),
        }
    }
    problems.extend(differences::in_configs(&configs, arguments));
    problems.extend(differences::in_limits(&deployment.nodes));
    for (kind, patterns) in &search.exposed {
        let protect =
            |pattern: &Vec<u8>| applying(arguments, &["PROTECT", "ADD", &readable(pattern)]);
        let what = format!("nothing protects the {kind}");
        if_evicting.push(Problem::with_steps(what, patterns.iter().map(protect).collect()));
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
