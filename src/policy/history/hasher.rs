use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hasher};

use crate::scope::Key;

/// Hashes key names for one [`super::History`].
#[derive(Debug, Clone)]
pub struct KeyHasher {
    pub(super) seed: u64,
    /// `None` while keys of one name share a record. Otherwise, for each space that has been
    /// swapped, the space whose records it took over.
    pub(super) spaces: Option<BTreeMap<u32, u32>>,
}

impl KeyHasher {
    /// Hashers of one seed agree.
    pub const fn new(seed: u64) -> Self {
        Self { seed, spaces: None }
    }

    /// Of a key in space 0.
    #[inline(always)]
    pub fn hash(&self, name: &[u8]) -> u64 {
        let mut hasher = foldhash::quality::FixedState::with_seed(self.seed).build_hasher();
        hasher.write(name);
        hasher.finish()
    }

    /// As `hash`, unless the history keeps its spaces apart.
    #[inline(always)]
    pub fn hash_key(&self, key: Key<'_>) -> u64 {
        let space = self.spaces.as_ref().map_or(0, |swapped| origin(swapped, key.space));
        self.hash(key.name) ^ u64::from(space).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    pub(super) fn swap_spaces(&mut self, first: u32, second: u32) {
        if let Some(swapped) = &mut self.spaces {
            swapped.extend([(first, origin(swapped, second)), (second, origin(swapped, first))]);
            swapped.retain(|space, origin| space != origin);
        }
    }
}

#[inline]
fn origin(swapped: &BTreeMap<u32, u32>, space: u32) -> u32 {
    swapped.get(&space).copied().unwrap_or(space)
}
