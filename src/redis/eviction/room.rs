//! Making room ahead of a command that the server would refuse for lack of memory.
//!
//! The command filter deletes keys itself, just before the point at which the server's own eviction
//! would. `traffic::Demand` picks out the commands, and `Shortage` says how much may go.

use super::gauge::{Reading, Urgency};
use super::node::{Access, Node, Records, WaitingCommand};
use super::shortage::Shortage;
use super::slices::{Eviction, MAX_OVERTIME_US, Written};
use crate::evict::{Aim, Slice};
use crate::redis::server::{Deleter, may_delete};
use crate::redis::traffic::{Demand, FULL_RATIO};

/// The longest that one spell over `maxmemory` holds the server up, under `noeviction`. Under any
/// other policy the server evicts what is left, so a slice's time is enough.
pub const MAX_HOLD_US: u64 = 1_000_000;
/// A search that found too little is not repeated for this many times as long as it took: if keys
/// have been written since, and if none have.
const REST_PER_SEARCH_AFTER_WRITES: u64 = 20;
const REST_PER_SEARCH: u64 = 200;
/// Keys can become evictable with no write, as by passing MINIDLE.
const MAX_REST_US: u64 = 20_000_000;

#[derive(Default)]
pub struct Room {
    /// Since memory was last within `maxmemory`.
    held_us: u64,
    failed_search: Option<FailedSearch>,
    pub evicted_keys: u64,
}

/// A search of the keys that found less to evict than a command needed.
#[derive(Clone, Copy)]
struct FailedSearch {
    found_bytes: u64,
    written: Written,
    ended_us: u64,
    took_us: u64,
}

impl FailedSearch {
    fn rules_out(&self, bytes: u64, written: Written, now_us: u64) -> bool {
        let rest = if written.commands == self.written.commands {
            REST_PER_SEARCH
        } else {
            REST_PER_SEARCH_AFTER_WRITES
        };
        let at_most = self.found_bytes + (written.bytes - self.written.bytes);
        bytes > at_most && now_us < self.ended_us + (self.took_us * rest).min(MAX_REST_US)
    }
}

/// One attempt to make room.
struct Attempt<'a, 'r, N> {
    eviction: &'a mut Eviction,
    node: &'a mut N,
    records: &'a mut Records<'r>,
    deadline_us: u64,
}

impl Room {
    /// Without a `command`, the caller is in an execution unit.
    pub fn make(
        &mut self,
        eviction: &mut Eviction,
        node: &mut impl Node,
        records: &mut Records<'_>,
        mut demand: Demand,
        command: Option<&impl WaitingCommand>,
    ) {
        let allowed_us = if node.evicts_natively() { MAX_OVERTIME_US } else { MAX_HOLD_US };
        let is_stuck = eviction.budgets.overall().is_none_or(|overall| overall.stuck.is_some());
        if is_stuck
            || self.held_us >= allowed_us
            || may_delete(node.status(), Deleter::Budget).is_err()
        {
            return;
        }
        if command.is_some_and(|command| !command.needs_memory(demand)) {
            return;
        }
        if demand.growth > 0 && !node.has_clients_to_wake() {
            demand.growth = 0;
        }
        if demand.growth == 0 && node.used_ratio() < FULL_RATIO {
            return;
        }
        node.refresh_status();
        let deleter = command.map_or(Deleter::Budget, |command| Deleter::Filter(command.nesting()));
        if may_delete(node.status(), deleter).is_err() {
            return;
        }
        let started_us = node.elapsed_us();
        let evicted_before = records.totals.evicted_keys;
        let deadline_us = started_us + allowed_us - self.held_us;
        let mut attempt = Attempt { eviction, node, records, deadline_us };
        let may_run = || command.is_none_or(|command| command.may_run(demand));
        if let Some(shortage) = self.curable_shortage(&mut attempt, demand, may_run) {
            let access =
                if command.is_some() { Access::EvictingInFilter } else { Access::Evicting };
            attempt.evict(shortage, access);
        }
        // Merely opening a key can expire it, which must be replicated too.
        if let Some(command) = command {
            command.end_unit();
        }
        self.evicted_keys += records.totals.evicted_keys - evicted_before;
        self.held_us += node.elapsed_us() - started_us;
        self.note_memory(node);
    }

