//! `check`: what could lose data or refuse writes, each with its remedy.

mod differences;
mod health;

use anyhow::{Result, ensure};
use approx_sim::commands::print;

use crate::deployment::Deployment;
use crate::frameworks::Search;
use crate::node::{NOT_LOADED, settings_of};
use crate::text::{count, readable, shell_word};

pub const SCANNED_KEYS: u64 = 1_000_000;

pub struct Problem {
    pub what: String,
    /// Sentences, and commands to paste.
    pub remedy: Vec<String>,
}

impl Problem {
    fn new(what: String, remedy: impl Into<String>) -> Self {
        Self { what, remedy: vec![remedy.into()] }
    }
}

pub struct Findings {
    pub problems: Vec<Problem>,
    pub search: Search,
}

/// The command that makes a change everywhere.
fn applying(arguments: &str, words: &[&str]) -> String {
    words.iter().fold(format!("approx-evict apply {arguments}"), |line, word| {
        format!("{line} {}", shell_word(word))
    })
}

pub fn examine(deployment: &mut Deployment, scanned_keys: u64) -> Findings {
    let (arguments, mut search, mut configs) =
        (&deployment.arguments, Search::default(), Vec::new());
    let unreachable = deployment.unreachable.iter().map(|node| {
        let what = format!("{} cannot be reached: {}", node.address, node.cause);
        Problem::new(
            what,
            "Start it, or let this user in, and check again. Until then its settings are unknown.",
        )
    });
    let mut problems: Vec<_> = unreachable.collect();
    for node in &mut deployment.nodes {
        let address = node.address.clone();
        if !node.has_module() {
            let remedy = "Add `loadmodule /usr/lib/redis/modules/approx_evict.so` and the other nodes' approx.* lines to its config, and restart it.";
            problems.push(Problem::new(format!("on {address} {NOT_LOADED}"), remedy));
            continue;
        }
        problems.extend(health::problems(node, arguments));
        let looked = node.configs().and_then(|own| {
            let settings = settings_of(&own);
            configs.push((address.clone(), own));
            if node.is_primary() { search.look_at(node, &settings, scanned_keys) } else { Ok(()) }
        });
        if let Err(cause) = looked {
            let remedy = "Use a user with ~* and +info +config|get +scan +select +type +pttl.";
            problems.push(Problem::new(format!("{address} could not be checked: {cause}"), remedy));
        }
    }
    problems.extend(differences::in_configs(&configs, arguments));
    problems.extend(differences::in_limits(&deployment.nodes));
    for (kind, patterns) in &search.exposed {
        let protect =
            |pattern: &Vec<u8>| applying(arguments, &["PROTECT", "ADD", &readable(pattern)]);
        problems.push(Problem {
            what: format!("nothing protects the {kind}"),
            remedy: patterns.iter().map(protect).collect(),
        });
    }
    Findings { problems, search }
}

pub fn run(deployment: &mut Deployment, scanned_keys: u64) -> Result<()> {
    let Findings { problems, search } = examine(deployment, scanned_keys);
    print(&deployment.describe())?;
    for Problem { what, remedy } in &problems {
        print(&format!("\nProblem: {what}\n  {}", remedy.join("\n  ")))?;
    }
    if search.is_partial {
        let read = count(scanned_keys as f64);
        print(&format!(
            "\nOnly {read} keys of a database were searched for queues and sessions; --scan-keys reads more."
        ))?;
    }
    ensure!(
        problems.is_empty(),
        "{} found",
        if problems.len() == 1 {
            "1 problem".into()
        } else {
            format!("{} problems", problems.len())
        }
    );
    print("No problems found.")
}
