//! Runs the budgets: tells them what was written, reads the memory, and gives them their slice.

use super::gauge::{Gauge, Reading, Urgency};
use super::node::{Access, Keys, Node, Records};
use super::plan::Plan;
use crate::evict::{Aim, BudgetStatus, Budgets, Host, Pressure, Slice, Wake};
use crate::policy::{Action, History};
use crate::redis::keyspace::UNKNOWN_BYTES_FREED;
use crate::redis::server::{Deleter, Role, may_delete};
use crate::redis::traffic::{Change, Changes, Interest};
use crate::syntax::Settings;

/// A slice may run over by this much for each key, or each 512 bytes, written since the last one.
/// Otherwise a flood of writes would outrun it.
const OVERTIME_US_PER_WRITE: u64 = 8;
/// The same, once the server is past `approx.maxmemory` and heading for its own limit.
const PRESSING_OVERTIME_US_PER_WRITE: u64 = 40;
const BYTES_PER_WRITE: u64 = 512;
pub const MAX_OVERTIME_US: u64 = 25_000;

/// All that has been written since the module was loaded.
#[derive(Clone, Copy, Default)]
pub(super) struct Written {
    pub commands: u64,
    pub bytes: u64,
}

pub struct Eviction {
    pub budgets: Budgets,
    pub gauge: Gauge,
    pub(super) written: Written,
    /// Swapped with the log's, so that both keep their buffers.
    changes: Changes,
    /// Since the last slice, counting 512 bytes of growth as one where that is more.
    writes: u64,
    /// The settings have changed, or the last slice left work.
    owes_slice: bool,
    /// The count of keys at the last cron, unless something has accounted for a change since.
    unexplained_keys: Option<u64>,
    /// The count of sizes that were refused or corrected, at the last cron.
    doubtful_sizes: u64,
}

impl Eviction {
    pub fn new(seed: u64) -> Self {
        Self {
            budgets: Budgets::new(seed),
            gauge: Gauge::default(),
            written: Written::default(),
            changes: Changes::default(),
            writes: 0,
            owes_slice: false,
            unexplained_keys: None,
            doubtful_sizes: 0,
        }
    }

    pub fn is_on(&self) -> bool {
        !self.budgets.is_empty()
    }

