//! Runs the budgets: tells them what was written, gives them their slice, and logs their troubles.

use super::api::{Ctx, warn, writes_are_paused};
use super::inbox::{Change, Changes, INBOX};
use super::keyspace::{Keyspace, Reach, Server};
use super::memory::Gauge;
use crate::evict::{BudgetSpec, BudgetStatus, Budgets, Pressure, Slice, Stats, Stuck, Wake};
use crate::policy::{History, Policy};
use crate::syntax::{Settings, shown};

/// A slice may run over by this much for each key, or each 512 bytes, written since the last one.
/// Otherwise a flood of writes would outrun it.
const OVERTIME_US_PER_WRITE: u64 = 8;
/// The same, once the server is past `approx.maxmemory` and heading for its own limit.
const PRESSING_OVERTIME_US_PER_WRITE: u64 = 40;
const BYTES_PER_WRITE: u64 = 512;
const MAX_OVERTIME_US: u64 = 25_000;

/// When turns of the event loop bring more than one request, requests are waiting for the server.
const BUSY_ACCESSES_PER_TURN: f64 = 1.2;

pub struct Background {
    pub budgets: Budgets,
    pub gauge: Gauge,
    reach: Reach,
    changes: Changes,
    /// The history's count at the last slice.
    recorded: u64,
    accesses_per_turn: f64,
    needs_changes: bool,
    subscribed_to_new_keys: bool,
    subscribed_to_changes: bool,
    /// The budgets whose being stuck has been logged.
    reported: Vec<Vec<u8>>,
    /// The count of keys at the last cron, unless something has accounted for a change since.
    unexplained_keys: Option<u64>,
}

impl Background {
    pub fn new(seed: u64) -> Self {
        Self {
            budgets: Budgets::new(seed),
            gauge: Gauge::default(),
            reach: Reach::rough(),
            changes: Changes::default(),
            recorded: 0,
            accesses_per_turn: 0.0,
            needs_changes: false,
            subscribed_to_new_keys: false,
            subscribed_to_changes: false,
            reported: Vec::new(),
            unexplained_keys: None,
        }
    }

    pub fn is_on(&self) -> bool {
        !self.budgets.is_empty()
    }

    pub fn configure(
        &mut self,
        ctx: Ctx<'_>,
        server: &Server,
        settings: &Settings,
        named: &[BudgetSpec],
        overall: Option<&BudgetSpec>,
    ) {
        self.budgets
            .configure(named, overall, settings.tuning(), settings.rate_limit())
            .expect("the settings have been checked");
        self.gauge.set_limit(overall.map_or(0, |spec| spec.limit), server.maxmemory);
        self.reach.databases = self.budgets.spaces();
        self.reach.reads_frequency =
            named.iter().chain(overall).any(|spec| spec.policy == Policy::Lfu);
        // An old key that is given an expiry can be the only victim there is.
        let needs_expiry = |spec: &BudgetSpec| spec.scope.volatile || spec.policy == Policy::Ttl;
        self.needs_changes = !named.is_empty() || overall.is_some_and(needs_expiry);
        // Late, because each subscription slows every write from then on.
        if self.is_on() && !std::mem::replace(&mut self.subscribed_to_new_keys, true) {
            ctx.subscribe_to_new_keys();
        }
        if self.needs_changes && !std::mem::replace(&mut self.subscribed_to_changes, true) {
            ctx.subscribe_to_changed_keys();
        }
        self.listen(server);
    }

    fn listen(&self, server: &Server) {
        let active = !server.is_replica && !server.is_loading;
        INBOX.with(|inbox| {
            inbox.listens_to_new_keys = active && self.is_on();
            inbox.listens_to_changes = active && self.needs_changes;
        });
    }

    pub fn invalidate(&mut self, db: Option<u32>) {
        self.budgets.invalidate(db);
        self.gauge.distrust();
    }

