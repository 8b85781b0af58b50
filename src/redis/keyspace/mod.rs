//! The server's keys as a [`Host`], for the length of one slice.

mod pass;
mod server;
mod sizes;

pub use server::{Server, Timings, wall_clock_ms};
pub use sizes::memory_usage;

use super::api::guard::Site;
use super::api::{Ctx, OpenKey, Str, writes_are_paused};
use super::gate::OpenGate;
use crate::evict::{Batch, Host, Scanned};
use crate::policy::Facts;
use crate::scope::Key;
use pass::Pass;

/// A key with a longer name is in no scope: matching and copying it could stall the server.
pub const MAX_NAME_LEN: usize = 65_536;
/// A slice's first batch is small, since it is often the only one and replies wait for it.
const KEYS_PER_BATCH: (u64, u64) = (6, 32);
/// Bounds a batch in a table that is nearly empty.
const STEPS_PER_BATCH: usize = 256;
/// Reading the clock twice would be a real share of a deletion.
const TIMED_ONE_IN: u32 = 16;

/// What one job, or the budgets together, reach and where their scan stands.
#[derive(Default)]
pub struct Reach {
    /// In ascending order; `None` for all.
    pub databases: Option<Vec<u32>>,
    pass: Pass,
    has_drawn: bool,
    /// Budgets take expired keys, and their sizes need only be right on average.
    for_budgets: bool,
    /// Reading a counter holds back its decay on Valkey, so only lfu does.
    pub reads_frequency: bool,
    /// Keys that the caller's ACL hid, since the reach was made.
    pub hidden: u64,
    /// Keys that were asked for by name and not found.
    pub missed: u64,
}

impl Reach {
    pub fn for_budgets() -> Self {
        Self { for_budgets: true, ..Self::default() }
    }

    pub fn new(database: Option<u32>, reads_frequency: bool) -> Self {
        Self { databases: database.map(|db| vec![db]), reads_frequency, ..Self::default() }
    }
}

pub struct Keyspace<'a> {
    ctx: Ctx<'a>,
    server: &'a mut Server,
    reach: &'a mut Reach,
    gate: Option<OpenGate<'a>>,
    now_ms: f64,
    client_db: u32,
    db: u32,
    may_delete: Option<bool>,
    draws_opened: bool,
    batch_keys: u64,
    victims_before_ms: f64,
    /// A deletion usually follows a lookup of the same name.
    looked_up: Option<Str>,
    freed: u64,
}

impl<'a> Keyspace<'a> {
    pub fn new(
        ctx: Ctx<'a>,
        server: &'a mut Server,
        reach: &'a mut Reach,
        gate: Option<OpenGate<'a>>,
    ) -> Self {
        let db = ctx.selected_db();
        Self {
            ctx,
            server,
            reach,
            gate,
            now_ms: wall_clock_ms(),
            client_db: db,
            db,
            may_delete: None,
            draws_opened: false,
            batch_keys: KEYS_PER_BATCH.0,
            victims_before_ms: f64::MAX,
            looked_up: None,
            freed: 0,
        }
    }

    #[inline]
    fn select(&mut self, db: u32) -> bool {
        if db != self.db && self.ctx.select(db) {
            self.db = db;
        }
        db == self.db
    }

    fn databases(&self) -> &[u32] {
        self.reach.databases.as_ref().unwrap_or(&self.server.filled)
    }

    fn size_of(&mut self, db: u32) -> u64 {
        if self.select(db) { self.ctx.db_size() } else { 0 }
    }

    fn start_timing(&mut self) -> Option<std::time::Instant> {
        self.server.operations =
            self.server.operations.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (self.server.operations < u32::MAX / TIMED_ONE_IN).then(std::time::Instant::now)
    }

