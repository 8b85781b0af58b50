//! The largest keys.

use approx_evict::advisor::families::redacted;

use crate::connection::node::Node;
use crate::output::text::readable;

const LISTED: usize = 10;

#[derive(Clone)]
pub struct LargeKey {
    /// It may be a secret.
    pub name: Vec<u8>,
    pub family: Vec<u8>,
    pub address: String,
    pub db: u32,
    pub bytes: f64,
}

impl LargeKey {
    pub fn new(name: &[u8], node: &Node, db: u32, bytes: f64) -> Self {
        Self { name: name.into(), family: Vec::new(), address: node.address.clone(), db, bytes }
    }

    /// A name can be a secret, so its family stands for it unless the operator asks. A key that has
    /// none gets a pattern of its own.
    pub fn shown_name(&self, shows_keys: bool) -> String {
        match &self.family[..] {
            _ if shows_keys => readable(&self.name),
            b"*" => readable(&redacted(&self.name)),
            family => readable(family),
        }
    }
}

/// Adds a key of these bytes to a list that is largest first, if it belongs there and is not there yet.
pub fn note(largest: &mut Vec<LargeKey>, bytes: f64, key: impl FnOnce() -> LargeKey) {
    let place = largest.partition_point(|own| own.bytes >= bytes);
    if place == LISTED || bytes == 0.0 {
        return;
    }
    let key = key();
    if !largest
        .iter()
        .any(|own| (&own.name, &own.address, own.db) == (&key.name, &key.address, key.db))
    {
        largest.insert(place, key);
        largest.truncate(LISTED);
    }
}
