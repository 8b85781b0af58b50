//! A budget's state in words, and the log line for one that is stuck.

use crate::evict::{BudgetStatus, Stuck};
use crate::redis::api::warn;
use crate::syntax::shown;

/// The budgets whose being stuck has been logged.
#[derive(Default)]
pub struct StuckLog(Vec<Vec<u8>>);

impl StuckLog {
    /// Logs once for each spell of shortage, which lasts until the budget has room to spare.
    pub fn review<'a>(&mut self, statuses: impl Iterator<Item = BudgetStatus<'a>>) {
        let logged = std::mem::take(&mut self.0);
        for status in statuses {
            let (name, limit) = (&status.spec.name, status.spec.limit);
            if logged.contains(name) && status.is_at_limit() {
                self.0.push(name.clone());
            } else if let Some(stuck) = status.stuck {
                let part = if status.each.is_some() { "a prefix of " } else { "" };
                let reason = stuck_code_and_text(stuck).1;
                warn(&format!(
                    "{part}budget {} is over its limit of {limit} bytes and cannot evict: {reason}",
                    shown(name)
                ));
                self.0.push(name.clone());
            }
        }
    }
}

pub fn state_of(status: &BudgetStatus<'_>) -> &'static str {
    match status.stuck {
        Some(stuck) => stuck_code_and_text(stuck).0,
        None if !status.counted => "counting",
        None if status.evicting => "evicting",
        None => "ok",
    }
}

fn stuck_code_and_text(stuck: Stuck) -> (&'static str, &'static str) {
    match stuck {
        Stuck::Protected => ("only_protected_keys", "only protected keys are left"),
        Stuck::Young => {
            ("only_young_keys", "every key that is not protected is younger than MINIDLE")
        }
        Stuck::NoCandidates => ("no_candidates", "no key is left that it may delete"),
        Stuck::Reserved => {
            ("only_reserved_keys", "the keys that are left are protected or reserved")
        }
    }
}
