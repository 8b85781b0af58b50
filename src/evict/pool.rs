use crate::error::{Error, require};
use crate::policy::Rank;

/// The worst-ranked candidates offered so far, each once.
#[derive(Debug, Clone)]
pub struct Pool<T> {
    capacity: usize,
    /// The next victim is last. Only these small entries move; the items stay in their slots.
    order: Vec<Entry>,
    slots: Vec<Option<T>>,
    free_slots: Vec<u16>,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    value: f64,
    id: u64,
    slot: u16,
    tier: u8,
}

impl Entry {
    fn rank(&self) -> Rank {
        Rank { tier: self.tier, value: self.value }
    }
}

/// It holds one candidate, and allocates nothing until then.
impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self::clamped(1)
    }
}

impl<T> Pool<T> {
    /// The largest capacity.
    pub const MAX_CAPACITY: usize = 4096;

    /// Fails unless `capacity` is from 1 to [`Self::MAX_CAPACITY`].
    pub fn new(capacity: usize) -> Result<Self, Error> {
        require((1..=Self::MAX_CAPACITY).contains(&capacity), "pool size", "from 1 to 4096")?;
        Ok(Self::clamped(capacity))
    }

    pub(crate) fn clamped(capacity: usize) -> Self {
        let capacity = capacity.clamp(1, Self::MAX_CAPACITY);
        Self { capacity, order: Vec::new(), slots: Vec::new(), free_slots: Vec::new() }
    }

    /// The number of candidates.
    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// Whether it holds no candidate.
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    /// The most candidates that it keeps.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The rank of the next victim.
    #[inline]
    pub(crate) fn lowest_rank(&self) -> Option<Rank> {
        self.order.last().map(Entry::rank)
    }

    /// Whether a candidate of this rank would be kept.
    #[inline]
    pub fn admits(&self, rank: Rank) -> bool {
        self.order.len() < self.capacity || rank.order(&self.order[0].rank()).is_lt()
    }

    /// Offers the candidate that `id` names, in place of any earlier offer of it.
    /// Among equal ranks the first offered goes first.
    pub fn offer(&mut self, id: u64, rank: Rank, item: T) {
        if let Some(at) = self.order.iter().position(|entry| entry.id == id) {
            self.take(at);
        } else if !self.admits(rank) {
            return;
        } else if self.order.len() == self.capacity {
            self.take(0);
        }
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u16 - 1
        });
        self.slots[usize::from(slot)] = Some(item);
        let place = self.order.partition_point(|entry| entry.rank().order(&rank).is_gt());
        self.order.insert(place, Entry { value: rank.value, id, slot, tier: rank.tier });
    }

    fn take(&mut self, at: usize) -> Option<(Rank, T)> {
        let entry = self.order.remove(at);
        self.free_slots.push(entry.slot);
        Some((entry.rank(), self.slots[usize::from(entry.slot)].take()?))
    }

    /// Takes out the lowest-ranked candidate.
    pub fn pop(&mut self) -> Option<(Rank, T)> {
        self.take(self.order.len().checked_sub(1)?)
    }

    /// The next victim first.
    pub fn iter(&self) -> impl Iterator<Item = (Rank, &T)> {
        let entries = self.order.iter().rev();
        entries.filter_map(|e| Some((e.rank(), self.slots[usize::from(e.slot)].as_ref()?)))
    }

    /// Empties the pool and returns its memory.
    pub fn clear(&mut self) {
        *self = Self::clamped(self.capacity);
    }

    /// The bytes of heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        self.order.capacity() * size_of::<Entry>()
            + self.slots.capacity() * size_of::<Option<T>>()
            + self.free_slots.capacity() * size_of::<u16>()
    }
}
