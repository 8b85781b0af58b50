//! What one node's INFO shows to be wrong.

use super::{Problem, applying};
use crate::node::{Node, part};
use crate::text::bytes;

/// Headroom is at least this share of `maxmemory`, or this many bytes if that is less, and twice
/// what the buffers hold.
const HEADROOM_SHARE: f64 = 0.05;
const AMPLE_HEADROOM: f64 = (256 << 20) as f64;

fn stuck_remedy(state: &str) -> &'static str {
    match state {
        "only_protected_keys" => "Protected keys fill it. Raise its limit, or protect fewer keys.",
        "only_young_keys" => {
            "Its keys are all younger than MINIDLE or approx.min-idle. Lower that, or raise its limit."
        }
        "only_reserved_keys" => "Other budgets' reserves fill it. Lower them, or raise its limit.",
        _ => {
            "It has no key that it may take, as under approx.volatile-only with no TTLs. Widen its scope, or raise its limit."
        }
    }
}

/// `None` for the warning of a change that replicas may lack: the check compares them itself.
fn warning_remedy(code: &str) -> Option<&'static str> {
    Some(match code {
        "change_is_not_replicated" => return None,
        "native_policy_can_evict_protected_keys" | "native_policy_can_evict_reserved_keys" => {
            "Set approx.maxmemory, then run CONFIG SET maxmemory-policy noeviction and CONFIG REWRITE on each node."
        }
        "percentage_without_maxmemory" => "Set maxmemory, or give the limit in bytes.",
        "policy_needs_tracking" => "Set approx.tracking to auto.",
        "reserves_exceed_limit" => "Lower the reserves, or raise the limit around them.",
        _ => "The server's log says what to do.",
    })
}

fn headroom(node: &Node, arguments: &str) -> Option<Problem> {
    let [maxmemory, level, clients] =
        ["maxmemory", "approx_maxmemory", "mem_clients_normal"].map(|name| node.info.number(name));
    let needed = (maxmemory * HEADROOM_SHARE).min(AMPLE_HEADROOM).max(2.0 * clients).floor();
    (maxmemory > 0.0 && level > 0.0 && maxmemory - level < needed).then(|| {
        let (has, percent) = (bytes(maxmemory - level), (100.0 * (1.0 - needed / maxmemory)).floor().min(90.0));
        let what = format!("{} has too little headroom: {has} above approx.maxmemory, and needs {}", node.address, bytes(needed));
        match percent >= 50.0 {
            true => Problem::new(what, applying(arguments, &["approx.maxmemory", &format!("{percent}%")])),
            false => Problem::new(what, "Its clients' buffers are large. Bound them with maxmemory-clients, or raise maxmemory."),
        }
    })
}

pub fn problems(node: &Node, arguments: &str) -> Vec<Problem> {
    let (info, address) = (&node.info, &node.address);
    if info.number("approx_halted") > 0.0 {
        let what = format!(
            "the module on {address} has halted, and evicts nothing: {}",
            info.text("approx_halt_cause")
        );
        return vec![Problem::new(
            what,
            "Restart the server, or fail over to a replica, and report the cause.",
        )];
    }
    let budgets =
        info.starting("approx_budget_").map(|(name, line)| (format!("budget {name}"), line));
    let budgets = budgets.chain([("approx.maxmemory".into(), info.text("approx_overall"))]);
    let stuck = budgets.filter(|(_, line)| part(line, "stuck") == "1").map(|(name, line)| {
        let state = part(line, "state");
        Problem::new(
            format!("{name} on {address} is stuck over its limit: {state}"),
            stuck_remedy(state),
        )
    });
    let warnings = info.starting("approx_warning_").filter_map(|(code, _)| {
        Some(Problem::new(
            format!("{address} warns: {}", code.replace('_', " ")),
            warning_remedy(code)?,
        ))
    });
    stuck.chain(warnings).chain(headroom(node, arguments)).collect()
}
