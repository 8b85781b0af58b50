//! LRU and both forms of 2Q (Johnson and Shasha, 1994), exactly, with their keys in order.
//! They cost about 60 bytes a key, and are what the sampled policies are measured against.

use foldhash::quality::FixedState;
use hashlink::LinkedHashMap;

use crate::error::{Error, require};

/// A policy that keeps every key in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExactPolicy {
    /// The least recently used key goes.
    Lru,
    /// New keys pass through the FIFO A1in (25% of the space), where hits do not promote. A key
    /// that returns while A1out (50%) still names it enters the LRU queue Am.
    TwoQueue,
    /// A second reference moves a key from the FIFO A1 (25%) to Am.
    SimplifiedTwoQueue,
}

/// Sizes by key, oldest first.
struct Queue {
    sizes: LinkedHashMap<u64, u64, FixedState>,
    bytes: u64,
}

impl Queue {
    fn new(seed: u64) -> Self {
        Self { sizes: LinkedHashMap::with_hasher(FixedState::with_seed(seed)), bytes: 0 }
    }

    fn push(&mut self, key: u64, bytes: u64) {
        self.sizes.insert(key, bytes);
        self.bytes += bytes;
    }

    fn remove(&mut self, key: u64) -> Option<u64> {
        self.sizes.remove(&key).inspect(|bytes| self.bytes -= bytes)
    }

    fn oldest(&self) -> Option<u64> {
        self.sizes.front().map(|(&key, _)| key)
    }
}

/// The index of a cache: it knows keys and sizes, and holds no values.
pub struct ExactCache {
    policy: ExactPolicy,
    capacity: u64,
    probation: Queue,
    main: Queue,
    ghosts: Queue,
}

impl ExactCache {
    /// The largest capacity, in bytes.
    pub const MAX_CAPACITY: u64 = 1 << 62;

    /// An empty cache of `capacity` bytes.
    pub fn new(policy: ExactPolicy, capacity: u64, seed: u64) -> Result<Self, Error> {
        require((1..=Self::MAX_CAPACITY).contains(&capacity), "capacity", "from 1 to 2^62")?;
        let [probation, main, ghosts] = [seed; 3].map(Queue::new);
        Ok(Self { policy, capacity, probation, main, ghosts })
    }

    /// The total size of its entries.
    pub fn used_bytes(&self) -> u64 {
        self.probation.bytes + self.main.bytes
    }

    /// Records a reference, and says whether the key is resident.
    pub fn touch(&mut self, key: u64) -> bool {
        if self.policy == ExactPolicy::SimplifiedTwoQueue
            && let Some(bytes) = self.probation.remove(key)
        {
            self.main.push(key, bytes);
        }
        self.main.sizes.to_back(&key).is_some() || self.probation.sizes.contains_key(&key)
    }

    /// Admits a key, or resizes a resident one, and reports each key that makes room for it.
    pub fn insert(
        &mut self,
        key: u64,
        bytes: u64,
        mut evicted: impl FnMut(u64),
    ) -> Result<(), Error> {
        require((1..=self.capacity).contains(&bytes), "an entry's size", "from 1 to the capacity")?;
        self.probation.remove(key);
        let proven = self.main.remove(key).or(self.ghosts.remove(key)).is_some();
        while self.used_bytes() + bytes > self.capacity
            && let Some(victim) = self.evict()
        {
            evicted(victim);
        }
        if proven || self.policy == ExactPolicy::Lru {
            self.main.push(key, bytes);
        } else {
            self.probation.push(key, bytes);
        }
        Ok(())
    }

    /// False if the key was not there.
    pub fn remove(&mut self, key: u64) -> bool {
        self.probation.remove(key).or_else(|| self.main.remove(key)).is_some()
    }

    /// The key that would go next.
    pub fn next_victim(&self) -> Option<u64> {
        let overfull = self.probation.bytes > self.capacity / 4;
        self.main.oldest().filter(|_| !overfull).or(self.probation.oldest())
    }

    fn evict(&mut self) -> Option<u64> {
        let victim = self.next_victim()?;
        self.main.remove(victim);
        if let Some(bytes) = self.probation.remove(victim)
            && self.policy == ExactPolicy::TwoQueue
        {
            self.ghosts.push(victim, bytes);
            while self.ghosts.bytes > self.capacity / 2 {
                self.ghosts.remove(self.ghosts.oldest()?);
            }
        }
        Some(victim)
    }
}
