//! What one node's INFO shows to be wrong.

use super::{Problem, applying};
use crate::connection::node::{Node, part};

/// These say that the server's own policy can take keys which the module must leave.
const NATIVE_POLICY_WARNING: &str = "native_policy_";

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

/// `None` for those that `protection_warnings` gives, and for that of a change which replicas may lack:
/// the check compares them itself.
fn warning_remedy(code: &str) -> Option<&'static str> {
    Some(match code {
        "change_is_not_replicated" => return None,
        _ if code.starts_with(NATIVE_POLICY_WARNING) => return None,
        "percentage_without_maxmemory" => "Set maxmemory, or give the limit in bytes.",
        "policy_needs_tracking" => "Set approx.tracking to auto.",
        "reserves_exceed_limit" => "Lower the reserves, or raise the limit around them.",
        _ => "The server's log says what to do.",
    })
}

pub fn protection_warnings(node: &Node, arguments: &str) -> Vec<Problem> {
    let codes = node.info.starting("approx_warning_").map(|(code, _)| code);
    let problem = |code: &str| {
        let remedy = match node.level() > 0.0 {
            true => applying(arguments, &["maxmemory-policy", "noeviction"]),
            false => format!("See what it takes to protect them: approx-evict enable {arguments}"),
        };
        Problem::new(format!("{} warns: {}", node.address, code.replace('_', " ")), remedy)
    };
    codes.filter(|code| code.starts_with(NATIVE_POLICY_WARNING)).map(problem).collect()
}

pub fn problems(node: &Node) -> Vec<Problem> {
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
    stuck.chain(warnings).collect()
}
