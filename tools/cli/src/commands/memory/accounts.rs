//! What `used_memory` consists of.

use crate::connection::node::Node;
use crate::output::text::bytes;

/// What MEMORY USAGE leaves out for a key, and again for its TTL.
const TABLE_BYTES: f64 = 24.0;
/// It also reads up to this much under what the allocator has given.
const ALLOCATOR_MARGIN: f64 = 1.15;
/// An idle server's own tables and statistics can take this much.
const LEAST_HOLDER_BYTES: f64 = 2e6;

/// Bytes, which add up to `used_memory`.
#[derive(Clone, Copy, Default)]
pub struct Accounts {
    pub keys: f64,
    pub clients: f64,
    pub scripts: f64,
    pub replication: f64,
    /// The empty server, the AOF's buffer, modules, and whatever else INFO does not list.
    pub other: f64,
    /// The part of `other` that neither INFO nor the measured keys explain.
    unexplained: f64,
}

fn script_bytes(node: &Node) -> f64 {
    // From Redis 7.4 Lua takes its memory from the server's allocator.
    let version = node.info.text("redis_version").split('.').map(|part| part.parse().unwrap_or(0));
    let counts_lua = version.take(2).ge([7, 4]) && node.info.text("mem_allocator") != "libc";
    let lua = if counts_lua { node.info.number("used_memory_vm_total") } else { 0.0 };
    node.info.number("used_memory_scripts") + lua
}

impl Accounts {
    /// By INFO alone, which counts as keys all that it does not list.
    fn of(node: &Node) -> Self {
        let sum = |names: &[&str]| names.iter().map(|name| node.info.number(name)).sum::<f64>();
        let mut left = node.info.number("used_memory");
        let mut take = |bytes: f64| {
            let taken = bytes.min(left);
            left -= taken;
            taken
        };
        let other = take(sum(&[
            "used_memory_startup",
            "mem_aof_buffer",
            "mem_cluster_links",
            "approx_memory_bytes",
        ]));
        let replication = take(sum(&["mem_clients_slaves", "mem_replication_backlog"]));
        let scripts = take(script_bytes(node));
        let clients = take(sum(&["mem_clients_normal"]));
        Self { keys: left, clients, scripts, replication, other, unexplained: 0.0 }
    }

    /// Over these nodes. `measured` is the sum of MEMORY USAGE over their keys, which overrules INFO:
    /// Valkey 9 counts a value once for each reply that shares it, and leaves a subscriber's messages out.
    pub fn summed(nodes: &[Node], measured: Option<f64>) -> Self {
        let mut all = Self::default();
        let mut entries = 0.0;
        for node in nodes {
            let own = Self::of(node);
            all.keys += own.keys;
            all.clients += own.clients;
            all.scripts += own.scripts;
            all.replication += own.replication;
            all.other += own.other;
            entries += node.info.keyspace_total("keys") + node.info.keyspace_total("expires");
        }
        let Some(measured) = measured else { return all };
        let overcounted = (measured - all.keys).clamp(0.0, all.clients).round();
        all.clients -= overcounted;
        all.keys += overcounted;
        let most = (measured + entries * TABLE_BYTES) * ALLOCATOR_MARGIN;
        all.unexplained = (all.keys - most).max(0.0).round();
        all.keys -= all.unexplained;
        all.other += all.unexplained;
        all
    }

    pub fn parts(&self) -> [(&'static str, f64); 5] {
        [
            ("keys", self.keys),
            ("clients", self.clients),
            ("scripts", self.scripts),
            ("replication", self.replication),
            ("other", self.other),
        ]
    }

    /// What holds more than the keys do, if anything, and how to free it.
    pub fn larger_than_keys(&self) -> Option<String> {
        let parts = [
            (
                self.clients,
                "Clients' buffers",
                "CLIENT LIST shows whose, by tot-mem, and CLIENT KILL frees them",
            ),
            (
                self.scripts,
                "Scripts",
                "SCRIPT FLUSH frees them. Pass values to a script as arguments, and not in its text",
            ),
            (
                self.replication,
                "Replication buffers",
                "Look for a replica that lags, or lower repl-backlog-size",
            ),
            (
                self.unexplained,
                "Things that INFO does not list",
                "Look in CLIENT LIST for a subscriber that does not read, and at other modules",
            ),
        ];
        let (held, what, remedy) = parts.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
        let is_largest =
            held > self.keys.max(self.other - self.unexplained).max(LEAST_HOLDER_BYTES);
        is_largest.then(|| format!("{what} hold {}. {remedy}.", bytes(held)))
    }
}
