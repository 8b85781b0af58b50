//! Turns commands into accesses. They wait in a short queue, so that the history can fetch
//! their records together: one at a time, each waits for its own TLB miss.

mod callers;
mod verbs;

pub use verbs::Verb;

use super::api::{Global, Request};
use super::keyspace::wall_clock_ms;
use crate::policy::{Action, History, KeyHasher};
use crate::scope::Key;
use callers::Callers;

static TRACKER: Global<Tracker> = Global::empty();

const QUEUE_LEN: usize = 128;

#[derive(Default)]
struct Tracker {
    callers: Callers,
    /// `None` without a history, when only the advisor asks about callers.
    hasher: Option<KeyHasher>,
    queue: Vec<(u64, Action)>,
}

/// Starts tracking, or takes up a change to the history or its hasher.
pub fn start(history: Option<&History>) {
    let callers = TRACKER.replace(None).unwrap_or_default().callers;
    let hasher = history.map(|history| history.hasher().clone());
    TRACKER.replace(Some(Tracker { callers, hasher, queue: Vec::with_capacity(QUEUE_LEN) }));
}

pub fn stop() {
    TRACKER.replace(None);
}

/// `None` where the server does not say whose command it is.
pub fn database_of(request: &Request<'_>) -> Option<u32> {
    let id = request.client_id()?;
    TRACKER.with(|tracker| tracker.callers.database(id))
}

pub fn on_disconnect(client_id: u64) {
    TRACKER.with(|tracker| tracker.callers.forget(client_id));
}

pub fn flush_into(history: &mut History) {
    TRACKER.with(|tracker| {
        if !tracker.queue.is_empty() {
            history.record_actions(&tracker.queue, wall_clock_ms());
            tracker.queue.clear();
        }
    });
}

/// `record` is given the queue whenever that is full.
#[inline]
pub fn on_request(request: &Request<'_>, verb: Verb, record: impl Fn(&[(u64, Action)])) {
    TRACKER.with(|Tracker { callers, hasher, queue }| {
        if hasher.is_none() && verb.uses_keys() {
            return;
        }
        let (Some(space), Some(hasher)) = (callers.database_if_use(request, verb), hasher) else {
            return;
        };
        let mut push = |name: &[u8], action| {
            queue.push((hasher.hash_key(Key { space, name }), action));
            if queue.len() == QUEUE_LEN {
                record(queue);
                queue.clear();
            }
        };
        match verb {
            Verb::Get => {
                request.word(1).into_iter().for_each(|key| push(key.bytes(), Action::Read))
            }
            Verb::First(action) => {
                request.word(1).into_iter().for_each(|key| push(key.bytes(), action))
            }
            Verb::Every(step, action) => {
                let keys = (1..).step_by(step.into()).map_while(|at| request.word(at));
                keys.for_each(|key| push(key.bytes(), action));
            }
            Verb::Other | Verb::Touch => {
                request.keys().iter().for_each(|key| push(key.bytes(), Action::Read));
            }
            _ => {}
        }
    });
}
