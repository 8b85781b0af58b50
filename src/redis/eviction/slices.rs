//! Runs the budgets: tells them what was written, gives them their slice, and logs their troubles.

use super::meter::ServerMeter;
use crate::evict::{BudgetSpec, BudgetStatus, Budgets, Host, Pressure, Slice, Stats, Stuck, Wake};
use crate::memory::{Gauge, Reading, Urgency};
use crate::policy::{Action, History, Policy};
use crate::redis::api::{Ctx, KeyEvents, warn};
use crate::redis::keyspace::{Dataset, Keyspace, Purpose, ScanState, UNKNOWN_BYTES_FREED};
use crate::redis::server::{Deleter, Role};
use crate::redis::traffic::changes::{Change, Changes, INBOX, Interest};
use crate::syntax::{Settings, shown};

/// A slice may run over by this much for each key, or each 512 bytes, written since the last one.
/// Otherwise a flood of writes would outrun it.
const OVERTIME_US_PER_WRITE: u64 = 8;
/// The same, once the server is past `approx.maxmemory` and heading for its own limit.
const PRESSING_OVERTIME_US_PER_WRITE: u64 = 40;
const BYTES_PER_WRITE: u64 = 512;
pub const MAX_OVERTIME_US: u64 = 25_000;

/// What every kind of work needs of the module.
pub struct Workbench<'a> {
    pub ctx: Ctx<'a>,
    pub dataset: &'a mut Dataset,
    pub history: Option<&'a mut History>,
    pub totals: &'a mut Stats,
}

impl Workbench<'_> {
    pub fn keys(&mut self) -> u64 {
        self.dataset.server.databases.keys(self.ctx)
    }
}

pub struct Background {
    pub budgets: Budgets,
    pub gauge: Gauge,
    scan: ScanState,
    changes: Changes,
    /// Since the last slice, counting 512 bytes of growth as one where that is more.
    writes: u64,
    subscribed: Vec<KeyEvents>,
    /// The budgets whose being stuck has been logged.
    reported: Vec<Vec<u8>>,
    /// The count of keys at the last cron, unless something has accounted for a change since.
    unexplained_keys: Option<u64>,
    /// The counts of refused and of corrected sizes at the last cron.
    gaps_seen: (u64, u64),
    owes_slice: bool,
}

impl Background {
    pub fn new(seed: u64) -> Self {
        Self {
            budgets: Budgets::new(seed),
            gauge: Gauge::default(),
            scan: ScanState::new(Purpose::Budgets, None, false),
            changes: Changes::default(),
            writes: 0,
            subscribed: Vec::new(),
            reported: Vec::new(),
            unexplained_keys: None,
            gaps_seen: (0, 0),
            owes_slice: false,
        }
    }

    pub fn is_on(&self) -> bool {
        !self.budgets.is_empty()
    }

    pub fn configure(
        &mut self,
        ctx: Ctx<'_>,
        dataset: &Dataset,
        settings: &Settings,
        (named, reserves): (&[BudgetSpec], &[u64]),
        overall: Option<&BudgetSpec>,
    ) {
        self.owes_slice = true;
        self.budgets.set_keep_recent(settings.keep_recent());
        self.budgets.set_objective(settings.objective);
        self.budgets
            .configure(named, overall, settings.tuning(), settings.rate_limit())
            .and_then(|()| {
                let mut reserves = named.iter().zip(reserves);
                reserves.try_for_each(|(BudgetSpec { name, .. }, &bytes)| {
                    self.budgets.set_reserve(name, 0)?;
                    self.budgets.set_each(name, settings.each(name))?;
                    self.budgets.set_reserve(name, bytes)
                })
            })
            .expect("the settings have been checked");
        self.gauge.set_limit(overall.map_or(0, |spec| spec.limit));
        self.scan.databases = self.budgets.spaces();
        self.scan.only_ranks = named.is_empty();
        self.scan.reads_frequency =
            named.iter().chain(overall).any(|spec| spec.policy == Policy::Lfu);
        if self.is_on() {
            self.subscribe(ctx, KeyEvents::Others);
        }
        // The overall budget sees the server's own evictions in its memory.
        if !named.is_empty() && dataset.server.config.evicts_natively() {
            self.subscribe(ctx, KeyEvents::Evictions);
        }
        self.listen(ctx, dataset);
    }

