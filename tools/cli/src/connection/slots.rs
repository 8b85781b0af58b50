//! Which primary serves a key.

use anyhow::Result;

use super::leads::ClusterNode;
use super::node::Node;

const SLOTS: u16 = 16_384;

/// For each slot, a place among the primaries. It is empty outside a cluster.
pub struct Slots(Vec<Option<usize>>);

/// Only the part in the first braces counts, unless that is empty.
fn slot_of(name: &[u8]) -> u16 {
    let tag = memchr::memchr(b'{', name).and_then(|open| {
        let rest = &name[open + 1..];
        Some(&rest[..memchr::memchr(b'}', rest)?])
    });
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(name);
    crc16::State::<crc16::XMODEM>::calculate(hashed) % SLOTS
}

impl Slots {
    pub fn of(primaries: &mut [Node]) -> Result<Self> {
        if primaries[0].mode() != "cluster" {
            return Ok(Self(Vec::new()));
        }
        let mut owners = vec![None; SLOTS.into()];
        for (at, node) in primaries.iter_mut().enumerate() {
            for slot in
                ClusterNode::of(node)?.slots.into_iter().flatten().filter(|&slot| slot < SLOTS)
            {
                owners[usize::from(slot)] = Some(at);
            }
        }
        Ok(Self(owners))
    }

    pub fn primary_of(&self, name: &[u8]) -> Option<usize> {
        if self.0.is_empty() { Some(0) } else { self.0[usize::from(slot_of(name))] }
    }
}
