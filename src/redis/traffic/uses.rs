//! Turns commands into accesses. They wait in a short queue, so that the history can fetch
//! their records together: one at a time, each waits for its own TLB miss.

pub use super::commands::{MEANINGS, Meanings, keys_of, meaning_of};
pub use super::verbs::Verb;

use super::clients::Callers;
use crate::policy::{Action, History, KeyHasher};
use crate::redis::api::{Global, Request, StrRef};
use crate::redis::server::Clock;
use crate::scope::Key;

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

pub fn flush_into(history: &mut History, clock: &Clock) {
    TRACKER.with(|tracker| {
        if !tracker.queue.is_empty() {
            history.record_actions(&tracker.queue, clock.now_ms());
            tracker.queue.clear();
        }
    });
}

/// `record` is given the queue whenever that is full.
#[inline(always)]
pub fn on_request(request: &Request<'_>, verb: Verb, record: impl Fn(&[(u64, Action)])) {
    TRACKER.with(
        #[inline(always)]
        |tracker| {
            if tracker.hasher.is_none() && verb.uses_keys() {
                return;
            }
            let Some(space) = tracker.callers.database_if_use(request, verb) else { return };
            let action = match verb {
                Verb::Get => Action::Read,
                Verb::First(action) => action,
                Verb::Extend => Action::Update,
                _ => return tracker.push_every_key(request, verb, space, &record),
            };
            if let Some(name) = request.word(1) {
                tracker.push(Key { space, name: name.bytes() }, action, &record);
            }
        },
    );
}

impl Tracker {
    #[inline(always)]
    fn push(&mut self, key: Key<'_>, action: Action, record: &impl Fn(&[(u64, Action)])) {
        let Some(hasher) = &self.hasher else { return };
        self.queue.push((hasher.hash_key(key), action));
        if self.queue.len() == QUEUE_LEN {
            record(&self.queue);
            self.queue.clear();
        }
    }

    #[inline(never)]
    fn push_every_key(
        &mut self,
        request: &Request<'_>,
        verb: Verb,
        space: u32,
        record: &impl Fn(&[(u64, Action)]),
    ) {
        let mut push =
            |name: StrRef<'_>, action| self.push(Key { space, name: name.bytes() }, action, record);
        match verb {
            Verb::Every(step, action) => {
                let names = (1..).step_by(step.into()).map_while(|at| request.word(at));
                names.for_each(|name| push(name, action));
            }
            Verb::Other => {
                let keys = keys_of(request);
                let Some((&first, others)) = keys.split_first() else { return };
                let meaning = meaning_of(request);
                push(first, meaning.first_key);
                others.iter().for_each(|&name| push(name, meaning.other_keys));
            }
            _ => request.words().skip(1).for_each(|name| push(name, Action::Read)),
        }
    }
}