    /// As late as can be, because it slows every such event from then on.
    pub fn subscribe(&mut self, ctx: Ctx<'_>, events: KeyEvents) {
        if !self.subscribed.contains(&events) {
            self.subscribed.push(events);
            ctx.subscribe_to_key_events(events);
        }
    }

    /// For when a command may make a string much larger.
    pub fn hear_strings(&mut self, ctx: Ctx<'_>, dataset: &Dataset) {
        self.subscribe(ctx, KeyEvents::Strings);
        self.listen(ctx, dataset);
    }

    fn listen(&mut self, ctx: Ctx<'_>, dataset: &Dataset) {
        let active = self.is_on()
            && dataset.server.role != Role::Replica
            && dataset.server.role != Role::Loading;
        if self.budgets.needs_every_change() {
            self.subscribe(ctx, KeyEvents::Strings);
        }
        let interest = active.then(|| Interest {
            large_bytes: self.budgets.large_write_bytes(),
            every_change: self.budgets.needs_every_change(),
            hears_strings: self.subscribed.contains(&KeyEvents::Strings),
        });
        INBOX.with(|inbox| inbox.interest = interest);
    }

    pub fn invalidate(&mut self, db: Option<u32>) {
        self.budgets.invalidate(db);
        self.gauge.forget();
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>, dataset: &Dataset, keys: u64) {
        self.listen(ctx, dataset);
        // Keys can come and go unannounced, as when a cluster moves a whole slot.
        if self.unexplained_keys.replace(keys).is_some_and(|before| before != keys) {
            self.budgets.doubt_all(true);
        }
        // Sizes that were refused, or that a walk has corrected, may come out right now.
        let gaps = (self.scan.gaps.refused, dataset.sizes.giants.corrections);
        if std::mem::replace(&mut self.gaps_seen, gaps) != gaps {
            self.budgets.doubt_all(false);
        }
        let mut reported = std::mem::take(&mut self.reported);
        // Once for each spell of shortage, which lasts until the budget has room to spare.
        reported.retain(|name| {
            self.statuses().any(|s| s.spec.name == *name && s.charged_bytes > s.spec.limit / 10 * 9)
        });
        for status in self.statuses() {
            if let Some(stuck) = status.stuck.filter(|_| !reported.contains(&status.spec.name)) {
                let (name, limit) = (shown(&status.spec.name), status.spec.limit);
                let reason = stuck_code_and_text(stuck).1;
                let part = if status.each.is_some() { "a prefix of " } else { "" };
                warn(&format!(
                    "{part}budget {name} is over its limit of {limit} bytes and cannot evict: {reason}"
                ));
                reported.push(status.spec.name.clone());
            }
        }
        self.reported = reported;
    }

    /// Whether nothing more will be counted or evicted until the keys change.
    pub fn is_settled(&self, now_us: u64) -> bool {
        let is_calm = |inbox: &mut crate::redis::traffic::changes::Inbox| {
            inbox.changes.is_empty() && inbox.changes.writes == 0 && inbox.replaced.is_empty()
        };
        !self.is_on()
            || INBOX.with(is_calm) == Some(true)
                && !self.owes_slice
                && self.budgets.is_settled()
                && self.gauge.is_settled(now_us)
    }

    pub fn refused_sizes(&self) -> u64 {
        self.scan.gaps.refused
    }

