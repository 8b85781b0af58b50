//! Whether a primary refuses writes now, found without trying one.

use crate::connection::node::{Info, Node, part};
use crate::output::text::bytes;

/// A server that has refused writes counts as still doing so with less room than this, which is what
/// two connections take.
const LEAST_ROOM: f64 = 128e3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Memory,
    Other,
}

pub struct Refusal {
    pub cause: Cause,
    /// A sentence that names the node.
    pub text: String,
}

fn refused_writes(info: &Info) -> f64 {
    part(info.text("errorstat_OOM"), "count").parse().unwrap_or(0.0)
}

fn can_evict(node: &Node) -> bool {
    let policy = node.policy();
    let data = node.info.number("used_memory") - node.info.number("approx_overhead_bytes");
    let is_stuck = part(node.info.text("approx_overall"), "stuck") == "1";
    policy.starts_with("allkeys-") && node.info.keyspace_total("keys") > 0.0
        || policy.starts_with("volatile-") && node.info.keyspace_total("expires") > 0.0
        || node.level() > 0.0 && data > node.level() && !is_stuck
}

fn for_memory(node: &Node) -> Option<String> {
    let used = node.info.counted_memory();
    let least_room = if refused_writes(&node.info) > 0.0 { LEAST_ROOM } else { 0.0 };
    let least_room = least_room.min(node.maxmemory() / 100.0);
    if node.maxmemory() == 0.0 || used + least_room <= node.maxmemory() || can_evict(node) {
        return None;
    }
    Some(format!(
        "it uses {} of a maxmemory of {}, and has nothing to evict under {}",
        bytes(used),
        bytes(node.maxmemory()),
        node.policy()
    ))
}

/// PING is refused whenever writes are for this cause.
fn for_disk(node: &mut Node) -> Option<String> {
    let statuses = ["rdb_last_bgsave_status", "aof_last_write_status"];
    if !statuses.iter().any(|name| node.info.text(name) == "err") {
        return None;
    }
    let is_refused =
        node.ask(&["PING"]).is_err_and(|words| words.to_string().starts_with("MISCONF"));
    is_refused.then(|| "it cannot write to its disk (MISCONF). Its log says why".into())
}

fn for_replicas(node: &mut Node) -> Option<String> {
    let good = node.info.given("min_slaves_good_slaves")?;
    let name = "min-replicas-to-write";
    let wanted = node.ask(&["CONFIG", "GET", name]).and_then(|reply| reply.number(name));
    (good < wanted.unwrap_or(1.0)).then(|| format!("it has {good} replicas, too few for {name}"))
}

fn for_cluster(node: &mut Node) -> Option<String> {
    if node.mode() != "cluster" {
        return None;
    }
    let state = node.ask(&["CLUSTER", "INFO"]).ok()?.text();
    state.contains("cluster_state:fail").then(|| "its cluster is down".into())
}

/// By `node.info`.
pub fn refusal(node: &mut Node) -> Option<Refusal> {
    let other = for_disk(node).or_else(|| for_replicas(node)).or_else(|| for_cluster(node));
    let (cause, why) = match other {
        Some(why) => (Cause::Other, why),
        None => (Cause::Memory, for_memory(node)?),
    };
    Some(Refusal { cause, text: format!("{} refuses writes: {why}.", node.address) })
}
