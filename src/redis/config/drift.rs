//! Budgets and protections are not replicated, so a change on a primary leaves its replicas behind.

use super::warnings::Warning;
use crate::redis::api::{ServerInfo, warn};
use crate::redis::keyspace::wall_clock_ms;

/// A primary cannot see its replicas' settings, so the warning ends by the clock.
const WARNING_MS: f64 = 600_000.0;

#[derive(Default)]
pub struct Drift {
    /// `None` until the first settings have been taken up.
    pub digest: Option<u32>,
    warns_until_ms: f64,
}

impl Drift {
    pub fn note_digest(&mut self, digest: u32) {
        let has_replicas =
            || ServerInfo::section(c"replication").number(c"connected_slaves") > Some(0);
        if self.digest.replace(digest).is_some_and(|before| before != digest) && has_replicas() {
            self.warns_until_ms = wall_clock_ms() + WARNING_MS;
            warn(Warning::NotReplicated.code_and_text().1);
        }
    }

    pub fn warning(&self) -> Option<Warning> {
        (wall_clock_ms() < self.warns_until_ms).then_some(Warning::NotReplicated)
    }
}
