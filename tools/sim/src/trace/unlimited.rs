//! The cache without a limit that a trace implies. It turns records into steps, which are the same
//! for every policy and size.
//!
//! The rule: a key that the trace has written exists until the trace deletes it or its TTL ends, and
//! then not until it is written again. Any other key is fetched whenever it is missed.

use std::collections::{BTreeSet, HashMap};

use foldhash::fast::FixedState;

use super::record::{Expiry, Operation};
use super::step::Step;

#[derive(Clone, Copy, Default)]
struct KeyState {
    exists: bool,
    was_written: bool,
}

#[derive(Default)]
pub(super) struct Unlimited {
    keys: Vec<KeyState>,
    expiries: HashMap<u32, u64, FixedState>,
    by_expiry: BTreeSet<(u64, u32)>,
    /// Since the trace's first time.
    pub now_ms: u64,
    pub misses: u64,
    pub has_ttls: bool,
    pub has_expired_a_key: bool,
}

impl Unlimited {
    pub fn exists(&self, key: u32) -> bool {
        self.keys.get(key as usize).is_some_and(|state| state.exists)
    }

    /// Moves the clock towards `to_ms`. Call it until it gives `None`.
    pub fn advance(&mut self, to_ms: u64) -> Option<Step> {
        if let Some(&(_, key)) = self.by_expiry.first().filter(|(at_ms, _)| *at_ms <= to_ms) {
            self.has_expired_a_key = true;
            return self.take(key, Operation::Delete, Expiry::Kept);
        }
        let waited_ms = to_ms.checked_sub(self.now_ms).filter(|&ms| ms > 0)?;
        self.now_ms = to_ms;
        // Six days of silence are as good as more.
        Some(Step::Wait(waited_ms.min(Step::MAX_NUMBER.into()) as u32))
    }

    /// `None` if the operation has no effect.
    pub fn take(&mut self, key: u32, operation: Operation, expiry: Expiry) -> Option<Step> {
        if self.keys.len() <= key as usize {
            self.keys.resize(key as usize + 1, KeyState::default());
        }
        let KeyState { exists, was_written } = self.keys[key as usize];
        // A key that the trace has not written may be from before it began.
        let may_exist = exists || !was_written;
        let step = match operation {
            Operation::Read if may_exist => Step::Read(key),
            Operation::Miss if exists && was_written => Step::Read(key),
            Operation::Read | Operation::Miss => Step::Miss(key),
            Operation::Add if exists && was_written => return None,
            Operation::Replace if !may_exist => return None,
            Operation::Store | Operation::Add | Operation::Replace => Step::Store(key),
            Operation::Update => Step::Update(key),
            Operation::Renew => exists.then_some(Step::Renew(key))?,
            Operation::Delete => exists.then_some(Step::Delete(key))?,
        };
        self.misses += u64::from(step == Step::Miss(key) || step.is_read() && !exists);
        let exists_now = step.creates() || exists && step != Step::Delete(key);
        let is_write = matches!(step, Step::Store(_) | Step::Update(_));
        self.keys[key as usize] =
            KeyState { exists: exists_now, was_written: was_written || is_write };
        match expiry {
            _ if !exists_now => self.set_expiry(key, None),
            Expiry::Kept => {}
            Expiry::IfNew(_) if exists => {}
            Expiry::Never => self.set_expiry(key, None),
            Expiry::After(ms) | Expiry::IfNew(ms) => {
                self.set_expiry(key, Some(self.now_ms.saturating_add(ms)));
            }
        }
        Some(step)
    }

    fn set_expiry(&mut self, key: u32, at_ms: Option<u64>) {
        if let Some(old_ms) = self.expiries.remove(&key) {
            self.by_expiry.remove(&(old_ms, key));
        }
        if let Some(at_ms) = at_ms {
            self.expiries.insert(key, at_ms);
            self.by_expiry.insert((at_ms, key));
            self.has_ttls = true;
        }
    }
}
