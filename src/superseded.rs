//! Released API that has a better replacement. It keeps working, and is hidden from the docs.
//! `Slice::busy` is of the same kind, but a field cannot stand apart from its struct.

#![allow(deprecated)]

use crate::evict::{Budgets, Evictor, Host};
use crate::policy::{Action, History};
use crate::scope::Key;

#[doc(hidden)]
#[deprecated(note = "use `Action`")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Read,
    Store,
}

#[doc(hidden)]
#[deprecated(note = "use a hash and an `Action`, with `History::record_actions`")]
#[derive(Debug, Clone, Copy)]
pub struct Access {
    pub hash: u64,
    pub kind: Use,
}

#[doc(hidden)]
impl From<Use> for Action {
    fn from(kind: Use) -> Self {
        match kind {
            Use::Read => Self::Read,
            Use::Store => Self::Store,
        }
    }
}

#[doc(hidden)]
impl History {
    #[deprecated(note = "use `record_actions`")]
    pub fn record(&mut self, accesses: &[Access], now_ms: f64) {
        let actions = accesses.iter().map(|access| (access.hash, access.kind.into()));
        self.record_actions(&actions.collect::<smallvec::SmallVec<[_; 64]>>(), now_ms);
    }
}

#[doc(hidden)]
impl Evictor {
    #[deprecated(note = "use `record_action`")]
    #[inline]
    pub fn record(&mut self, name: &[u8], kind: Use, now_ms: f64) {
        self.record_action(name, kind.into(), now_ms);
    }
}

#[doc(hidden)]
impl Budgets {
    #[deprecated(note = "use `note_removed_with`")]
    pub fn note_removed(&mut self, key: Key<'_>) {
        self.note_removed_with(key, None);
    }

    #[deprecated(note = "use `note_written_within`")]
    pub fn note_written(
        &mut self,
        key: Key<'_>,
        created: bool,
        host: &mut impl Host,
        history: Option<&History>,
    ) {
        self.note_written_within(key, created, u64::MAX, host, history);
    }

    #[deprecated(note = "use `rate_limit`")]
    pub fn is_rate_limited(&self) -> bool {
        self.rate_limit() > 0
    }
}
