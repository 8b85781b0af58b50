//! The server's keys as a [`Host`], for the length of one slice.

mod blessing;
mod dataset;
mod evictions;
mod giants;
mod latency;
mod pass;
mod sampler;
mod scan_state;
mod sizes;
mod strings;

use crate::redis::server::{Deleter, Server};
pub use dataset::Dataset;
pub use latency::Latencies;
pub use scan_state::{Purpose, ScanState};
pub use sizes::table_bytes;

use super::traffic::{self, MAX_NAME_LEN, TRAFFIC};
use crate::evict::{Batch, Host, Scanned};
use crate::policy::Facts;
use crate::redis::api::guard::Site;
use crate::redis::api::{
    Ctx, Cursor, HeldKey, Kind, OpenKey, Reply, Str, is_freeing, slot_is_accessible,
};
use crate::redis::server::acl::OpenAcl;
use crate::scope::Key;
use sampler::Sampler;
use sizes::{MAX_ELEMENTS, Shape, Size, memory_usage};

/// A slice's first batch is small, since it is often the only one and replies wait for it.
const KEYS_PER_BATCH: (u64, u64) = (6, 32);
/// Bounds a batch in a table that is nearly empty.
const STEPS_PER_BATCH: usize = 256;
/// Stands for a deletion that is freeing an unknown amount in the background. It outweighs any
/// excess, so that nothing more goes until the memory has been read again.
pub const UNKNOWN_BYTES_FREED: u64 = 1 << 48;

pub struct Keyspace<'a> {
    ctx: Ctx<'a>,
    dataset: &'a mut Dataset,
    scan: &'a mut ScanState,
    acl: Option<OpenAcl<'a>>,
    now_ms: f64,
    client_db: u32,
    db: u32,
    role_is_fresh: bool,
    batch_keys: u64,
    victims_before_ms: f64,
    /// A budget's deletion usually follows a lookup of the same key, in this database. Whatever
    /// else calls the server lets go of it first.
    held: Option<(u32, HeldKey<'a>)>,
    /// What the last key measured came to.
    last_size: Option<Size>,
    freed: u64,
    /// No execution unit will end by itself, so each batch of deletions must end one.
    pub in_filter: bool,
}