    pub fn statuses(&self) -> impl Iterator<Item = BudgetStatus<'_>> {
        self.budgets.named().chain(self.budgets.overall())
    }

    pub fn configure(&mut self, node: &mut impl Node, settings: &Settings, plan: &Plan) {
        self.set_budgets(settings, plan).expect("the settings have been checked");
        self.gauge.set_limit(plan.limit());
        self.owes_slice = true;
        self.listen(node);
    }

    fn set_budgets(&mut self, settings: &Settings, plan: &Plan) -> Result<(), crate::Error> {
        let budgets = &mut self.budgets;
        budgets.set_keep_recent(settings.keep_recent());
        budgets.set_objective(settings.objective);
        budgets.configure(
            &plan.named,
            plan.overall.as_ref(),
            settings.tuning(),
            settings.numbers.rate_limit,
        )?;
        for (spec, &reserve) in plan.named.iter().zip(&plan.reserves) {
            // A budget cannot have both, not even between these calls.
            budgets.set_reserve(&spec.name, 0)?;
            budgets.set_each(&spec.name, settings.each(&spec.name))?;
            budgets.set_reserve(&spec.name, reserve)?;
        }
        Ok(())
    }

    fn listen(&self, node: &mut impl Node) {
        let is_active =
            self.is_on() && !matches!(node.status().role, Role::Replica | Role::Loading);
        node.listen(is_active.then(|| Interest {
            large_bytes: self.budgets.large_write_bytes(),
            every_change: self.budgets.needs_every_change(),
        }));
    }

    /// For when a database, or with `None` every one, has been emptied or replaced.
    pub fn invalidate(&mut self, db: Option<u32>) {
        self.budgets.invalidate(db);
        self.gauge.forget();
    }

    /// `doubtful_sizes` counts the sizes that the server has refused, or that a walk has corrected.
    pub fn on_cron(&mut self, node: &mut impl Node, doubtful_sizes: u64) {
        self.listen(node);
        // Keys can come and go unannounced, as when a cluster moves a whole slot.
        let keys = node.key_count();
        if self.unexplained_keys.replace(keys).is_some_and(|before| before != keys) {
            self.budgets.doubt_all(true);
        }
        if std::mem::replace(&mut self.doubtful_sizes, doubtful_sizes) != doubtful_sizes {
            self.budgets.doubt_all(false);
        }
    }

    /// Whether nothing more will be counted or evicted until the keys change. The change log may
    /// hold such a change already.
    pub fn is_settled(&self, now_us: u64) -> bool {
        !self.is_on()
            || !self.owes_slice && self.budgets.is_settled() && self.gauge.is_settled(now_us)
    }

    /// One slice. Returns whether there is more to do at once.
    pub fn run_slice(
        &mut self,
        node: &mut impl Node,
        records: &mut Records<'_>,
        ends_us: u64,
    ) -> bool {
        if !self.is_on() {
            return false;
        }
        let reading = self.catch_up(node, records, Urgency::Routine);
        let writes = std::mem::take(&mut self.writes);
        let Some(reading) = reading else { return false };
        if may_delete(node.status(), Deleter::Budget).is_err() {
            return false;
        }
        let limit = self.gauge.limit();
        let is_pressing = limit > 0 && node.maxmemory() > 0 && reading.data > limit;
        let per_write =
            if is_pressing { PRESSING_OVERTIME_US_PER_WRITE } else { OVERTIME_US_PER_WRITE };
        let slice = Slice::new(ends_us, ends_us + (writes * per_write).min(MAX_OVERTIME_US));
        let wake = self.work(node, records, reading, slice, Aim::AllBudgets, Access::Evicting);
        self.owes_slice = wake == Wake::Soon;
        self.owes_slice || self.gauge.expects_change(ends_us)
    }

    /// Takes in what has been written, and reads the memory. `None` except on a primary.
    pub(super) fn catch_up(
        &mut self,
        node: &mut impl Node,
        records: &mut Records<'_>,
        urgency: Urgency,
    ) -> Option<Reading> {
        node.with_change_log(|log| std::mem::swap(&mut log.pending, &mut self.changes));
        let Changes { written_bytes, writes, .. } = self.changes;
        self.written.commands += writes;
        if !self.changes.is_empty() {
            self.unexplained_keys = None;
            let keeps_idle_times = node.keeps_idle_times();
            node.with_keys(Access::Measuring, |keys| {
                if let Some(history) = records.history.as_mut().filter(|_| !keeps_idle_times) {
                    self.record_unseen_keys(history, keys.now_ms());
                }
                self.take_in_changes(keys, records.history.as_deref());
            });
        }
        self.changes.clear();
        if node.status().role != Role::Primary {
            return None;
        }
        let reading = self.gauge.read(node, written_bytes, urgency);
        self.written.bytes += written_bytes;
        self.writes += writes.max(reading.growth.max(written_bytes) / BYTES_PER_WRITE);
        Some(reading)
    }

    /// Without idle times, nothing else would say that a key which no command stored is new.
    fn record_unseen_keys(&self, history: &mut History, now_ms: f64) {
        let created = self.changes.iter().filter(|(change, ..)| *change == Change::Created);
        let hashes = created.map(|(_, key, _)| history.hasher().hash_key(key));
        let unseen: Vec<_> =
            hashes.filter(|&hash| !history.knows(hash)).map(|hash| (hash, Action::Store)).collect();
        history.record_actions(&unseen, now_ms);
    }

    #[inline]
    fn take_in_changes(&mut self, keys: &mut impl Keys, history: Option<&History>) {
        for (change, key, bytes) in self.changes.iter() {
            keys.note_changed(key, change == Change::Removed);
            if change == Change::Removed {
                self.budgets.note_removed_with(key, history);
                continue;
            }
            if keys.is_arriving(key) {
                continue;
            }
            let is_queued = change == Change::Stored
                && history.is_some_and(|history| self.budgets.note_stored(key, bytes, history));
            if !is_queued {
                self.budgets.note_written_within(key, change.is_creation(), bytes, keys, history);
            }
        }
        if self.changes.overflowed {
            self.budgets.doubt_all(self.changes.lost_shrinkage);
        }
    }

    /// Evicts until the reading's data is down to the level, or the slice ends.
    pub(super) fn work(
        &mut self,
        node: &mut impl Node,
        records: &mut Records<'_>,
        reading: Reading,
        slice: Slice,
        aim: Aim,
        access: Access,
    ) -> Wake {
        let pressure =
            Pressure { used: reading.used, data: reading.data, level: self.gauge.level() };
        node.with_change_log(|log| log.deleting = true);
        let (wake, freed) = node.with_keys(access, |keys| {
            let freed_before = keys.freed_bytes().unwrap_or(0);
            let history = records.history.as_deref_mut();
            let wake =
                self.budgets.work_toward(aim, keys, history, records.totals, pressure, slice);
            (wake, keys.freed_bytes().unwrap_or(0) - freed_before)
        });
        node.with_change_log(|log| log.deleting = false);
        self.listen(node);
        if freed == 0 {
            return wake;
        }
        self.unexplained_keys = None;
        if freed >= UNKNOWN_BYTES_FREED {
            self.gauge.note_unknown_freed();
            return Wake::Soon;
        }
        self.gauge.note_freed(freed);
        wake
    }
}
