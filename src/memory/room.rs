//! What to do ahead of a command that the server is about to refuse for lack of memory.
//!
//! The server's own eviction makes room just before each command, and lets the command through if
//! it runs out of time. Under `noeviction` the module must do both, or applications would see
//! errors that they never saw before.
//!
//! The rule: a command may evict the data's excess and its own size, and no more, so buffers
//! cannot drain the cache. If that would be enough but takes too long, the limit is raised until
//! eviction has caught up. Otherwise the command is refused.

use super::gauge::ClientMemory;

/// However close to `maxmemory` the level is, buffers and requests have the room above this share.
const FLOOR_SHARE: f64 = 0.891;
/// Eviction goes this share of the limit further than it must, so that the next commands fit too.
const MARGIN_SHARE: u64 = 200;

#[derive(Debug, Clone, Copy)]
pub struct Shortage {
    /// The memory that the server compares with its limit.
    pub counted: u64,
    pub maxmemory: u64,
    pub data: u64,
    pub level: u64,
    pub clients: ClientMemory,
    /// The bytes of the waiting command.
    pub request: u64,
}

impl Shortage {
    pub fn is_over(&self) -> bool {
        self.counted > self.maxmemory
    }

    fn floor(&self) -> u64 {
        self.level.min((self.maxmemory as f64 * FLOOR_SHARE) as u64)
    }

    fn evictable(&self) -> u64 {
        (self.data + self.clients.queued + self.request).saturating_sub(self.floor())
    }

    /// Beside the waiting command: other requests that are still arriving, and the buffer of equal
    /// size that the server sets aside for the command after a large one.
    fn uploading(&self) -> u64 {
        self.clients.uploading.saturating_sub(self.request).max(self.request)
    }

    /// Whether the server would be within its limit once all that may be evicted has gone, and
    /// the uploads have run. Requests larger than the level never fit.
    fn is_curable(&self) -> bool {
        self.clients.queued + self.uploading() < self.floor()
            && self.counted <= self.maxmemory + self.evictable() + self.uploading()
    }

    /// What to evict now.
    pub fn bytes_to_evict(&self) -> u64 {
        let wanted = (self.counted + self.maxmemory / MARGIN_SHARE).saturating_sub(self.maxmemory);
        if self.is_curable() { wanted.min(self.evictable()) } else { 0 }
    }
}

/// Decides when the limit is raised.
#[derive(Debug, Default)]
pub struct Lender {
    /// Set when a shortage begins. Data beyond it shows that eviction is not catching up.
    most_data: Option<u64>,
}

impl Lender {
    /// The limit that lets the command through, if it should have one.
    pub fn raised_limit(&mut self, shortage: &Shortage) -> Option<u64> {
        if !self.is_warranted(shortage) {
            return None;
        }
        let (headroom, queued) = (shortage.maxmemory - shortage.floor(), shortage.clients.queued);
        let expected = shortage.data + queued + shortage.request + shortage.uploading();
        let most_data = *self.most_data.get_or_insert(expected + headroom);
        (shortage.data <= most_data).then_some(shortage.counted + headroom)
    }

    /// Whether a raised limit is still of use.
    pub fn is_warranted(&mut self, shortage: &Shortage) -> bool {
        self.most_data = self.most_data.filter(|_| shortage.is_over());
        shortage.is_over() && shortage.is_curable()
    }

    pub fn is_lending(&self) -> bool {
        self.most_data.is_some()
    }
}
