//! The writes and removals that the budgets have yet to take in. A key event only leaves its name
//! here, since opening or deleting a key inside one is unsafe.

use super::verbs::Verb;
use crate::policy::Action;
use crate::redis::api::KeyEvent;
use crate::scope::Key;

/// A key with a longer name is in no scope: matching and copying it could stall the server.
pub const MAX_NAME_LEN: usize = 65_536;
/// Past either limit, changes are dropped and the budgets are counted afresh.
const MAX_CHANGES: usize = 1 << 15;
const MAX_NAME_BYTES: usize = 4 << 20;
const KEPT_CHANGES: usize = 1024;
/// What a write takes beyond its request: a share for the allocator's rounding, and an entry.
const ROUNDING_SHARE: u64 = 8;
const BYTES_PER_WRITE: u64 = 48;
/// Some allocators round to a page at most. To guess high would cost other keys; an audit finds the rest.
const MAX_ROUNDING_BYTES: u64 = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// Created by SET or its like, so the history has certainly recorded it.
    Stored,
    Created,
    Modified,
    Removed,
}

impl Change {
    #[inline]
    pub fn is_creation(self) -> bool {
        matches!(self, Self::Stored | Self::Created)
    }
}

/// Which changes the budgets want to hear of.
#[derive(Debug, Clone, Copy, Default)]
pub struct Interest {
    pub large_bytes: u64,
    /// Otherwise a change to an existing key matters only if it is large.
    pub every_change: bool,
}

#[derive(Default)]
pub struct ChangeLog {
    /// `None` while no budget is at work.
    pub interest: Option<Interest>,
    /// While budgets work, `evicted` and `expired` events are their own, and accounted for.
    pub deleting: bool,
    pub pending: Changes,
    last_write: Write,
    /// A moving average, and the largest that no event has followed: it may be in a transaction.
    usual_write_bytes: u64,
    largest_unseen_write: u64,
    used_at_last_event: u64,
}

/// The sizes of the latest command that may store something.
#[derive(Clone, Copy, Default)]
struct Write {
    bytes_per_key: u64,
    most_bytes: u64,
    /// It adds its bytes even to a key that exists.
    accumulates: bool,
    /// SET or its like.
    is_plain_store: bool,
}

#[derive(Default)]
pub struct Changes {
    names: Vec<u8>,
    entries: Vec<Entry>,
    /// About what the writes added, whether or not they were kept.
    pub written_bytes: u64,
    pub writes: u64,
    pub overflowed: bool,
    /// Something other than a new key was dropped.
    pub lost_shrinkage: bool,
}

#[derive(Clone, Copy)]
struct Entry {
    change: Change,
    space: u32,
    name: (u32, u32),
    bytes: u32,
}

impl Interest {
    /// The events of strings are subscribed to only once a write needs them: each costs as much as a
    /// fifth of a SET.
    #[inline]
    pub fn needs_string_events(self, verb: Verb, request_bytes: u64) -> bool {
        verb == Verb::Extend || verb.replaces_strings() && request_bytes > self.large_bytes
    }
}

impl ChangeLog {
    #[inline]
    pub fn note_request(&mut self, verb: Verb, words: usize, bytes: u64) {
        if verb == Verb::Exec {
            let most_bytes = std::mem::take(&mut self.largest_unseen_write);
            self.last_write =
                Write { bytes_per_key: self.usual_write_bytes, most_bytes, ..Write::default() };
            return;
        }
        if !verb.may_store() {
            return;
        }
        let (keys, accumulates) = match verb {
            Verb::Every(..) => ((words as u64 / 2).max(1), false),
            _ => (1, matches!(verb, Verb::First(Action::Update) | Verb::Extend | Verb::Push)),
        };
        let bytes_per_key = if keys > 1 { bytes / keys } else { bytes };
        self.last_write = Write {
            bytes_per_key,
            most_bytes: bytes,
            accumulates,
            is_plain_store: verb.replaces_strings(),
        };
        self.largest_unseen_write = self.largest_unseen_write.max(bytes);
        self.usual_write_bytes = (self.usual_write_bytes * 15 + bytes_per_key) / 16;
    }

