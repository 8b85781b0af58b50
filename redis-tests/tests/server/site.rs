//! A full cache under look-aside traffic, for the tests of what applications assume.

use approx_harness::{Client, Flavor, Server};
use rand::prelude::*;

use crate::support::{look_aside, start};

pub const PAGE: usize = 900;

/// The manual's two set-ups, with room for about 6,000 pages.
pub const MIXED: &str = "maxmemory 8mb\nmaxmemory-policy noeviction\napprox.maxmemory 90%";
pub const PURE_CACHE: &str = "maxmemory 8mb\nmaxmemory-policy allkeys-lfu\napprox.maxmemory 90%";

pub struct Site {
    pub server: Server,
    pub client: Client,
    rng: SmallRng,
}

impl Site {
    pub fn empty(flavor: Flavor, config: &str) -> Self {
        let (server, client) = start(flavor, &format!("latency-tracking no\n{config}"));
        Self { server, client, rng: SmallRng::seed_from_u64(1) }
    }

    pub fn warm(flavor: Flavor, config: &str) -> Self {
        let mut site = Self::empty(flavor, config);
        site.serve(30_000);
        assert!(site.client.info("approx_evicted_keys") > 1000);
        site
    }

    /// Of 60,000 pages, the low numbers far more often.
    pub fn draw(&mut self) -> String {
        format!("page:{}", (1.0 + self.rng.random::<f64>() * 2.005).powi(10) as u64 - 1)
    }

    pub fn serve(&mut self, requests: usize) {
        let pages: Vec<_> = (0..requests).map(|_| self.draw()).collect();
        look_aside(&mut self.client, pages, PAGE);
    }

    /// How many of `prefix0`, `prefix1`... exist. Asking is no use of them.
    pub fn present(&mut self, prefix: &str, count: u64) -> u64 {
        let replies = self.client.run_all((0..count).map(|n| format!("EXISTS {prefix}{n}")));
        replies.iter().map(|reply| reply.int()).sum()
    }

    /// The writes among `commands` that the server refused.
    pub fn refusals<W: approx_harness::Words>(
        &mut self,
        depth: usize,
        commands: impl IntoIterator<Item = W>,
    ) -> usize {
        self.client.try_all(depth, commands).iter().filter(|reply| reply.is_err()).count()
    }
}

pub fn set(name: impl Into<String>, size: usize) -> [String; 3] {
    ["SET".into(), name.into(), "v".repeat(size)]
}
