//! Uses of keys, on their way to the history. They wait in a short queue, so that it can fetch
//! their records together: one at a time, each waits for its own TLB miss.

use crate::policy::{Action, History, KeyHasher};
use crate::scope::Key;

const QUEUE_LEN: usize = 128;

/// It is there while the module keeps a history.
pub struct Uses {
    hasher: KeyHasher,
    queue: Vec<(u64, Action)>,
}

impl Uses {
    pub fn for_history(history: &History) -> Self {
        Self { hasher: history.hasher().clone(), queue: Vec::with_capacity(QUEUE_LEN) }
    }

    /// `record` is given the queue whenever that is full.
    #[inline(always)]
    pub fn push(&mut self, key: Key<'_>, action: Action, record: impl FnOnce(&[(u64, Action)])) {
        self.queue.push((self.hasher.hash_key(key), action));
        if self.queue.len() == QUEUE_LEN {
            self.flush(record);
        }
    }

    #[inline]
    pub fn flush(&mut self, record: impl FnOnce(&[(u64, Action)])) {
        if !self.queue.is_empty() {
            record(&self.queue);
            self.queue.clear();
        }
    }
}