    /// `used_memory` is asked only for a write.
    #[inline]
    pub fn note(&mut self, event: &KeyEvent<'_>, used_memory: impl FnOnce() -> u64) {
        let Some(interest) = self.interest else { return };
        let key = Key { space: event.db, name: event.key };
        let (change, whole_key) = match event.name {
            b"keymiss" => return,
            b"evicted" | b"expired" if self.deleting => return,
            b"del" | b"expired" | b"evicted" | b"rename_from" | b"move_from" => {
                return self.pending.push(Change::Removed, key, 0);
            }
            b"new" if self.last_write.is_plain_store => (Change::Stored, false),
            b"new" => (Change::Created, false),
            // These can replace a key without a word about the old one.
            b"rename_to" | b"copy_to" | b"restore" => (Change::Modified, true),
            _ => (Change::Modified, false),
        };
        let Write { bytes_per_key, most_bytes, accumulates, .. } = self.last_write;
        if self.largest_unseen_write == most_bytes {
            self.largest_unseen_write = 0;
        }
        // A small command, such as SETRANGE or SUNIONSTORE, can make a large value.
        let used = used_memory();
        let leap = used.saturating_sub(std::mem::replace(&mut self.used_at_last_event, used));
        let bytes = match most_bytes.max(leap) {
            _ if whole_key => u64::MAX,
            bytes if bytes > interest.large_bytes => bytes,
            _ => bytes_per_key,
        };
        if change.is_creation() || accumulates && !self.pending.has_just_created(key) {
            let rounding = (bytes_per_key / ROUNDING_SHARE).min(MAX_ROUNDING_BYTES);
            self.pending.written_bytes += bytes_per_key + rounding + BYTES_PER_WRITE;
        }
        // A key is measured as it is when the budgets next run, so one entry serves a run of events.
        if change == Change::Modified && !whole_key && self.pending.grow_last(key, leap, bytes) {
            return;
        }
        self.pending.writes += 1;
        if change.is_creation() || interest.every_change || bytes > interest.large_bytes {
            self.pending.push(change, key, bytes);
        }
    }
}

impl Changes {
    #[inline]
    fn push(&mut self, change: Change, key: Key<'_>, bytes: u64) {
        if self.entries.len() == MAX_CHANGES || self.names.len() > MAX_NAME_BYTES {
            self.overflowed = true;
            self.lost_shrinkage |= !change.is_creation();
        } else if key.name.len() <= MAX_NAME_LEN {
            let start = self.names.len() as u32;
            self.names.extend_from_slice(key.name);
            let (name, bytes) =
                ((start, self.names.len() as u32), bytes.try_into().unwrap_or(u32::MAX));
            self.entries.push(Entry { change, space: key.space, name, bytes });
        }
    }

    fn key(&self, entry: &Entry) -> Key<'_> {
        Key { space: entry.space, name: &self.names[entry.name.0 as usize..entry.name.1 as usize] }
    }

    #[inline]
    fn last_change_to(&self, key: Key<'_>) -> Option<Change> {
        self.entries.last().filter(|last| self.key(last) == key).map(|last| last.change)
    }

    fn has_just_created(&self, key: Key<'_>) -> bool {
        self.last_change_to(key).is_some_and(Change::is_creation)
    }

    /// Returns whether the last entry is a write to this key, and now stands for another too.
    #[inline]
    fn grow_last(&mut self, key: Key<'_>, leap: u64, bytes: u64) -> bool {
        let written = self.last_change_to(key).is_some_and(|change| change != Change::Removed);
        if let Some(last) = self.entries.last_mut().filter(|_| written) {
            last.bytes = (u64::from(last.bytes) + leap).max(bytes).try_into().unwrap_or(u32::MAX);
        }
        written
    }

    /// Each with about the bytes that it added; `u64::MAX` where nothing bounds that.
    pub fn iter(&self) -> impl Iterator<Item = (Change, Key<'_>, u64)> {
        let widened = |bytes: u32| if bytes == u32::MAX { u64::MAX } else { bytes.into() };
        self.entries.iter().map(move |entry| (entry.change, self.key(entry), widened(entry.bytes)))
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && !self.overflowed
    }

    /// As if the queue had been full for all of them.
    #[cfg(test)]
    pub fn lose_all(&mut self) {
        self.entries.clear();
        self.overflowed = true;
        self.lost_shrinkage = true;
    }

    #[inline]
    pub fn clear(&mut self) {
        let Self { mut names, mut entries, .. } = std::mem::take(self);
        entries.clear();
        entries.shrink_to(KEPT_CHANGES);
        names.clear();
        names.shrink_to(KEPT_CHANGES * 32);
        self.names = names;
        self.entries = entries;
    }
}
