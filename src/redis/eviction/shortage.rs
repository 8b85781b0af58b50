//! How much to evict ahead of a command that the server is about to refuse for lack of memory.
//!
//! The rule: a command may evict the data's excess over the level, and the size of the requests
//! that are waiting or still arriving. So replies and replication cannot drain the cache. If that
//! much would not be enough, nothing is evicted and the command is refused.

use super::gauge::ClientMemory;

/// However close to `maxmemory` the level is, buffers have the room above this share.
const FLOOR_SHARE: f64 = 0.891;
/// Eviction goes 1/200 of `maxmemory` further than it must, so that the next commands fit too.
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
    /// What it will allocate before a client that it wakes meets the memory check.
    pub growth: u64,
}

impl Shortage {
    pub fn is_over(&self) -> bool {
        self.missing_bytes() > 0
    }

    pub fn missing_bytes(&self) -> u64 {
        (self.counted + self.growth).saturating_sub(self.maxmemory)
    }

    /// Whether the budget would evict the missing bytes anyway, to get down to its level.
    pub fn is_within_excess(&self) -> bool {
        self.missing_bytes() <= self.data.saturating_sub(self.level)
    }

    fn allowed_bytes(&self) -> u64 {
        // After a large argument the server allocates a spare query buffer of the same size.
        let arriving = self.clients.uploading.max(2 * self.request);
        let floor = self.level.min((self.maxmemory as f64 * FLOOR_SHARE) as u64);
        (self.data + self.clients.queued + arriving + self.growth).saturating_sub(floor)
    }

    /// 0 if the command fits, or would not fit after all that it may evict.
    pub fn bytes_to_evict(&self) -> u64 {
        let (missing, allowed) = (self.missing_bytes(), self.allowed_bytes().min(self.data));
        if (1..=allowed).contains(&missing) {
            allowed.min(missing + self.maxmemory / MARGIN_SHARE)
        } else {
            0
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A server at its level, with this much more in use.
    fn full(more: u64) -> Shortage {
        let (clients, counted) = (ClientMemory::default(), 890 + more);
        Shortage { counted, maxmemory: 1000, data: 890, level: 890, clients, request: 0, growth: 0 }
    }

    #[test]
    fn requests_make_room_and_replies_do_not() {
        assert_eq!(Shortage { request: 100, ..full(200) }.bytes_to_evict(), 95);
        let clients = ClientMemory { uploading: 300, ..ClientMemory::default() };
        assert_eq!(Shortage { clients, ..full(300) }.bytes_to_evict(), 195);
        assert_eq!(Shortage { request: 10, ..full(300) }.bytes_to_evict(), 0);
    }

    #[test]
    fn a_request_that_can_never_fit_evicts_nothing() {
        assert_eq!(Shortage { request: 600, ..full(1200) }.bytes_to_evict(), 0);
    }

    #[test]
    fn room_is_made_for_what_a_command_will_allocate() {
        assert_eq!(Shortage { request: 50, ..full(100) }.bytes_to_evict(), 0);
        assert_eq!(Shortage { request: 50, growth: 100, ..full(100) }.bytes_to_evict(), 95);
    }
}