    /// The shortage with the command's growth if that can be cured, or else without it.
    fn curable_shortage(
        &mut self,
        attempt: &mut Attempt<'_, '_, impl Node>,
        demand: Demand,
        may_run: impl FnOnce() -> bool,
    ) -> Option<Shortage> {
        attempt.wait_for_freeing(demand.growth);
        let (shortage, _) = attempt.read(demand.request, demand.growth)?;
        let mut options = vec![shortage];
        if demand.growth > 0 {
            options.push(Shortage { growth: 0, ..shortage });
        }
        options.retain(|option| option.bytes_to_evict() > 0);
        if options.is_empty() || !may_run() {
            return None;
        }
        options.into_iter().find(|option| {
            option.is_within_excess() || self.can_free(attempt, option.missing_bytes())
        })
    }

    /// Whether `approx.maxmemory` could evict that much. False if the deadline comes first.
    fn can_free(&mut self, attempt: &mut Attempt<'_, '_, impl Node>, bytes: u64) -> bool {
        let Attempt { eviction, node, records, deadline_us } = attempt;
        let written = eviction.written;
        let started_us = node.elapsed_us();
        if self.failed_search.is_some_and(|failed| failed.rules_out(bytes, written, started_us)) {
            return false;
        }
        let found_bytes = node.with_keys(Access::Searching, |keys| {
            let history = records.history.as_deref();
            eviction.budgets.find_evictable(keys, history, records.totals, bytes, *deadline_us)
        });
        if found_bytes < bytes {
            let ended_us = node.elapsed_us();
            let took_us = ended_us - started_us;
            self.failed_search = Some(FailedSearch { found_bytes, written, ended_us, took_us });
        }
        found_bytes >= bytes
    }

    /// For when the settings have changed, or keys have gone wholesale.
    pub fn forget_search(&mut self) {
        self.failed_search = None;
    }

    /// Ends a spell over `maxmemory`, if memory is back within it.
    #[inline]
    pub fn note_memory(&mut self, node: &impl Node) {
        if self.held_us > 0 && node.used_ratio() < FULL_RATIO {
            self.held_us = 0;
        }
    }
}

impl<N: Node> Attempt<'_, '_, N> {
    /// Evicts in rounds, since invalidations and replication take back some of what each one frees.
    fn evict(&mut self, Shortage { request, growth, .. }: Shortage, access: Access) {
        while self.node.elapsed_us() < self.deadline_us
            && let Some((shortage, reading)) = self.read(request, growth)
            && shortage.is_over()
        {
            let keys = self.node.key_count();
            let reading = Reading { data: shortage.level + shortage.bytes_to_evict(), ..reading };
            let slice = Slice::new(0, self.deadline_us);
            self.eviction.work(self.node, self.records, reading, slice, Aim::Room, access);
            if self.node.key_count() == keys {
                break;
            }
            self.wait_for_freeing(growth);
        }
    }

    fn read(&mut self, request: u64, growth: u64) -> Option<(Shortage, Reading)> {
        let reading = self.eviction.catch_up(self.node, self.records, Urgency::CommandWaiting)?;
        let maxmemory = self.node.maxmemory();
        let shortage = Shortage {
            counted: (f64::from(self.node.used_ratio() / FULL_RATIO) * maxmemory as f64) as u64,
            maxmemory,
            data: reading.data,
            level: self.eviction.gauge.level(),
            clients: self.eviction.gauge.clients(),
            request,
            growth,
        };
        Some((shortage, reading))
    }

    /// Large values are freed in the background, and count until they have been. The server's own
    /// eviction waits for them too.
    fn wait_for_freeing(&mut self, growth: u64) {
        let share = growth as f32 / self.node.maxmemory() as f32;
        while self.node.used_ratio() + share >= FULL_RATIO
            && self.node.elapsed_us() < self.deadline_us
        {
            if !self.node.wait_for_freeing() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_search_rules_out_only_what_later_writes_cannot_make_up() {
        let written = Written::default();
        let failed = FailedSearch { found_bytes: 500, written, ended_us: 0, took_us: 1_000_000 };
        let later = Written { commands: 10, bytes: 9000 };
        assert!(failed.rules_out(501, written, 1) && !failed.rules_out(500, written, 1));
        assert!(failed.rules_out(9501, later, 1) && !failed.rules_out(9500, later, 1));
        assert!(!failed.rules_out(501, written, MAX_REST_US));
    }
}