    pub fn statuses(&self) -> impl Iterator<Item = BudgetStatus<'_>> {
        self.budgets.named().chain(self.budgets.overall())
    }

    /// One slice. Returns whether there is more to do at once.
    pub fn run(&mut self, bench: &mut Workbench<'_>, ends_us: u64) -> bool {
        if !self.is_on() {
            return false;
        }
        let reading = self.catch_up(bench, Urgency::Routine);
        let writes = std::mem::take(&mut self.writes);
        let Some(reading) =
            reading.filter(|_| bench.dataset.server.may_delete(Deleter::Budget).is_ok())
        else {
            return false;
        };
        let limit = self.gauge.limit();
        let pressing =
            limit > 0 && bench.dataset.server.config.maxmemory > 0 && reading.data > limit;
        let per_write =
            if pressing { PRESSING_OVERTIME_US_PER_WRITE } else { OVERTIME_US_PER_WRITE };
        let overtime_ends_us = ends_us + (writes * per_write).min(MAX_OVERTIME_US);
        let wake = self.work(bench, reading, Slice::new(ends_us, overtime_ends_us), false);
        self.owes_slice = wake == Wake::Soon;
        wake == Wake::Soon || self.gauge.expects_change(ends_us)
    }

    /// Takes in what has been written, and reads the memory. `None` except on a primary.
    pub fn catch_up(&mut self, bench: &mut Workbench<'_>, urgency: Urgency) -> Option<Reading> {
        INBOX.with(|inbox| std::mem::swap(&mut inbox.changes, &mut self.changes));
        let Changes { written_bytes: written, writes, .. } = self.changes;
        if !self.changes.is_empty() {
            self.unexplained_keys = None;
            self.take_in_changes(bench);
        }
        self.changes.clear();
        if bench.dataset.server.role != Role::Primary {
            return None;
        }
        let mut meter = ServerMeter::new(bench.ctx, bench.dataset, self.gauge.limit());
        let reading = self.gauge.read(&mut meter, written, urgency);
        self.writes += writes.max(reading.growth.max(written) / BYTES_PER_WRITE);
        Some(reading)
    }

    fn take_in_changes(&mut self, bench: &mut Workbench<'_>) {
        // Without idle times, nothing else would say that a key which no command stored is new.
        if let Some(history) =
            bench.history.as_mut().filter(|_| !bench.dataset.server.key_clock.keeps_idle_times())
        {
            let created = self.changes.iter().filter(|(change, ..)| *change == Change::Created);
            let hashes = created.map(|(_, key, _)| history.hasher().hash_key(key));
            let unseen: Vec<_> = hashes
                .filter(|&hash| !history.knows(hash))
                .map(|hash| (hash, Action::Store))
                .collect();
            history.record_actions(&unseen, bench.dataset.server.clock.now_ms());
        }
        let history = bench.history.as_deref();
        let host = &mut Keyspace::new(bench.ctx, bench.dataset, &mut self.scan, None);
        for (change, key, bytes) in self.changes.iter() {
            host.note_changed(key, change == Change::Removed);
            match change {
                _ if change != Change::Removed && host.is_arriving(key) => {}
                Change::Stored
                    if history
                        .is_some_and(|history| self.budgets.note_stored(key, bytes, history)) => {}
                Change::Removed => self.budgets.note_removed_with(key, history),
                _ => self.budgets.note_written_within(
                    key,
                    change.is_creation(),
                    bytes,
                    host,
                    history,
                ),
            }
        }
        if self.changes.overflowed {
            self.budgets.doubt_all(self.changes.lost_shrinkage);
        }
    }

    /// Whether `approx.maxmemory` could evict that much. False if the deadline comes first.
    pub fn can_free(&self, bench: &mut Workbench<'_>, bytes: u64, deadline_us: u64) -> bool {
        let mut scan = ScanState::new(Purpose::Budgets, None, false);
        let host = &mut Keyspace::new(bench.ctx, bench.dataset, &mut scan, None);
        self.budgets.find_evictable(
            host,
            bench.history.as_deref(),
            bench.totals,
            bytes,
            deadline_us,
        ) >= bytes
    }

    /// Evicts until the reading's data is down to the level, and every named budget to its own.
    pub fn work(
        &mut self,
        bench: &mut Workbench<'_>,
        reading: Reading,
        slice: Slice,
        in_filter: bool,
    ) -> Wake {
        let pressure =
            Pressure { used: reading.used, data: reading.data, level: self.gauge.level() };
        let mut host = Keyspace::new(bench.ctx, bench.dataset, &mut self.scan, None);
        host.in_filter = in_filter;
        INBOX.with(|inbox| inbox.deleting = true);
        let wake = self.budgets.work_toward(
            if in_filter { crate::evict::Aim::Room } else { crate::evict::Aim::AllBudgets },
            &mut host,
            bench.history.as_deref_mut(),
            bench.totals,
            pressure,
            slice,
        );
        let freed = host.freed_bytes().unwrap_or(0);
        drop(host);
        INBOX.with(|inbox| inbox.deleting = false);
        match freed {
            0 => {}
            UNKNOWN_BYTES_FREED.. => self.gauge.note_unknown_freed(),
            _ => self.gauge.note_freed(freed),
        }
        self.unexplained_keys = self.unexplained_keys.filter(|_| freed == 0);
        self.listen(bench.ctx, bench.dataset);
        if freed >= UNKNOWN_BYTES_FREED { Wake::Soon } else { wake }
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
