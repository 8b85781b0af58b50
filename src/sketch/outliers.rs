/// The largest entries met so far, for a store that has no index on size.
#[derive(Debug, Clone)]
pub struct Outliers<K> {
    capacity: usize,
    /// Largest first.
    entries: Vec<(u64, K)>,
}

impl<K: PartialEq> Outliers<K> {
    /// Keeps up to `capacity` entries.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, entries: Vec::new() }
    }

    /// Whether an entry of this size would be kept. Ask before building its key.
    pub fn admits(&self, bytes: u64) -> bool {
        self.entries.len() < self.capacity || self.entries.last().is_some_and(|e| bytes > e.0)
    }

    /// Offers an entry, or updates its size.
    pub fn note(&mut self, key: K, bytes: u64) {
        self.forget(&key);
        let place = self.entries.partition_point(|entry| entry.0 >= bytes);
        self.entries.insert(place, (bytes, key));
        self.entries.truncate(self.capacity);
    }

    /// Drops an entry that has gone.
    pub fn forget(&mut self, key: &K) {
        self.entries.retain(|entry| entry.1 != *key);
    }

    /// Largest first, each with its size.
    pub fn iter(&self) -> impl Iterator<Item = (&K, u64)> {
        self.entries.iter().map(|(bytes, key)| (key, *bytes))
    }

    /// Largest first.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.entries.iter().map(|entry| &entry.1)
    }
}
