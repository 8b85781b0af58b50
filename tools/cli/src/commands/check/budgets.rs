//! Budgets that can never reach their limits, because a tighter one holds all of their keys.

use approx_evict::scope::Glob;
use approx_evict::syntax::{Budget, Settings, split_entries};

use super::{Problem, applying};
use crate::connection::node::Node;
use crate::output::text::readable;

/// Whether one limit of `outer` holds every key of the pattern. With EACH, they must be of one prefix.
fn is_within_one_limit(pattern: &Glob, outer: &Budget) -> bool {
    let Some(each) = &outer.each else { return true };
    let fixed = pattern.as_bytes().split(|byte| b"*?[".contains(byte)).next().unwrap_or_default();
    memchr::memmem::find_iter(fixed, each.delimiter()).count() >= each.depth()
}

/// The pattern of `inner`, if `outer` keeps it from its limit and could leave it out.
fn held_back<'a>(inner: &'a Budget, outer: &Budget, whole: u64) -> Option<&'a Glob> {
    let pattern = inner.scope.pattern.as_ref()?;
    let is_same = outer.scope.pattern.as_ref().is_some_and(|own| own == pattern);
    let is_tighter = outer.limit.of(whole) < inner.limit.of(whole);
    let holds_it = outer.scope.covers(&inner.scope) && is_within_one_limit(pattern, outer);
    (is_tighter && holds_it && !is_same).then_some(pattern)
}

fn remedy(widened: &Budget, arguments: &str) -> Option<String> {
    let words = split_entries(widened.to_string().as_bytes(), usize::MAX).ok()?.concat();
    let mut texts = vec!["BUDGET", "SET"];
    for word in &words {
        texts.push(str::from_utf8(word).ok().filter(|text| !text.contains(char::is_control))?);
    }
    Some(applying(arguments, &texts))
}

pub fn unreachable(settings: &Settings, node: &Node, arguments: &str) -> Vec<Problem> {
    let maxmemory = node.maxmemory() as u64;
    // Otherwise the smaller budget may be all that keeps the server from refusing writes.
    let can_grow = maxmemory == 0 || node.level() > 0.0 || node.policy() != "noeviction";
    let whole = settings.whole(maxmemory);
    let budgets = settings.named_budgets();
    let mut problems = Vec::new();
    for outer in budgets.iter().filter(|own| own.limit.of(whole) > 0) {
        let mut widened = outer.clone();
        let mut names = Vec::new();
        for inner in budgets {
            let Some(pattern) = held_back(inner, outer, whole) else { continue };
            let [all, exception] = [b"*", pattern.as_bytes()]
                .map(|text| Glob::new(text).expect("it has been a pattern before"));
            widened.scope.pattern = Some(widened.scope.pattern.unwrap_or(all).except(exception));
            names.push(readable(&inner.name));
        }
        if names.is_empty() {
            continue;
        }
        let outer_name = readable(&outer.name);
        let what = format!(
            "budget {} cannot reach its limit, because the smaller budget {outer_name} holds all of its keys",
            names.join(", ")
        );
        let by_hand = || {
            format!(
                "If the server has room for both limits, leave those keys out of {outer_name} with EXCEPT."
            )
        };
        let command = remedy(&widened, arguments).filter(|_| can_grow);
        problems.push(Problem::new(what, command.unwrap_or_else(by_hand)));
    }
    problems
}
