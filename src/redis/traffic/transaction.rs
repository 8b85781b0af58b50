//! What a client has queued since MULTI. The filter sees it then, but it runs at EXEC, or never.

/// Past either limit, further reads count at once, and their misses go unseen.
pub const MAX_READS: usize = 4096;
const MAX_NAME_BYTES: usize = 128 << 10;

/// How the module learns that a read has missed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    /// By a `keymiss` event.
    Announced,
    /// Only by looking for the key, since the command opens it for writing.
    Silent,
}

pub struct QueuedRead {
    pub db: Option<u32>,
    pub name: Box<[u8]>,
    pub miss: Miss,
}

#[derive(Default)]
pub struct Transaction {
    /// What its writes may add to keys on which other clients are blocked.
    pub growth_bytes: u64,
    /// Kept only for the advisor.
    pub reads: Vec<QueuedRead>,
    name_bytes: usize,
}

impl Transaction {
    /// False if it holds too many already.
    pub fn queue_read(&mut self, db: Option<u32>, name: &[u8], miss: Miss) -> bool {
        if self.reads.len() == MAX_READS || self.name_bytes + name.len() > MAX_NAME_BYTES {
            return false;
        }
        self.name_bytes += name.len();
        self.reads.push(QueuedRead { db, name: name.into(), miss });
        true
    }

    /// Takes back the latest read of a key.
    pub fn take_read(&mut self, name: &[u8]) -> Option<QueuedRead> {
        let at = self.reads.iter().rposition(|read| *read.name == *name)?;
        self.name_bytes -= name.len();
        Some(self.reads.remove(at))
    }
}
