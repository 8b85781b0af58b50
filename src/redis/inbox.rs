//! What happened since the module last ran. Hooks only write here: deleting or opening a key
//! inside a notification is unsafe, and the module may be in use further up the stack.

use super::api::{Global, KeyEvent};
use super::keyspace::MAX_NAME_LEN;
use crate::scope::Key;

pub static INBOX: Global<Inbox> = Global::empty();

/// Past either limit, changes are dropped and the budgets are counted afresh.
const MAX_CHANGES: usize = 1 << 15;
const MAX_NAME_BYTES: usize = 4 << 20;
const KEPT_CHANGES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Created,
    Modified,
    Removed,
}

#[derive(Default)]
pub struct Inbox {
    pub listens_to_new_keys: bool,
    pub listens_to_changes: bool,
    /// While budgets work, `evicted` events are their own and already accounted for.
    pub ignores_evictions: bool,
    pub changes: Changes,
    /// Databases that were emptied or replaced; `None` for all.
    pub replaced: Vec<Option<u32>>,
    pub disconnected: Vec<usize>,
    /// The server's role or configuration may have changed.
    pub server_changed: bool,
}

#[derive(Default)]
pub struct Changes {
    names: Vec<u8>,
    /// With the database, and where the name lies.
    entries: Vec<(Change, u32, u32, u32)>,
    pub overflowed: bool,
    /// Something other than a new key was dropped.
    pub lost_shrinkage: bool,
}

impl Inbox {
    #[inline]
    pub fn note(&mut self, event: &KeyEvent<'_>) {
        let key = Key { space: event.db, name: event.key };
        let change = match event.name {
            b"new" if self.listens_to_new_keys => Change::Created,
            _ if !self.listens_to_changes => return,
            b"evicted" if self.ignores_evictions => return,
            b"del" | b"expired" | b"evicted" | b"rename_from" | b"move_from" => Change::Removed,
            // These can replace a key without a word about the old one.
            b"rename_to" | b"copy_to" | b"restore" => Change::Modified,
            // It will be measured as it then is.
            _ if self
                .changes
                .last()
                .is_some_and(|(last, same)| last != Change::Removed && same == key) =>
            {
                return;
            }
            _ => Change::Modified,
        };
        self.changes.push(change, key);
    }

    pub fn note_replaced(&mut self, db: Option<u32>) {
        if !self.replaced.contains(&db) {
            self.replaced.push(db);
        }
    }
}

impl Changes {
    #[inline]
    fn push(&mut self, change: Change, key: Key<'_>) {
        if self.entries.len() == MAX_CHANGES || self.names.len() > MAX_NAME_BYTES {
            self.overflowed = true;
            self.lost_shrinkage |= change != Change::Created;
        } else if key.name.len() <= MAX_NAME_LEN {
            let start = self.names.len() as u32;
            self.names.extend_from_slice(key.name);
            self.entries.push((change, key.space, start, self.names.len() as u32));
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Change, Key<'_>)> {
        self.entries.iter().map(|&(change, space, start, end)| {
            (change, Key { space, name: &self.names[start as usize..end as usize] })
        })
    }

    fn last(&self) -> Option<(Change, Key<'_>)> {
        self.iter().next_back()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.entries.shrink_to(KEPT_CHANGES);
        self.names.clear();
        self.names.shrink_to(KEPT_CHANGES * 32);
        (self.overflowed, self.lost_shrinkage) = (false, false);
    }
}
