//! Hits wait in one of several queues, so that threads do not meet on a lock.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crate::policy::{Action, History};

const STRIPES: usize = 16;
const QUEUE_LEN: usize = 128;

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queued {
    Yes,
    /// Half the queue is still to spare.
    DrainSoon,
    NoRoom,
}

impl Hits {
    pub fn push(&self, hash: u64, action: Action) -> Queued {
        let stripe = thread_number() % STRIPES;
        let mut queue = self.stripes[stripe].0.lock().unwrap_or_else(PoisonError::into_inner);
        if queue.is_empty() {
            self.filled.fetch_or(1 << stripe, Relaxed);
        }
        if queue.len() == QUEUE_LEN {
            return Queued::NoRoom;
        }
        queue.push((hash, action));
        if queue.len().is_multiple_of(QUEUE_LEN / 2) { Queued::DrainSoon } else { Queued::Yes }
    }

    pub fn drain_into(&self, history: &mut History, now_ms: f64) {
        if self.filled.load(Relaxed) == 0 {
            return;
        }
        let (filled, mut taken) = (self.filled.swap(0, Relaxed), [(0, Action::Read); QUEUE_LEN]);
        for stripe in (0..STRIPES).filter(|stripe| filled >> stripe & 1 == 1) {
            let mut queue = self.stripes[stripe].0.lock().unwrap_or_else(PoisonError::into_inner);
            let taken = &mut taken[..queue.len()];
            taken.copy_from_slice(&queue);
            queue.clear();
            // Its thread goes on while they are recorded.
            drop(queue);
            history.record_actions(taken, now_ms);
        }
    }
}