impl<'a> Keyspace<'a> {
    pub fn new(
        ctx: Ctx<'a>,
        dataset: &'a mut Dataset,
        scan: &'a mut ScanState,
        acl: Option<OpenAcl<'a>>,
    ) -> Self {
        let db = ctx.selected_db();
        let now_ms = dataset.server.clock.synchronise();
        Self {
            ctx,
            dataset,
            scan,
            acl,
            now_ms,
            client_db: db,
            db,
            role_is_fresh: false,
            batch_keys: KEYS_PER_BATCH.0,
            victims_before_ms: f64::MAX,
            held: None,
            last_size: None,
            freed: 0,
            in_filter: false,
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
        self.scan.databases.as_deref().unwrap_or(self.dataset.server.databases.filled())
    }

    fn size_of(&mut self, db: u32) -> u64 {
        if self.select(db) { self.ctx.db_size() } else { 0 }
    }

    /// `None` for a key that has expired, unless it is for the budgets.
    #[inline(always)]
    fn facts(&self, key: &OpenKey<'_>, name: &[u8], only_for_ranking: bool) -> Option<Facts> {
        let Server { clock, key_clock, .. } = &self.dataset.server;
        let expires_at_ms = key.expires_at_ms().map(|ms| ms as f64 - clock.wall.lead_ms());
        if self.scan.purpose != Purpose::Budgets && expires_at_ms.is_some_and(|ms| ms < self.now_ms)
        {
            return None;
        }
        let reads_clock = key_clock.keeps_idle_times() || self.scan.reads_frequency;
        let has_own_clock = reads_clock && !key.value_is_shared();
        let idle_ms =
            (has_own_clock && key_clock.keeps_idle_times()).then(|| key.idle_ms()).flatten();
        let used_at_ms = idle_ms.map(|idle_ms| key_clock.last_use_ms(idle_ms, clock));
        // A value's length costs a cache miss. Without it, the key is just slower to measure.
        let likely_victim = used_at_ms.is_none_or(|ms| ms <= self.victims_before_ms);
        let shape = likely_victim.then(|| Shape::of(key, only_for_ranking));
        Some(Facts {
            bytes: shape.and_then(|shape| shape.ranking_bytes(name)),
            size_hint: shape.map_or(0, Shape::packed),
            used_at_ms: used_at_ms.or(self.dataset.tracked_since_ms),
            clock_step_ms: if used_at_ms.is_some() { 1000.0 } else { 0.0 },
            frequency: if self.scan.reads_frequency && has_own_clock {
                key.frequency()
            } else {
                None
            },
            expires_at_ms,
            protected: self.dataset.protected.matches(name),
        })
    }

    #[inline(always)]
    fn facts_now(&mut self, key: Option<&OpenKey<'_>>, name: &[u8]) -> Option<Facts> {
        self.scan.gaps.missed += u64::from(key.is_none());
        self.facts(key?, name, false)
    }

    /// Adds a key to the batch if it is wanted.
    #[inline(always)]
    fn visit(
        &self,
        open: &OpenKey<'_>,
        wanted: &dyn Fn(Key<'_>) -> bool,
        batch: &mut Batch,
        tally: &mut Tally,
    ) {
        Site::Scan.pass();
        tally.visited += 1;
        if self.acl.as_ref().is_some_and(|acl| !acl.admits(open.name())) {
            tally.hidden += 1;
            return;
        }
        let key = Key { space: self.db, name: open.name().bytes() };
        if key.name.len() <= MAX_NAME_LEN
            && wanted(key)
            && let Some(facts) = self.facts(open, key.name, self.scan.only_ranks)
        {
            if facts.bytes.is_none() {
                tally.elements += Shape::unpacked(facts.size_hint).cost();
            }
            batch.push(key, facts);
        }
    }

    /// Reads buckets until the batch is large enough, or `step` says that there are no more.
    #[inline]
    fn fill_batch(&mut self, mut step: impl FnMut(&mut Self, &mut Tally) -> bool) -> u64 {
        self.now_ms = self.dataset.server.clock.synchronise();
        self.held = None;
        let timing = self.dataset.sample_latencies.start_sampled();
        let wanted_keys = self.batch_keys;
        let mut tally = Tally::default();
        self.batch_keys = (wanted_keys + wanted_keys / 2).min(KEYS_PER_BATCH.1);
        for _ in 0..STEPS_PER_BATCH {
            if !step(self, &mut tally)
                || tally.visited >= wanted_keys
                || tally.elements >= MAX_ELEMENTS / 4
            {
                break;
            }
        }
        self.scan.gaps.hidden += tally.hidden;
        if let Some(started) = timing.filter(|_| tally.visited > 0) {
            self.dataset
                .sample_latencies
                .note(started.elapsed().as_secs_f64() * 1e6 / tally.visited as f64);
        }
        tally.visited
    }

    /// Whether the key is this node's to evict. Selects its database too.
    #[inline(always)]
    pub fn owns(&mut self, key: Key<'_>) -> bool {
        self.select(key.space) && !self.is_arriving(key)
    }

    /// During an atomic migration, a key can be opened before its slot is this node's.
    #[inline(always)]
    pub fn is_arriving(&mut self, key: Key<'_>) -> bool {
        self.dataset.server.is_cluster && self.is_of_foreign_slot(key)
    }

    fn is_of_foreign_slot(&mut self, key: Key<'_>) -> bool {
        if let Some(is_accessible) = slot_is_accessible(key.name) {
            return !is_accessible;
        }
        if self.dataset.server.slot_imports == 0 {
            return false;
        }
        // Valkey has no such call, but refuses this one for a slot that is not its own.
        self.held = None;
        !self.select(key.space) || memory_usage(self.ctx, key.name, 1).is_none()
    }

    /// A key's facts and about its bytes, in a few microseconds at most.
    pub fn glance(&mut self, key: Key<'_>) -> Option<(Facts, u64)> {
        let mut facts = self.lookup(key, None)?;
        let shape = Shape::unpacked(facts.size_hint);
        facts.size_hint = Shape { only_for_ranking: shape.cost() > 0, ..shape }.packed();
        let known = self.dataset.sizes.recall(key, &facts, true);
        Some((
            facts,
            known.map_or_else(|| self.measure(key, &facts), |size| size.bytes(Purpose::Report)),
        ))
    }

    /// Whether the caller's ACL keeps it from a key of this name.
    pub fn hides(&self, name: &[u8]) -> bool {
        self.acl.as_ref().is_some_and(|acl| !acl.admits(Str::new(name).borrow()))
    }

    /// As TYPE gives it, for a key that has just been looked up.
    pub fn type_name(&mut self, key: Key<'_>, facts: &Facts) -> Reply {
        if Shape::unpacked(facts.size_hint).kind == Some(Kind::String) {
            return Reply::Status("string");
        }
        let name = Str::new(key.name);
        let known = OpenKey::peek(self.ctx, name.borrow()).and_then(|open| open.type_name());
        if let Some(known) = known {
            return Reply::Status(known);
        }
        let asked = self.ctx.call_on_key(c"TYPE", name.borrow());
        asked.map_or(Reply::Nil, |reply| Reply::Bulk(reply.text().into()))
    }

    pub fn note_changed(&mut self, key: Key<'_>, removed: bool) {
        self.dataset.server.databases.note_filled(key.space);
        if removed {
            self.dataset.sizes.giants.forget(key);
        }
    }

    /// Accounts for a deletion of a key of `bytes`, and returns the bytes to report.
    #[inline(always)]
    fn note_freed(&mut self, key: Key<'_>, at_once: u64, bytes: u64) -> u64 {
        self.dataset.sizes.giants.forget(key);
        let size = self.last_size.take().filter(|size| size.bytes(self.scan.purpose) == bytes);
        self.freed += match size {
            Some(Size::Unwalked(_) | Size::Foreign(_) | Size::Refused { .. })
                if at_once < bytes * 2 && is_freeing() =>
            {
                UNKNOWN_BYTES_FREED
            }
            _ if at_once >= bytes / 2 => at_once.max(bytes),
            // It is being freed in the background. That can come to a quarter more than its size,
            // and the gauge finds out if it was less.
            _ => bytes + bytes / 4,
        };
        if matches!(size, Some(Size::Refused { .. })) { bytes.max(at_once) } else { bytes }
    }

    /// Tells replicas, the AOF and clients of the deletions so far.
    fn publish(&mut self) {
        let Some(db) = self.dataset.evictions.database() else { return };
        self.held = None;
        self.select(db);
        TRAFFIC
            .with(|traffic| traffic.reactions.are_awaited = self.scan.purpose == Purpose::Budgets);
        self.dataset.evictions.publish(self.ctx, self.in_filter);
        if self.in_filter {
            self.ctx.end_unit();
        }
    }

    #[inline]
    fn is_blessed(&mut self, key: Key<'_>) -> bool {
        self.dataset.blessing.is_possible() && {
            self.held = None;
            self.select(key.space) && self.dataset.blessing.protects(self.ctx, key.name)
        }
    }

    #[inline]
    fn mark_blessed(&mut self, batch: &mut Batch) {
        if self.dataset.blessing.is_in_use() {
            batch.protect(|key| self.is_blessed(key));
        }
    }

    /// Selects the key's database too.
    #[inline(always)]
    fn may_delete(&mut self, key: Key<'_>) -> bool {
        if !self.role_is_fresh {
            self.role_is_fresh = true;
            self.dataset.server.read_role(self.ctx);
        }
        let deleter = match self.scan.purpose {
            Purpose::Budgets => Deleter::Budget,
            Purpose::Eviction | Purpose::Report => Deleter::Job,
        };
        self.dataset.server.may_delete(deleter).is_ok() && self.owns(key)
    }
}

#[derive(Default)]
struct Tally {
    visited: u64,
    hidden: u64,
    /// What measuring the batch would read.
    elements: u64,
}

impl Drop for Keyspace<'_> {
    fn drop(&mut self) {
        self.publish();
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
        self.dataset.elapsed_us()
    }

    fn population(&mut self) -> u64 {
        let mut keys = 0;
        for at in 0..self.databases().len() {
            let size = self.size_of(self.databases()[at]);
            if size >= Cursor::KEYS_FOR_PROBE {
                Cursor::probe_layout(self.ctx);
            }
            keys += size;
        }
        keys
    }

    fn scan(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let mut pass = std::mem::take(&mut self.scan.pass);
        if pass.is_over() {
            pass.open(self.databases().iter().copied());
        }
        let mut visited = 0;
        if let Some(lane) = pass.hindmost() {
            let size = self.size_of(lane.db);
            if size == 0 {
                // The next pass must start at the first bucket of whatever is written meanwhile.
                lane.cursor.rewind();
            }
            visited = self.fill_batch(|this, tally| {
                lane.finished = size == 0
                    || !lane.cursor.step(this.ctx, |open| this.visit(open, wanted, batch, tally));
                !lane.finished
            });
            lane.progress += visited as f64 / size.max(1) as f64;
        }
        let wrapped = pass.is_over();
        self.scan.pass = pass;
        self.mark_blessed(batch);
        Scanned { visited, wrapped }
    }

    fn expect_victims_before(&mut self, used_at_ms: f64) {
        self.victims_before_ms = used_at_ms;
    }

    fn rewind(&mut self) {
        (self.victims_before_ms, self.scan.sampler) = (f64::MAX, None);
        // The cursors of a finished pass are back at their start.
        if !self.scan.pass.is_over() {
            self.scan.pass.clear();
        }
    }

    fn scan_is_uniform(&self) -> bool {
        !self.dataset.server.scans_by_slot()
    }

    fn can_draw(&self) -> bool {
        Cursor::can_seek() || self.scan.is_hurried
    }

    fn draw(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        self.held = None;
        if self.scan.is_hurried && (self.dataset.server.scans_by_slot() || !Cursor::can_seek()) {
            self.scan.gaps.unfair += 1;
            return Scanned { wrapped: false, ..self.scan(wanted, batch) };
        }
        let mut sampler = self.scan.sampler.take().unwrap_or_else(|| {
            Sampler::new(
                self.databases(),
                self.dataset.server.scans_by_slot(),
                self.dataset.next_sampled_bucket,
            )
        });
        let visited = match sampler.unsized_database() {
            Some(db) => {
                sampler.size_tables(self.ctx, self.size_of(db) == 0);
                0
            }
            None => self.fill_batch(|this, tally| {
                let selected = sampler.advance().is_some_and(|db| this.select(db));
                selected
                    .then(|| sampler.read(this.ctx, |open| this.visit(open, wanted, batch, tally)))
                    .is_some()
            }),
        };
        self.dataset.next_sampled_bucket = sampler.next_bucket();
        self.scan.sampler = Some(sampler);
        self.mark_blessed(batch);
        Scanned { visited, wrapped: false }
    }

    #[inline(always)]
    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.held = None;
        self.owns(key).then_some(())?;
        let is_blessed = self.dataset.blessing.is_in_use() && self.is_blessed(key);
        let protect = |facts: Facts| Facts { protected: facts.protected || is_blessed, ..facts };
        if self.scan.purpose == Purpose::Budgets {
            let held = HeldKey::peek(self.ctx, key.name);
            let facts = self.facts_now(held.as_ref().map(HeldKey::key), key.name);
            self.held = held.map(|held| (key.space, held));
            return facts.map(protect);
        }
        let name = Str::new(key.name);
        if self.acl.as_ref().is_some_and(|acl| !acl.admits(name.borrow())) {
            return None;
        }
        self.facts_now(OpenKey::peek(self.ctx, name.borrow()).as_ref(), key.name).map(protect)
    }