    /// `None` for a key that has expired, unless it is for the budgets.
    #[inline]
    fn facts(&self, key: &OpenKey<'_>, name: &[u8]) -> Option<Facts> {
        let expires_at_ms = key.expires_at_ms().map(|ms| ms as f64);
        if !self.reach.for_budgets && expires_at_ms.is_some_and(|ms| ms < self.now_ms) {
            return None;
        }
        let has_own_clock = !key.value_is_shared();
        let second_ms =
            self.server.cron_second_ms.unwrap_or_else(|| (self.now_ms as u64 / 1000 * 1000) as f64);
        let idle_ms = key.idle_ms().filter(|_| has_own_clock);
        let used_at_ms =
            idle_ms.map(|idle_ms| (second_ms - idle_ms as f64).max(self.server.lru_since_ms));
        // A value's length costs a cache miss. Without it, the key is just slower to measure.
        let likely_victim = used_at_ms.is_none_or(|ms| ms <= self.victims_before_ms);
        let size_hint = if likely_victim { sizes::size_hint(key) } else { 0 };
        Some(Facts {
            bytes: None,
            size_hint,
            used_at_ms: used_at_ms.or(self.server.tracked_since_ms),
            clock_step_ms: if used_at_ms.is_some() { 1000.0 } else { 0.0 },
            frequency: if self.reach.reads_frequency && has_own_clock {
                key.frequency()
            } else {
                None
            },
            expires_at_ms,
            protected: self.server.protected.matches(name),
        })
    }

    /// Adds a key to the batch if it is wanted. Returns whether the caller may know of it.
    #[inline]
    fn visit(
        &self,
        open: &OpenKey<'_>,
        wanted: &dyn Fn(Key<'_>) -> bool,
        batch: &mut Batch,
    ) -> bool {
        Site::Scan.pass();
        if self.gate.as_ref().is_some_and(|gate| !gate.admits(open.name())) {
            return false;
        }
        let key = Key { space: self.db, name: open.name().bytes() };
        if key.name.len() <= MAX_NAME_LEN
            && wanted(key)
            && let Some(facts) = self.facts(open, key.name)
        {
            batch.push(key, facts);
        }
        true
    }

    /// What a deletion did not free at once is being freed in the background. That can be a
    /// quarter more than the key's size, and the gauge finds out if it was less.
    fn note_freed(&mut self, at_once: u64, bytes: u64) {
        self.freed += if at_once >= bytes / 2 { at_once.max(bytes) } else { bytes + bytes / 4 };
    }

    /// Selects the key's database too.
    fn may_delete(&mut self, key: Key<'_>) -> bool {
        let is_primary = *self.may_delete.get_or_insert_with(|| {
            let flags = self.ctx.flags();
            !flags.is_replica() && !flags.is_loading()
        });
        is_primary && !writes_are_paused() && self.select(key.space)
    }

    /// One batch from the hindmost database of `pass`. Returns the keys visited.
    fn advance(
        &mut self,
        pass: &mut Pass,
        endless: bool,
        wanted: &dyn Fn(Key<'_>) -> bool,
        batch: &mut Batch,
    ) -> u64 {
        let Some(lane) = pass.hindmost() else { return 0 };
        let size = self.size_of(lane.db);
        if size == 0 {
            lane.finished = true;
            return 0;
        }
        self.now_ms = wall_clock_ms();
        let timing = self.start_timing();
        let wanted_keys = self.batch_keys;
        self.batch_keys = (wanted_keys + wanted_keys / 2).min(KEYS_PER_BATCH.1);
        let (mut visited, mut hidden) = (0, 0);
        let mut visit = |open: &OpenKey<'_>| hidden += u64::from(!self.visit(open, wanted, batch));
        // RandomKey can hang while writes are paused, since it cannot delete the expired keys.
        if endless && self.server.scans_by_slot && !writes_are_paused() {
            for name in (0..wanted_keys).filter_map(|_| self.ctx.random_key()) {
                visited += 1;
                OpenKey::peek(self.ctx, name.borrow()).inspect(&mut visit);
            }
        } else {
            for _ in 0..STEPS_PER_BATCH {
                let more = lane.cursor.step(self.ctx, |open| {
                    visited += 1;
                    visit(open);
                });
                lane.finished = !more && !endless;
                if !more || visited >= wanted_keys {
                    break;
                }
            }
        }
        lane.progress += visited as f64 / size as f64;
        self.reach.hidden += hidden;
        if let Some(started) = timing.filter(|_| visited > 0) {
            self.server.sample_timings.note(started.elapsed().as_secs_f64() * 1e6 / visited as f64);
        }
        visited
    }
}

impl Drop for Keyspace<'_> {
    fn drop(&mut self) {
        self.select(self.client_db);
    }
}

impl Host for Keyspace<'_> {
    #[inline]
    fn now_ms(&self) -> f64 {
        self.now_ms
    }

