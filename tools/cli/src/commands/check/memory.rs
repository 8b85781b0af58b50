//! Whether a node has the memory that its settings count on.

use super::{Problem, applying};
use crate::commands::memory::headroom::Needs;
use crate::commands::memory::holdings::Evictable;
use crate::connection::node::{Node, part};
use crate::output::text::bytes;

/// Writes are about to be refused once what cannot be evicted fills this share of the limit.
const NEARLY_FULL: f64 = 0.9;
/// Or, under `noeviction`, once this share of the headroom is in use.
const NEARLY_NO_HEADROOM: f64 = 0.75;
/// The process may hold this many times `maxmemory`, and this many bytes for its code.
const MAX_RESIDENT: (f64, f64) = (1.5, 24e6);

fn headroom(node: &Node, arguments: &str) -> Option<Problem> {
    let (has, needs) =
        (node.maxmemory() - node.level(), Needs::of(node, node.maxmemory(), node.policy()));
    (node.maxmemory() > 0.0 && node.level() > 0.0 && has < needs.bytes()).then_some(())?;
    let (cause, otherwise) = match needs.bytes() {
        most if most == needs.backlog => {
            (", twice its replication backlog", "Lower repl-backlog-size, or raise maxmemory.")
        }
        _ => (
            "",
            "Its clients' buffers are large. Bound them with maxmemory-clients, or raise maxmemory.",
        ),
    };
    let what = format!(
        "{} has too little headroom: {} above approx.maxmemory, and needs {}{cause}",
        node.address,
        bytes(has),
        bytes(needs.bytes())
    );
    Some(match needs.percent() {
        percent @ 50.0.. => {
            Problem::new(what, applying(arguments, &["approx.maxmemory", &format!("{percent}%")]))
        }
        _ => Problem::new(what, otherwise),
    })
}

fn refusals(node: &mut Node, arguments: &str) -> Option<Problem> {
    let (used, maxmemory, level) = (node.info.counted_memory(), node.maxmemory(), node.level());
    let limit = if level > 0.0 { level } else { maxmemory };
    (node.is_primary() && maxmemory > 0.0 && used >= limit * NEARLY_FULL).then_some(())?;
    let state = if used > maxmemory { "is refusing writes" } else { "is about to refuse writes" };
    let head =
        format!("{} {state}, with {} of {} in use", node.address, bytes(used), bytes(maxmemory));
    let Some(evictable) = Evictable::on(node).ok()? else {
        let remedy = format!(
            "Raise maxmemory, or see what could be evicted: approx-evict report {arguments}"
        );
        return Some(Problem::new(format!("{head} and nothing to evict under noeviction"), remedy));
    };
    // A stuck level is a problem already, and an allkeys policy takes what the level may not.
    let is_covered = part(node.info.text("approx_overall"), "stuck") == "1" && used <= maxmemory
        || node.policy().starts_with("allkeys-");
    let kept = evictable.measure(node).map_or(0.0, |holdings| holdings.kept);
    if kept >= limit * NEARLY_FULL && !is_covered {
        let what = format!("{head}, of which {} cannot be evicted", bytes(kept.min(used)));
        return Some(Problem::new(
            what,
            "Raise maxmemory, give more keys a TTL, or protect fewer.",
        ));
    }
    let lacks_headroom = level > 0.0 && used > level + (maxmemory - level) * NEARLY_NO_HEADROOM;
    (lacks_headroom && node.policy() == "noeviction" && !is_covered).then(|| {
        Problem::new(head, "Buffers fill its headroom. Bound them with maxmemory-clients, or lower approx.maxmemory.")
    })
}

fn resident_memory(node: &Node) -> Option<Problem> {
    let resident = node.info.number("used_memory_rss");
    (node.maxmemory() > 0.0 && resident > node.maxmemory() * MAX_RESIDENT.0 + MAX_RESIDENT.1).then(|| {
        let (resident, maxmemory) = (bytes(resident), bytes(node.maxmemory()));
        Problem::new(
            format!("{} has {resident} of resident memory, with a maxmemory of {maxmemory}", node.address),
            "Set activedefrag yes, or restart it. Until then, do not size its machine or container by maxmemory.",
        )
    })
}

pub fn problems(node: &mut Node, arguments: &str) -> Vec<Problem> {
    [refusals(node, arguments), headroom(node, arguments), resident_memory(node)]
        .into_iter()
        .flatten()
        .collect()
}
