//! What the module knows of the server that it is in.

use std::time::{Instant, SystemTime};

use super::blessing::Blessing;
use super::databases::Databases;
use super::evictions::Evictions;
use super::sizes::Sizes;
use crate::redis::api::{Ctx, KeyClock, ServerInfo, assumed, cached_time_us, writes_are_paused};
use crate::scope::GlobSet;
use crate::sketch::DDSketch;

/// A cluster node learns that it is a replica only some moments after it has loaded its data.
const CLUSTER_SETTLING_MS: f64 = 2000.0;
const LRU_CLOCK_RANGE: u64 = 1 << 24;

pub fn wall_clock_ms() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0.0, |since| since.as_secs_f64() * 1000.0)
}

#[inline]
pub(super) fn micros_since(start: Instant) -> u64 {
    let elapsed = start.elapsed();
    elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros())
}

/// Recent timings, in microseconds.
pub struct Timings {
    pub sketch: DDSketch,
    count: u64,
}

impl Timings {
    pub fn new() -> Self {
        Self { sketch: DDSketch::unchecked(0.05, 128), count: 0 }
    }

    pub fn note(&mut self, micros: f64) {
        self.count += 1;
        if self.count.is_multiple_of(4096) {
            self.sketch.scale(0.5);
        }
        self.sketch.record(micros, 1.0);
    }
}

pub struct Server {
    pub maxmemory: u64,
    pub has_io_threads: bool,
    /// What the history and a budget's queue take for each key.
    pub tracking_bytes_per_key: u64,
    /// Valkey evicts nothing in this mode.
    pub is_importing: bool,
    /// Keys of slots that are on their way here can be opened, but are not yet this node's.
    pub is_receiving_slots: bool,
    pub maxmemory_policy: String,
    pub key_clock: KeyClock,
    pub is_replica: bool,
    pub is_loading: bool,
    pub is_cluster: bool,
    /// Each slot has a table of its own, so a stretch of a scan is no fair sample.
    pub(super) scans_by_slot: bool,
    pub protected: GlobSet,
    /// A key with no clock and no record has not been used since then.
    pub tracked_since_ms: Option<f64>,
    /// Since then the server's clocks have been idle times; keys untouched for longer hold an
    /// LFU counter or the time of a write there.
    pub(super) lru_since_ms: f64,
    /// The second that the server's idle clock shows, where its cron moves that clock.
    cron_second_ms: Option<f64>,
    settled_at_ms: f64,
    pub(super) started: Instant,
    pub databases: Databases,
    pub sizes: Sizes,
    pub(super) blessing: Blessing,
    pub(super) evictions: Evictions,
    pub sample_timings: Timings,
    pub delete_timings: Timings,
    pub(super) operations: u32,
    /// Where the last sample stopped. The next goes on from there, so that in turn they meet every key.
    pub(super) next_sampled_bucket: u64,
}

impl Server {
    pub fn new(ctx: Ctx<'_>) -> Self {
        let is_cluster = ctx.flags().is_cluster();
        let release = assumed().release;
        let mut server = Self {
            maxmemory: 0,
            has_io_threads: false,
            tracking_bytes_per_key: 0,
            is_importing: false,
            is_receiving_slots: false,
            maxmemory_policy: String::new(),
            key_clock: KeyClock::IdleTime,
            is_replica: false,
            is_loading: false,
            is_cluster,
            scans_by_slot: is_cluster && release.has_slot_tables(),
            protected: GlobSet::default(),
            tracked_since_ms: None,
            lru_since_ms: 0.0,
            cron_second_ms: release.moves_idle_clock_in_cron().then_some(0.0),
            settled_at_ms: 0.0,
            started: Instant::now(),
            databases: Databases::new(release.allocates_databases_on_select()),
            sizes: Sizes::new(),
            blessing: Blessing::default(),
            evictions: Evictions::default(),
            sample_timings: Timings::new(),
            delete_timings: Timings::new(),
            operations: 0,
            next_sampled_bucket: ctx.random_seed(),
        };
        server.on_cron(ctx);
        server
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>) {
        if let Some(second_ms) = &mut self.cron_second_ms {
            let second = wall_clock_ms() as u64 / 1000;
            // The server set its clock as this cron began, which may have been in the second before.
            let lags = || {
                ServerInfo::section(c"server").number(c"lru_clock")
                    == Some((second - 1) % LRU_CLOCK_RANGE)
            };
            if *second_ms != (second * 1000) as f64 {
                *second_ms = ((second - u64::from(lags())) * 1000) as f64;
            }
        }
        let flags = ctx.flags();
        (self.is_replica, self.is_loading) = (flags.is_replica(), flags.is_loading());
        self.blessing.on_cron();
        self.sizes.giants.forget_unused(self.elapsed_us());
    }