    pub fn on_cron(&mut self, server: &Server, keys: u64) {
        self.listen(server);
        // Keys can come and go unannounced, as when a cluster moves a whole slot.
        if self.unexplained_keys.replace(keys).is_some_and(|before| before != keys) {
            self.budgets.doubt_all(true);
        }
        let mut reported = std::mem::take(&mut self.reported);
        // Once for each spell of shortage, which lasts until the budget has room to spare.
        reported.retain(|name| {
            self.statuses().any(|s| s.spec.name == *name && s.bytes > s.spec.limit / 10 * 9)
        });
        for status in self.statuses() {
            if let Some(stuck) = status.stuck.filter(|_| !reported.contains(&status.spec.name)) {
                let (name, limit) = (shown(&status.spec.name), status.spec.limit);
                let reason = stuck_code_and_text(stuck).1;
                warn(&format!(
                    "budget {name} is over its limit of {limit} bytes and cannot evict: {reason}"
                ));
                reported.push(status.spec.name.clone());
            }
        }
        self.reported = reported;
    }

    pub fn statuses(&self) -> impl Iterator<Item = BudgetStatus<'_>> {
        self.budgets.named().chain(self.budgets.overall())
    }

    /// Returns whether there is more to do at once.
    pub fn run(
        &mut self,
        ctx: Ctx<'_>,
        server: &mut Server,
        history: Option<&mut History>,
        totals: &mut Stats,
        ends_us: u64,
    ) -> bool {
        if !self.is_on() {
            return false;
        }
        INBOX.with(|inbox| std::mem::swap(&mut inbox.changes, &mut self.changes));
        let (may_evict, writes) =
            (server.is_primary() && !writes_are_paused(), self.changes.len() as u64);
        self.gauge.note_pending(std::mem::take(&mut server.freed_lazily));
        let reading = may_evict.then(|| self.gauge.read(ctx, server.elapsed_us()));
        let mut host = Keyspace::new(ctx, server, &mut self.reach, None);
        for (change, key) in self.changes.iter() {
            match change {
                Change::Removed => self.budgets.note_removed(key),
                _ => self.budgets.note_written(
                    key,
                    change == Change::Created,
                    &mut host,
                    history.as_deref(),
                ),
            }
        }
        if self.changes.overflowed {
            self.budgets.doubt_all(self.changes.lost_shrinkage);
        }
        self.changes.clear();

        let recorded = history.as_deref().map_or(0, History::recorded);
        let accesses = recorded.wrapping_sub(std::mem::replace(&mut self.recorded, recorded));
        if accesses > 0 {
            self.accesses_per_turn += (accesses.min(4) as f64 - self.accesses_per_turn) / 16.0;
        }
        let (busy, evicted) =
            (self.accesses_per_turn > BUSY_ACCESSES_PER_TURN, totals.evicted_keys);
        let more = reading.map(|reading| {
            let writes = writes.max(reading.growth / BYTES_PER_WRITE);
            let per_write = if self.gauge.is_pressing(&reading) {
                PRESSING_OVERTIME_US_PER_WRITE
            } else {
                OVERTIME_US_PER_WRITE
            };
            let overtime_ends_us = ends_us + (writes * per_write).min(MAX_OVERTIME_US);
            let pressure = Pressure {
                used: reading.used,
                data: reading.data,
                level: reading.level + reading.deferred,
            };
            INBOX.with(|inbox| inbox.ignores_evictions = true);
            let wake = self.budgets.work(
                &mut host,
                history,
                totals,
                pressure,
                Slice { ends_us, overtime_ends_us, busy },
            );
            INBOX.with(|inbox| inbox.ignores_evictions = false);
            self.gauge.end_slice();
            let stepping = reading.deferred > 0 && totals.evicted_keys > evicted;
            wake == Wake::Soon || stepping || self.gauge.expects_change(ends_us)
        });
        if writes > 0 || evicted != totals.evicted_keys {
            self.unexplained_keys = None;
        }
        more == Some(true)
    }
}

pub fn stuck_code_and_text(stuck: Stuck) -> (&'static str, &'static str) {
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