    #[inline(always)]
    fn measure(&mut self, key: Key<'_>, facts: &Facts) -> u64 {
        self.select(key.space);
        let rough = self.scan.purpose == Purpose::Budgets;
        let size = self.dataset.sizes.recall(key, facts, rough).unwrap_or_else(|| {
            self.held = None;
            let Dataset { sizes, server, .. } = &mut *self.dataset;
            sizes.measure(self.ctx, key, facts, || server.clock.elapsed_us())
        });
        match size {
            Size::Whole(_) => {}
            Size::Unwalked(_) => self.scan.gaps.unwalked += 1,
            Size::Foreign(_) => self.scan.gaps.foreign += 1,
            Size::Refused { .. } => self.scan.gaps.refused += 1,
        }
        self.last_size = Some(size);
        size.bytes(self.scan.purpose)
    }

    #[inline]
    fn overhead(&self, facts: &Facts) -> u64 {
        table_bytes(facts.expires_at_ms.is_some()) + self.dataset.tracking_bytes_per_key
    }

    #[inline]
    fn miss_cost(&mut self, key: Key<'_>) -> f64 {
        traffic::miss_cost(key.name)
    }

    #[inline(always)]
    fn delete(&mut self, key: Key<'_>, bytes: u64) -> Option<u64> {
        if !self.dataset.evictions.has_room_for(key.space) {
            self.publish();
        }
        (self.may_delete(key) && !self.is_blessed(key)).then_some(())?;
        Site::Delete.pass();
        let timing = self.dataset.delete_latencies.start_sampled();
        let is_wanted = |(db, held): &(_, HeldKey<'_>)| {
            *db == key.space && held.key().name().bytes() == key.name
        };
        let held = self.held.take().filter(is_wanted).map(|(_, held)| held);
        let held = held.or_else(|| HeldKey::live(self.ctx, key.name));
        let freed = held.and_then(|held| {
            self.dataset.evictions.delete(self.ctx, key.space, held, self.dataset.server.is_cluster)
        });
        self.scan.gaps.missed += u64::from(freed.is_none());
        let bytes = self.note_freed(key, freed?, bytes);
        if let Some(started) = timing {
            self.dataset.delete_latencies.note(started.elapsed().as_secs_f64() * 1e6);
        }
        Some(bytes)
    }

    /// The server does it, so that it counts and announces an expiry.
    fn reclaim(&mut self, key: Key<'_>, sampled: &Facts) -> Option<u64> {
        self.held = None;
        (self.may_delete(key) && !self.dataset.protected.matches(key.name)).then_some(())?;
        let (keys, bytes) =
            (self.ctx.db_size(), sampled.bytes.unwrap_or_else(|| self.measure(key, sampled)));
        let freed = OpenKey::expire(self.ctx, Str::new(key.name).borrow())?;
        // The server's own sweep may have come first.
        (self.ctx.db_size() < keys).then_some(())?;
        Some(self.note_freed(key, freed, bytes))
    }

    fn freed_bytes(&self) -> Option<u64> {
        Some(self.freed)
    }
}