    #[inline]
    fn elapsed_us(&self) -> u64 {
        self.server.elapsed_us()
    }

    fn population(&mut self) -> u64 {
        (0..self.databases().len()).map(|at| self.size_of(self.databases()[at])).sum()
    }

    fn scan(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let mut pass = std::mem::take(&mut self.reach.pass);
        if pass.is_over() {
            if self.reach.databases.is_none() {
                self.server.find_filled(self.ctx);
            }
            pass.open(self.databases().iter().copied());
            pass.level();
        }
        let visited = self.advance(&mut pass, false, wanted, batch);
        let wrapped = pass.is_over();
        self.reach.pass = pass;
        Scanned { visited, wrapped }
    }

    fn expect_victims_before(&mut self, used_at_ms: f64) {
        self.victims_before_ms = used_at_ms;
    }

    fn rewind(&mut self) {
        self.victims_before_ms = f64::MAX;
        // The cursors of a finished pass are back at their start.
        if !self.reach.pass.is_over() {
            self.reach.pass.clear();
        }
    }

    fn scan_is_uniform(&self) -> bool {
        !self.server.scans_by_slot
    }

    fn draw(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let mut draws = std::mem::take(&mut self.server.draws);
        if !std::mem::replace(&mut self.draws_opened, true) {
            draws.open(self.databases().iter().copied());
            if !std::mem::replace(&mut self.reach.has_drawn, true) {
                draws.level();
            }
        }
        let visited = self.advance(&mut draws, true, wanted, batch);
        self.server.draws = draws;
        Scanned { visited, wrapped: false }
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.select(key.space).then_some(())?;
        let name = Str::new(key.name);
        if self.gate.as_ref().is_some_and(|gate| !gate.admits(name.borrow())) {
            return None;
        }
        let open = OpenKey::peek(self.ctx, name.borrow());
        self.reach.missed += u64::from(open.is_none());
        let open = open?;
        if self.server.cron_second_ms.is_none() {
            // This server's idle clock can move on within a slice.
            self.now_ms = wall_clock_ms();
        }
        let facts = self.facts(&open, key.name);
        drop(open);
        self.looked_up = Some(name);
        facts
    }

    #[inline]
    fn measure(&mut self, key: Key<'_>, facts: &Facts) -> u64 {
        self.select(key.space);
        self.server.sizes.get(key.name.len(), facts, self.reach.for_budgets, || {
            memory_usage(self.ctx, key.name, facts.size_hint)
        })
    }

    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64> {
        self.may_delete(key).then_some(())?;
        Site::Delete.pass();
        let timing = self.start_timing();
        let name = self.looked_up.take().filter(|name| name.borrow().bytes() == key.name);
        let freed = OpenKey::evict(self.ctx, name.unwrap_or_else(|| Str::new(key.name)).borrow());
        self.reach.missed += u64::from(freed.is_none());
        self.note_freed(freed?, bytes);
        if let Some(started) = timing {
            self.server.delete_timings.note(started.elapsed().as_secs_f64() * 1e6);
        }
        Some(bytes)
    }

    /// The server does it, so that it counts and announces an expiry.
    fn reclaim(&mut self, key: Key<'_>, sampled: &Facts) -> Option<u64> {
        (self.may_delete(key) && !self.server.protected.matches(key.name)).then_some(())?;
        let (keys, bytes) =
            (self.ctx.db_size(), sampled.bytes.unwrap_or_else(|| self.measure(key, sampled)));
        let freed = OpenKey::expire(self.ctx, Str::new(key.name).borrow())?;
        // The server's own sweep may have come first.
        (self.ctx.db_size() < keys).then_some(())?;
        self.note_freed(freed, bytes);
        Some(bytes)
    }

    fn freed_bytes(&self) -> Option<u64> {
        Some(self.freed)
    }
}
