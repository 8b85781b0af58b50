//! How much of a primary's memory eviction can free, and how much must stay.

use anyhow::Result;
use approx_evict::scope::{Glob, Scope};
use approx_evict::syntax::Settings;

use crate::connection::node::{Node, Reply};

/// About what MEMORY USAGE leaves out for a key, and what the module keeps on it.
const BYTES_PER_KEY: f64 = 40.0;
/// What a server with the module takes beyond its startup memory, with no keys.
const FIXED_BYTES: f64 = 512e3;
/// An estimate of the evictable keys is taken to be this far too low at most.
const ESTIMATE_MARGIN: f64 = 1.25;
/// Keys that must stay may fill this share of a limit, and no more.
pub const MAX_KEPT_SHARE: f64 = 0.85;

/// Which keys may be evicted.
#[derive(Clone)]
pub struct Evictable {
    pub volatile_only: bool,
    pub protected: Vec<Glob>,
}

#[derive(Clone, Copy, Default)]
pub struct Holdings {
    /// Of the keys that may not be evicted.
    pub unevictable: f64,
    /// The same with all else that would be left: the empty server, and large keys that no sample met.
    pub kept: f64,
}

/// Keys, and the bytes that they cost the server.
#[derive(Clone, Copy)]
pub struct Size {
    pub keys: f64,
    pub bytes: f64,
}

impl Size {
    /// From APPROX.SIZE, or one of its groups.
    pub fn of(reply: &Reply) -> Result<Self> {
        let keys = reply.number("keys")?;
        Ok(Self { keys, bytes: reply.number("bytes")? + keys * BYTES_PER_KEY })
    }
}

/// APPROX.SIZE of a scope, with any further arguments.
pub fn ask_size(node: &mut Node, scope: &Scope, more: &[&[u8]]) -> Result<Reply> {
    // Each pattern is a search of its own, of up to a hundred keys for each sample.
    let samples: &[u8] = if scope.pattern.is_some() { b"1000" } else { b"10000" };
    let db = scope.space.map_or("ALL".into(), |db| db.to_string());
    let mut words = vec![&b"APPROX.SIZE"[..], b"DB", db.as_bytes(), b"SAMPLES", samples];
    if let Some(pattern) = &scope.pattern {
        words.extend([b"MATCH", pattern.as_bytes()]);
        words.extend(pattern.exceptions().iter().flat_map(|own| [b"EXCEPT", own.as_bytes()]));
    }
    words.extend(scope.volatile.then_some(&b"VOLATILE"[..]));
    words.extend(more);
    node.scan(&words)
}

/// In all databases.
pub fn bytes_of(node: &mut Node, pattern: Option<&Glob>, volatile: bool) -> Result<f64> {
    let scope = Scope { pattern: pattern.cloned(), space: None, volatile };
    Ok(Size::of(&ask_size(node, &scope, &[])?)?.bytes)
}

impl Evictable {
    /// Under the server's own policy, or `None` if that evicts nothing.
    pub fn natively(policy: &str) -> Option<Self> {
        let volatile_only = policy.starts_with("volatile-");
        (policy != "noeviction").then(|| Self { volatile_only, protected: Vec::new() })
    }

    /// Under `approx.maxmemory`.
    pub fn by_level(settings: &Settings, policy: &str) -> Self {
        let volatile_only = settings.volatile_only || policy.starts_with("volatile-");
        Self { volatile_only, protected: settings.protected().into() }
    }

    /// By whichever evicts on the node now.
    pub fn on(node: &mut Node) -> Result<Option<Self>> {
        match node.level() > 0.0 {
            true => Ok(Some(Self::by_level(&node.settings()?, node.policy()))),
            false => Ok(Self::natively(node.policy())),
        }
    }

    /// Of the keys that match a protected pattern. One that matches two counts twice.
    pub fn protected_bytes(&self, node: &mut Node) -> Result<f64> {
        self.protected.iter().map(|glob| bytes_of(node, Some(glob), self.volatile_only)).sum()
    }

    pub fn measure(&self, node: &mut Node) -> Result<Holdings> {
        let empty = node.info.number("used_memory_startup") + FIXED_BYTES;
        let has_lasting_keys =
            node.info.keyspace_total("keys") > node.info.keyspace_total("expires");
        let keeps_lasting_keys = self.volatile_only && has_lasting_keys;
        if self.protected.is_empty() && !keeps_lasting_keys {
            return Ok(Holdings { unevictable: 0.0, kept: empty });
        }
        let all = bytes_of(node, None, false)?;
        let in_scope = if keeps_lasting_keys { bytes_of(node, None, true)?.min(all) } else { all };
        let evictable = (in_scope - self.protected_bytes(node)?).max(0.0);
        let not_data = ["mem_clients_normal", "mem_replication_backlog", "approx_advisor_bytes"];
        let data = node.info.counted_memory()
            - not_data.map(|name| node.info.number(name)).iter().sum::<f64>();
        let unevictable = all - evictable;
        Ok(Holdings {
            unevictable,
            kept: (unevictable + empty).max(data - evictable * ESTIMATE_MARGIN),
        })
    }
}
