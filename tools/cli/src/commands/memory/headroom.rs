//! The room between the level and `maxmemory`, which the server's buffers need.

use crate::connection::node::Node;

const MB: f64 = (1 << 20) as f64;
/// Under `noeviction` a write fails when the headroom is full. It must be this share of `maxmemory`
/// or this many bytes, whichever is less.
const LEAST_WITHOUT_FALLBACK: (f64, f64) = (0.05, 256.0 * MB);
/// Under any other policy the server merely evicts a little itself.
const LEAST_WITH_FALLBACK: (f64, f64) = (0.005, f64::MAX);
/// A plan takes this many times the least. At twice, a 10 MB cache with sessions missed 3% more.
const PLANNED_PER_LEAST: f64 = 1.5;
/// A plan takes a few clients' buffers at least, and no more than this share.
const PLANNED_BYTES: f64 = 0.25 * MB;
const MAX_PLANNED_SHARE: f64 = 0.25;

/// What one node needs, in bytes, for each reason.
pub struct Needs {
    pub least: f64,
    pub clients: f64,
    /// The level leaves the backlog out only up to half the headroom.
    pub backlog: f64,
    maxmemory: f64,
}

impl Needs {
    pub fn of(node: &Node, maxmemory: f64, policy: &str) -> Self {
        let (share, most) =
            if policy == "noeviction" { LEAST_WITHOUT_FALLBACK } else { LEAST_WITH_FALLBACK };
        let [clients, backlog, has_backlog] =
            ["mem_clients_normal", "repl_backlog_size", "repl_backlog_active"]
                .map(|name| node.info.number(name));
        let least = (maxmemory * share).min(most).floor();
        Self { least, clients: 2.0 * clients, backlog: 2.0 * backlog * has_backlog, maxmemory }
    }

    pub fn bytes(&self) -> f64 {
        self.least.max(self.clients).max(self.backlog)
    }

    /// What a plan leaves for buffers, whatever `maxmemory` is.
    pub fn buffers(&self) -> f64 {
        (1.5 * self.clients).max(self.backlog).max(PLANNED_BYTES)
    }

    /// The highest whole percentage of `maxmemory` that meets them with some to spare.
    pub fn percent(&self) -> f64 {
        let wanted = (PLANNED_PER_LEAST * self.least).max(self.buffers());
        (100.0 * (1.0 - wanted / self.maxmemory) + 1e-6).floor()
    }

    /// The same, but it gives away no more than a quarter. Beyond that, the buffers are at fault.
    pub fn planned_percent(&self) -> f64 {
        self.percent().max(100.0 * (1.0 - MAX_PLANNED_SHARE))
    }

    /// The part of the backlog that counts as data under this level.
    pub fn backlog_within(&self, level: f64) -> f64 {
        ((self.backlog - (self.maxmemory - level)) / 2.0).max(0.0)
    }
}
