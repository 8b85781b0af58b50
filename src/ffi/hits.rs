//! Hits wait in one of several queues, so that threads do not meet on a lock.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crate::policy::{Action, History};

const STRIPES: usize = 16;
const QUEUE_LEN: usize = 64;

/// Not 0, and different for every thread.
pub(super) fn thread_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    thread_local!(static NUMBER: usize = NEXT.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe(Mutex<Vec<(u64, Action)>>);

#[derive(Default)]
pub(super) struct Hits {
    stripes: [Stripe; STRIPES],
    /// A bit for each stripe that holds anything.
    filled: AtomicU32,
    pub dropped: AtomicU64,
}

impl Hits {
    /// Returns whether it is time to drain. It starts to say so with half the queue to spare.
    pub fn push(&self, hash: u64, action: Action) -> bool {
        let stripe = thread_number() % STRIPES;
        let mut queue = self.stripes[stripe].0.lock().unwrap_or_else(PoisonError::into_inner);
        if queue.is_empty() {
            self.filled.fetch_or(1 << stripe, Relaxed);
        }
        if queue.len() < QUEUE_LEN {
            queue.push((hash, action));
        } else {
            self.dropped.fetch_add(1, Relaxed);
        }
        queue.len() >= QUEUE_LEN / 2
    }

    pub fn drain_into(&self, history: &mut History, now_ms: f64) {
        let filled = self.filled.swap(0, Relaxed);
        for stripe in (0..STRIPES).filter(|stripe| filled >> stripe & 1 == 1) {
            let mut queue = self.stripes[stripe].0.lock().unwrap_or_else(PoisonError::into_inner);
            history.record_actions(&queue, now_ms);
            queue.clear();
        }
    }
}
