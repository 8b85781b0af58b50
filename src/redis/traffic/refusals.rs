//! The reads that the server refused, as for a missing password, an ACL rule or another node's slot.
//!
//! The filter sees a command before the server checks it, and a refused read announces no miss, so
//! it would pass for a hit. The server's own statistics say how many there were.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};

use crate::redis::api::ServerInfo;

#[rustfmt::skip]
const REFUSALS: [&CStr; 12] = [
    c"errorstat_NOAUTH", c"errorstat_NOPERM", c"errorstat_ERR", c"errorstat_MOVED", c"errorstat_ASK",
    c"errorstat_REDIRECT", c"errorstat_CROSSSLOT", c"errorstat_TRYAGAIN", c"errorstat_CLUSTERDOWN",
    c"errorstat_MASTERDOWN", c"errorstat_LOADING", c"errorstat_BUSY",
];

#[derive(Default)]
struct Lookups {
    /// Since the last look at the statistics.
    calls: u64,
    keys: u64,
    /// The server's count when it was last read.
    rejected_calls: u64,
}

#[derive(Default)]
pub struct Refusals {
    /// Those since the last look, apart from the other commands because it is so common.
    gets: u64,
    /// By name in lower case. Only commands that exist are lookups, which bounds it.
    commands: BTreeMap<Vec<u8>, Lookups>,
    errors: u64,
}

/// The number after `name` in a line of the form `a=1,b=2`.
fn count(line: Option<&str>, name: &str) -> u64 {
    line.and_then(|line| line.split(',').find_map(|pair| pair.strip_prefix(name)?.parse().ok()))
        .unwrap_or(0)
}

/// The rise of a count that CONFIG RESETSTAT can set to 0.
fn rise(before: &mut u64, now: u64) -> u64 {
    now.checked_sub(std::mem::replace(before, now)).unwrap_or(now)
}

impl Refusals {
    #[inline]
    pub fn note_get(&mut self) {
        self.gets += 1;
    }

    pub fn note_lookup(&mut self, command: &[u8], calls: u64, keys: u64) {
        let name: smallvec::SmallVec<[u8; 32]> =
            command.iter().map(u8::to_ascii_lowercase).collect();
        let lookups = match self.commands.get_mut(&name[..]) {
            Some(lookups) => lookups,
            None => self.commands.entry(name.into_vec()).or_default(),
        };
        (lookups.calls, lookups.keys) = (lookups.calls + calls, lookups.keys + keys);
    }

    /// The keys of the lookups that were refused since the last call.
    pub fn take_refused_keys(&mut self) -> u64 {
        let gets = std::mem::take(&mut self.gets);
        self.note_lookup(b"get", gets, gets);
        let errors = ServerInfo::section(c"errorstats");
        let errors = REFUSALS.iter().map(|field| count(errors.text(field), "count=")).sum();
        let new_errors = rise(&mut self.errors, errors);
        let statistics = (new_errors > 0).then(|| ServerInfo::section(c"commandstats"));
        let refused_keys = self.commands.iter_mut().filter_map(|(name, lookups)| {
            let (calls, keys) =
                (std::mem::take(&mut lookups.calls), std::mem::take(&mut lookups.keys));
            let statistics = statistics.as_ref()?;
            let field = CString::new([b"cmdstat_", &name[..]].concat()).ok()?;
            let rejected = count(statistics.text(&field), "rejected_calls=");
            let refused = rise(&mut lookups.rejected_calls, rejected).min(calls).min(new_errors);
            (refused * keys).checked_div(calls)
        });
        refused_keys.sum()
    }
}
