//! Reads within MULTI. The filter sees them as they are queued, but they run at EXEC, or never.

use std::collections::VecDeque;

/// Past any of these, further reads count at once, and their misses go unseen.
const MAX_OPEN: usize = 256;
const MAX_READS: usize = 4096;
const MAX_NAME_BYTES: usize = 128 << 10;

/// `None` on Redis 7.0, which does not say whose command it is. There, while any transaction is
/// open, every read waits.
pub type ClientId = Option<u64>;

pub struct QueuedRead {
    client: ClientId,
    pub db: Option<u32>,
    pub name: Box<[u8]>,
}

#[derive(Default)]
pub struct Transactions {
    /// Each with whether it was already open at the last `take_stale`.
    open: Vec<(ClientId, bool)>,
    queued: Vec<QueuedRead>,
    queued_bytes: usize,
    /// The keys of reads that have been counted, and may yet miss within an EXEC.
    awaited: VecDeque<Box<[u8]>>,
}

impl Transactions {
    #[inline]
    pub fn are_open(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn begin(&mut self, client: ClientId) {
        if self.open.is_empty() {
            self.awaited.clear();
        }
        self.open.extend((self.open.len() < MAX_OPEN).then_some((client, false)));
    }

    /// Returns whether the read is to wait.
    pub fn queue(&mut self, client: ClientId, db: Option<u32>, name: &[u8]) -> bool {
        let waits = self.open.iter().any(|open| open.0 == client)
            && self.queued.len() + self.awaited.len() < MAX_READS
            && self.queued_bytes + name.len() <= MAX_NAME_BYTES;
        if waits {
            self.queued_bytes += name.len();
            self.queued.push(QueuedRead { client, db, name: name.into() });
        }
        waits
    }

    /// Ends a client's transaction, and gives its reads.
    pub fn end(&mut self, client: ClientId) -> Vec<QueuedRead> {
        self.open.iter().position(|open| open.0 == client).map(|at| self.open.remove(at));
        self.take_reads(|read| read.client == client)
    }

    /// Ends those that were open at the last call too, since their MULTI may have been refused.
    pub fn take_stale(&mut self) -> Vec<QueuedRead> {
        self.open.retain_mut(|(_, is_stale)| !std::mem::replace(is_stale, true));
        self.awaited.clear();
        let open = self.open.clone();
        self.take_reads(|read| open.iter().all(|open| open.0 != read.client))
    }

    /// For a miss right after a read was queued: that read has in fact run.
    pub fn take_read_of(&mut self, name: &[u8]) -> Option<QueuedRead> {
        let read = self.queued.remove(self.queued.iter().rposition(|read| *read.name == *name)?);
        self.queued_bytes -= read.name.len();
        Some(read)
    }

    fn take_reads(&mut self, is_taken: impl Fn(&QueuedRead) -> bool) -> Vec<QueuedRead> {
        let reads: Vec<_> = self.queued.extract_if(.., |read| is_taken(read)).collect();
        self.queued_bytes -= reads.iter().map(|read| read.name.len()).sum::<usize>();
        reads
    }

    pub fn await_miss(&mut self, read: QueuedRead) {
        self.awaited.push_back(read.name);
    }

    /// Whether a miss within EXEC is of a read, and not of a command such as EXISTS.
    pub fn take_awaited(&mut self, name: &[u8]) -> bool {
        let at = self.awaited.iter().position(|awaited| **awaited == *name);
        at.and_then(|at| self.awaited.remove(at)).is_some()
    }
}