    pub fn read_config(&mut self, ctx: Ctx<'_>) {
        let (info, flags) = (ServerInfo::section(c"memory"), ctx.flags());
        self.maxmemory = info.number(c"maxmemory").unwrap_or(0);
        self.blessing = Blessing::of_server();
        self.maxmemory_policy = info.text(c"maxmemory_policy").unwrap_or_default().into();
        (self.is_replica, self.is_loading) = (flags.is_replica(), flags.is_loading());
        let before =
            std::mem::replace(&mut self.key_clock, KeyClock::under(&self.maxmemory_policy));
        if before != KeyClock::IdleTime && self.keeps_idle_times() {
            self.lru_since_ms = (wall_clock_ms() / 1000.0).floor() * 1000.0;
        }
    }

    pub fn note_loading(&mut self, begun: bool) {
        self.is_loading = begun;
        if self.is_cluster {
            self.settled_at_ms = wall_clock_ms() + CLUSTER_SETTLING_MS;
        }
    }

    /// A database has been emptied or replaced.
    pub fn note_replaced(&mut self, ctx: Ctx<'_>) {
        self.sizes.giants.forget_all();
        self.databases.look(ctx);
        // Then no key from before a switch of policy is left.
        if self.databases.filled().is_empty() {
            self.lru_since_ms = 0.0;
        }
    }

    pub fn evicts_natively(&self) -> bool {
        self.maxmemory > 0 && self.maxmemory_policy != "noeviction"
    }

    /// Under these policies the server promises that keys without a TTL stay.
    pub fn evicts_only_volatile(&self) -> bool {
        self.maxmemory_policy.starts_with("volatile-")
    }

    #[inline]
    pub fn keeps_idle_times(&self) -> bool {
        self.key_clock == KeyClock::IdleTime
    }

    /// The second from which the server counts idle times. By any other clock, every key would look
    /// a second younger for a moment after each second begins.
    #[inline]
    pub(super) fn idle_clock_ms(&self) -> f64 {
        self.cron_second_ms.unwrap_or_else(|| {
            let now_us = cached_time_us().unwrap_or_else(|| wall_clock_ms() as i64 * 1000);
            (now_us / 1_000_000 * 1000) as f64
        })
    }

    /// By what was last heard. Each slice asks the server again before its first deletion.
    pub fn is_primary(&self) -> bool {
        !self.is_replica
            && !self.is_loading
            && (!self.is_cluster || wall_clock_ms() >= self.settled_at_ms)
    }

    /// For the budgets, which evict only when the server itself would.
    pub fn may_evict(&self) -> bool {
        self.is_primary() && !self.is_importing && !writes_are_paused()
    }

    /// Reads the settings that INFO lacks. If CONFIG is renamed away, it assumes threads.
    pub fn read_modes(&mut self, ctx: Ctx<'_>) {
        if assumed().release.has_concurrent_io_threads() {
            self.has_io_threads = ctx.config("io-threads").is_none_or(|threads| threads != "1");
            self.is_importing = ctx.config("import-mode").is_some_and(|mode| mode == "yes");
        }
    }

    pub fn elapsed_us(&self) -> u64 {
        micros_since(self.started)
    }

    /// Returns whether there is more to do at once.
    pub fn walk_giants(&mut self, ctx: Ctx<'_>, ends_us: u64) -> bool {
        self.sizes.giants.work(ctx, || micros_since(self.started), ends_us)
    }
}
