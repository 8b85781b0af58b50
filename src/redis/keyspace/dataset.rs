//! What the module remembers of a server's keys from one slice to the next.

use super::blessing::Blessing;
use super::evictions::Evictions;
use super::latency::Latencies;
use super::sizes::Sizes;
use crate::redis::api::Ctx;
use crate::redis::server::Server;
use crate::scope::GlobSet;

pub struct Dataset {
    pub server: Server,
    pub protected: GlobSet,
    /// A key with no clock and no record has not been used since then.
    pub tracked_since_ms: Option<f64>,
    /// What the history and a budget's queue take for each key.
    pub tracking_bytes_per_key: u64,
    pub sizes: Sizes,
    pub sample_latencies: Latencies,
    pub delete_latencies: Latencies,
    pub(super) blessing: Blessing,
    pub(super) evictions: Evictions,
    /// Where the last sample stopped. The next goes on from there, so that in turn they meet every key.
    pub(super) next_sampled_bucket: u64,
}

impl Dataset {
    pub fn new(ctx: Ctx<'_>) -> Self {
        Self {
            server: Server::new(ctx),
            protected: GlobSet::default(),
            tracked_since_ms: None,
            tracking_bytes_per_key: 0,
            sizes: Sizes::new(),
            sample_latencies: Latencies::new(),
            delete_latencies: Latencies::new(),
            blessing: Blessing::default(),
            evictions: Evictions::default(),
            next_sampled_bucket: ctx.random_seed(),
        }
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>) {
        self.server.on_cron(ctx);
        self.blessing.on_cron();
        self.sizes.giants.forget_unused(self.elapsed_us());
    }

    pub fn read_config(&mut self, ctx: Ctx<'_>) {
        self.server.read_config(ctx);
        self.blessing = Blessing::of_server();
    }

    /// A database has been emptied or replaced.
    pub fn note_replaced(&mut self, ctx: Ctx<'_>) {
        self.sizes.giants.forget_all();
        self.server.databases.look(ctx);
        if self.server.databases.filled().is_empty() {
            self.server.key_clock.note_emptied();
        }
    }

    #[inline]
    pub fn elapsed_us(&self) -> u64 {
        self.server.clock.elapsed_us()
    }

    /// Returns whether there is more to do at once.
    pub fn walk_giants(&mut self, ctx: Ctx<'_>, ends_us: u64) -> bool {
        self.sizes.giants.work(ctx, || self.server.clock.elapsed_us(), ends_us)
    }
}
