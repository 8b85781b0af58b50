//! The plan for letting the module evict.
//!
//! The rule: no key becomes evictable that the server's own policy would not have taken, unless the
//! operator says so. Where writes could then be refused, there is a question and no plan.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, anyhow, bail};
use approx_evict::syntax::{Level, Settings};

use super::{Setting, switch};
use crate::commands::check::{self, replica_read_share};
use crate::commands::frameworks::Search;
use crate::commands::memory::headroom::Needs;
use crate::commands::memory::holdings::{Evictable, Holdings, MAX_KEPT_SHARE};
use crate::connection::deployment::Deployment;
use crate::connection::node::{NOT_LOADED, Node};
use crate::output::Output;
use crate::output::text::{bytes, count, percent, shell_word};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Scope {
    /// Only keys with a TTL
    Volatile,
    /// Any key that is not protected
    All,
}

#[derive(clap::Args)]
pub struct Choices {
    /// Which keys the module may evict [default: those that the server's policy does]
    #[arg(long, value_name = "KEYS")]
    pub evict: Option<Scope>,
    /// A pattern of keys to protect as well; it can be repeated
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    pub protect: Vec<OsString>,
    /// Do not look for the queues and sessions of well-known frameworks, or protect them
    #[arg(long)]
    pub no_auto_protect: bool,
}

impl Choices {
    /// The same again on a command line, with a space before each.
    pub fn arguments(&self) -> String {
        let scope = self.evict.map(|scope| match scope {
            Scope::Volatile => " --evict volatile".to_string(),
            Scope::All => " --evict all".into(),
        });
        let patterns = self
            .protect
            .iter()
            .map(|own| format!(" --protect {}", shell_word(&own.to_string_lossy())));
        let no_search = self.no_auto_protect.then(|| " --no-auto-protect".into());
        scope.into_iter().chain(patterns).chain(no_search).collect()
    }
}

pub struct Plan {
    /// In a safe order.
    pub settings: Vec<Setting>,
    pub warnings: Vec<String>,
    pub evictable: Evictable,
    /// The server's policy afterwards.
    pub policy: String,
    /// For each primary, its level and what it holds.
    pub primaries: Vec<(f64, Holdings)>,
}

/// What the operator must decide first.
pub struct Question(pub String);

/// `None` if the primary may evict no key today.
fn present_scope(node: &mut Node) -> Result<Option<Scope>> {
    let is_narrowed = node.settings()?.volatile_only;
    let scope = |evictable: Evictable| match evictable.volatile_only || is_narrowed {
        true => Scope::Volatile,
        false => Scope::All,
    };
    Ok(Evictable::on(node)?.map(scope))
}

fn chosen_scope(primaries: &mut [Node], choices: &Choices) -> Result<Result<Scope, Question>> {
    let mut scopes = Vec::new();
    for node in primaries.iter_mut() {
        if node.maxmemory() == 0.0 && node.level() == 0.0 {
            return Ok(Err(Question(format!(
                "{} has no maxmemory, so it evicts nothing. Give it one with approx-evict apply first.",
                node.address
            ))));
        }
        scopes.push(choices.evict.map_or_else(|| present_scope(node), |scope| Ok(Some(scope)))?);
    }
    let differs = primaries.iter().any(|node| node.policy() != primaries[0].policy());
    Ok(match () {
        _ if differs => Err(Question("The primaries differ in maxmemory-policy. Give them one with approx-evict apply first.".into())),
        _ if scopes.contains(&None) => Err(Question(
            "Under noeviction no key is ever evicted, so the tool cannot know which ones may be. Say so with --evict volatile for keys with a TTL, or --evict all, and --protect PATTERN for any that must stay.".into(),
        )),
        _ if scopes.contains(&Some(Scope::Volatile)) => Ok(Scope::Volatile),
        _ => Ok(Scope::All),
    })
}

/// Adds what any node protects, what the operator names, and the queues and sessions that are found.
fn protect(
    deployment: &mut Deployment,
    choices: &Choices,
    scanned_keys: u64,
    planned: &mut Settings,
) -> Result<Search> {
    let mut add =
        |pattern: &[u8]| planned.add_protected(pattern).map(drop).map_err(|cause| anyhow!(cause));
    for node in deployment.nodes.iter_mut().filter(|node| node.has_module()) {
        node.settings()?.protected().iter().try_for_each(|glob| add(glob.as_bytes()))?;
    }
    choices.protect.iter().try_for_each(|pattern| add(pattern.as_bytes()))?;
    let mut search = Search::default();
    for node in deployment.primaries()?.iter_mut().filter(|_| !choices.no_auto_protect) {
        search
            .look_at(node, planned, planned.volatile_only, scanned_keys)
            .with_context(|| node.address.clone())?;
    }
    for pattern in search.exposed.values().flatten() {
        planned.add_protected(pattern).map_err(|cause| anyhow!(cause))?;
    }
    Ok(search)
}

/// The server's own policy stays as a fallback, unless it would take the wrong keys.
fn planned_policy(present: &str, planned: &Settings) -> String {
    let takes_others = present.starts_with("volatile-") != planned.volatile_only;
    if takes_others || !planned.protected().is_empty() { "noeviction" } else { present }.into()
}

