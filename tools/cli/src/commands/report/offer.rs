//! The command that the report offers for freeing memory.
//!
//! The rule: it takes only keys that the server's own policy would, or else it names one family. It
//! is a preview, and saves a backup when it is applied.

use std::path::Path;

use approx_evict::scope::Glob;

use super::families::{Family, covers};
use super::sample::Sample;
use crate::commands::keyspace::Sizes;
use crate::commands::memory::holdings::Evictable;
use crate::connection::node::Node;
use crate::output::text::shell_word;

/// A family with less of the keys' memory is not worth naming.
const LEAST_SHARE: f64 = 0.05;
/// A command with more EXCEPT patterns is too long to check by eye.
const MAX_EXCEPTIONS: usize = 8;

pub struct Offer {
    /// What the operator must know first.
    pub remark: String,
    pub command: String,
}

/// A name that is not taken in the current folder.
fn backup_name() -> String {
    let name = |number: u32| match number {
        1 => "evicted.resp".into(),
        _ => format!("evicted-{number}.resp"),
    };
    let is_free = |name: &String| Path::new(name).symlink_metadata().is_err();
    (1..).map(name).find(is_free).expect("a folder is finite")
}

/// The words that narrow a scope to this family, unless it is mostly queues or sessions.
fn scope_of(family: &Family, families: &[Family], sample: &Sample) -> Option<String> {
    let narrower =
        families.iter().filter(|own| own.keys > 0.0 && covers(&family.pattern, &own.pattern));
    let exceptions: Vec<_> = narrower.map(|own| &own.pattern[..]).collect();
    if family.pattern == b"*" || exceptions.len() > MAX_EXCEPTIONS {
        return None;
    }
    let mut glob = Glob::new(&family.pattern).ok()?;
    let mut words = format!(" MATCH {}", shell_word(str::from_utf8(&family.pattern).ok()?));
    for exception in exceptions {
        glob = glob.except(Glob::new(exception).ok()?);
        words += &format!(" EXCEPT {}", shell_word(str::from_utf8(exception).ok()?));
    }
    // The tool would take a pattern that starts so for an option.
    let is_option = family.pattern.starts_with(b"-");
    let guarded = sample.tally.guarded.values().filter(|own| glob.matches(&own.name));
    let is_guarded = guarded.map(|own| own.keys).sum::<f64>() * 2.0 >= family.keys;
    (!is_option && !is_guarded).then_some(words)
}

/// For a server whose policy would take none of its keys. One with TTLs is a cache by its own account.
fn one_family(families: &[Family], sample: &Sample) -> Option<(String, String)> {
    let has_ttls = |own: &Family| own.volatile_keys * 2.0 >= own.keys;
    let large =
        families.iter().filter(|own| own.bytes.unwrap_or(0.0) >= sample.bytes() * LEAST_SHARE);
    let large = large.filter(|own| own.keys > 1.0);
    let offers = large.filter_map(|own| Some((own, scope_of(own, families, sample)?)));
    let (family, scope) = offers.min_by_key(|(own, _)| !has_ttls(own))?;
    // The sample can miss a queue of the family, and a MATCH alone would select it.
    let option = " --keep-queues";
    Some(match has_ttls(family) {
        true => ("This takes keys of one family, and only those with a TTL.".into(), scope + " VOLATILE" + option),
        false => (
            "This takes keys of one family, which the server itself never would. Apply it only if they can be rebuilt.".into(),
            scope + option,
        ),
    })
}

/// `None` where deleting keys cannot be done, or is not needed.
pub fn offer(
    primaries: &[Node],
    arguments: &str,
    (sample, families): (&Sample, &[Family]),
    is_out_of_memory: bool,
) -> Option<Offer> {
    sample.abilities.best_order()?;
    let has_module = |node: &Node| node.has_module() == primaries[0].has_module();
    let is_evicting = primaries.iter().any(|node| node.level() > 0.0) && !is_out_of_memory;
    if families.is_empty() || is_evicting || !primaries.iter().all(has_module) {
        return None;
    }
    // A server that does not tell its policy may have any.
    let takes =
        |node: &Node| Evictable::natively(node.policy()).filter(|_| !node.policy().is_empty());
    let policies: Option<Vec<_>> = primaries.iter().map(takes).collect();
    let has_ttls = families.iter().any(|own| own.volatile_keys > 0.0);
    let agreed = "This takes only keys that the server's own policy could.".to_string();
    let (remark, scope) = match policies.map(|all| all.iter().any(|own| own.volatile_only)) {
        Some(false) => (agreed, String::new()),
        Some(true) if has_ttls && !is_out_of_memory => (agreed, " VOLATILE".into()),
        _ => one_family(families, sample)?,
    };
    let goal = match is_out_of_memory && sample.abilities.sizes == Sizes::Usage {
        true => "MEMORY 90%",
        false => "FRACTION 0.25 DB ALL",
    };
    let command =
        format!("approx-evict evict {arguments} {goal}{scope} --backup {}", backup_name());
    Some(Offer { remark: format!("{remark} It is a preview until you add --apply."), command })
}
