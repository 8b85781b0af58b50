//! Budgets and protections are not replicated, so a change on a primary leaves its replicas behind.

use super::warnings::Warning;
use crate::redis::api::{ServerInfo, warn};

/// A primary cannot see its replicas' settings, so the warning ends by the clock.
const WARNING_US: u64 = 600_000_000;

#[derive(Default)]
pub struct Digest {
    /// `None` until the first settings have been taken up.
    pub value: Option<u32>,
    warns_until_us: u64,
}

impl Digest {
    pub fn note(&mut self, digest: u32, now_us: u64) {
        let has_replicas =
            || ServerInfo::section(c"replication").number(c"connected_slaves") > Some(0);
        if self.value.replace(digest).is_some_and(|before| before != digest) && has_replicas() {
            self.warns_until_us = now_us + WARNING_US;
            warn(Warning::NotReplicated.code_and_text().1);
        }
    }

    pub fn warning(&self, now_us: u64) -> Option<Warning> {
        (now_us < self.warns_until_us).then_some(Warning::NotReplicated)
    }
}