pub fn plan(
    deployment: &mut Deployment,
    choices: &Choices,
    scanned_keys: u64,
) -> Result<Result<Plan, Question>> {
    let scope = match chosen_scope(deployment.primaries()?, choices)? {
        Ok(scope) => scope,
        Err(question) => return Ok(Err(question)),
    };
    let present_policy = deployment.nodes[0].policy().to_string();
    let mut planned = deployment.nodes[0].settings()?;
    planned.volatile_only = scope == Scope::Volatile;
    let search = protect(deployment, choices, scanned_keys, &mut planned)?;
    let policy = planned_policy(&present_policy, &planned);
    if planned.maxmemory.is_zero() {
        let limited = deployment.primaries()?.iter().filter(|node| node.maxmemory() > 0.0);
        let percents =
            limited.map(|node| Needs::of(node, node.maxmemory(), &policy).planned_percent());
        planned.maxmemory = Level::Percent(percents.fold(99.0, f64::min));
    }
    if policy != present_policy {
        planned.previous_policy.clone_from(&present_policy);
    }
    let (evictable, mut primaries) = (Evictable::by_level(&planned, &policy), Vec::new());
    for node in deployment.primaries()? {
        let (level, holdings) =
            (planned.limit(node.maxmemory() as u64) as f64, evictable.measure(node)?);
        if holdings.kept > level * MAX_KEPT_SHARE {
            return Ok(Err(Question(format!(
                "On {}, {} of {} could not be evicted, so writes would soon be refused. Raise maxmemory, or let more keys go with --evict all or --no-auto-protect.",
                node.address,
                bytes(holdings.kept),
                bytes(level)
            ))));
        }
        primaries.push((level, holdings));
    }
    let settings = needed_settings(deployment, &planned, &policy, &search)?;
    let mut warnings = Vec::new();
    warnings.extend(search.is_partial.then(|| {
        format!(
            "only {} keys of a database were searched for queues and sessions.",
            count(scanned_keys as f64)
        )
    }));
    warnings.extend(replica_read_share(&deployment.nodes).map(|share| {
        format!("replicas serve {} of the reads. The module cannot see those, and nor can the server's own policy.", percent(share))
    }));
    Ok(Ok(Plan { settings, warnings, evictable, policy, primaries }))
}

/// Those that some node lacks. What narrows eviction comes before the level, and the policy after it.
fn needed_settings(
    deployment: &mut Deployment,
    planned: &Settings,
    policy: &str,
    search: &Search,
) -> Result<Vec<Setting>> {
    let found = Vec::from_iter(search.exposed.keys().copied()).join(", ");
    let scope = if planned.volatile_only {
        "Evict only keys with a TTL."
    } else {
        "Evict any key that is not protected."
    };
    let own = [
        (
            "approx.protect",
            if found.is_empty() {
                "Never evict these keys.".into()
            } else {
                format!("Never evict: {found}.")
            },
        ),
        ("approx.volatile-only", scope.into()),
        (
            "approx.maxmemory",
            "Let the module evict, and leave the rest of maxmemory for buffers.".into(),
        ),
        ("approx.previous-policy", "Remember the policy, for approx-evict disable.".to_string()),
    ];
    let with_module = deployment.nodes.iter_mut().filter(|node| node.has_module());
    let present: Vec<_> = with_module.map(Node::settings).collect::<Result<_>>()?;
    let mut settings = Vec::new();
    for (name, why) in own {
        let text = |settings: &Settings| settings.text(&name["approx.".len()..]);
        let is_lacking = present.iter().any(|own| text(own) != text(planned));
        settings.extend(is_lacking.then(|| Setting::new(name, text(planned), why)));
    }
    settings.extend(deployment.nodes.iter().any(|node| node.policy() != policy).then(|| {
        let why = match policy {
            "noeviction" => "The server's own policy knows nothing of what the module must leave.",
            _ => "Give the replicas the primaries' policy, as a fallback.",
        };
        Setting::new("maxmemory-policy", policy, why)
    }));
    Ok(settings)
}

/// A node that is left out would evict wrongly, or not at all, once it is promoted.
fn require_every_node(deployment: &Deployment) -> Result<()> {
    if let Some(node) = deployment.unreachable.first() {
        bail!("{} {}. Nothing was changed", node.address, node.cause);
    }
    match deployment.nodes.iter().find(|node| !node.has_module()) {
        Some(node) => bail!("on {} {NOT_LOADED}, so nothing was changed", node.address),
        None => Ok(()),
    }
}

pub fn run(
    deployment: &mut Deployment,
    choices: &Choices,
    applies: bool,
    output: &mut Output,
) -> Result<()> {
    require_every_node(deployment)?;
    if let Some(node) = deployment.nodes.iter().find(|node| node.info.number("approx_halted") > 0.0)
    {
        bail!("the module on {} has halted, so nothing was changed", node.address);
    }
    match plan(deployment, choices, check::SCANNED_KEYS)? {
        Ok(plan) => switch(deployment, &plan.settings, &plan.warnings, applies, output),
        Err(Question(question)) => {
            bail!("nothing was changed, because this needs a decision. {question}")
        }
    }
}
