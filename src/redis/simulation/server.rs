//! A server in memory, with the habits that make a real one hard to measure.

use std::collections::BTreeMap;

use crate::evict::{Batch, Host, Scanned};
use crate::policy::Facts;
use crate::redis::eviction::{ClientMemory, ServerMemory};
use crate::scope::Key;

pub const TENANTS: usize = 3;
pub const BASE_BYTES: u64 = 100_000;
/// A larger value is freed in the background.
const LAZY_BYTES: u64 = 20_000;
const CLIENT_TOTAL_LAG_US: u64 = 1_000_000;

/// The tenant's letter, a colon, and the key's place in the scan.
pub type Name = [u8; 10];

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub tenant: usize,
    pub protected: bool,
    pub bytes: u64,
    pub expires_at_ms: Option<f64>,
}

impl Entry {
    /// It takes more memory than its size says.
    pub fn memory(&self) -> u64 {
        self.bytes + self.bytes / 12
    }

    pub fn name(&self, place: u64) -> Name {
        let mut name = [b':'; 10];
        name[0] = b'a' + self.tenant as u8;
        name[2..].copy_from_slice(&place.to_le_bytes());
        name
    }
}

/// A live key that was evicted, and how things stood just before.
pub struct Eviction {
    pub entry: Entry,
    pub tenant_bytes: u64,
    pub data: u64,
}

#[derive(Default)]
pub struct Server {
    pub now_us: u64,
    pub keys: BTreeMap<u64, Entry>,
    pub tenant_bytes: [u64; TENANTS],
    key_memory: u64,
    cursor: u64,
    pub passes: u64,
    /// A tenant's keys lie together, as under a hash tag.
    pub scans_by_slot: bool,
    /// While it is not 0, a scan meets some keys twice.
    pub rehashing_bytes: u64,
    pub replication_bytes: u64,
    pub client_bytes: u64,
    /// Counted in the clients' figures, and not allocated.
    pub borrowed_bytes: u64,
    /// The clients' total as INFO shows it, and when that was taken.
    lagging_total: (u64, u64),
    pub listing_us: Option<u64>,
    pub threaded: bool,
    /// Bytes, and when they will have been freed.
    freeing: Vec<(u64, u64)>,
    pub freeing_us: u64,
    pub refuses_sizes: bool,
    freed: u64,
    pub evictions: Vec<Eviction>,
    pub repeated: Vec<Entry>,
    pub maxmemory: u64,
    /// By client: the bytes that it has queued since MULTI, if it is in a transaction.
    pub transactions: BTreeMap<u64, u64>,
    pub has_blocked_client: bool,
    pub is_paused: bool,
}

fn place_of(key: Key<'_>) -> u64 {
    u64::from_le_bytes(key.name[2..].try_into().unwrap())
}

impl Server {
    pub fn data(&self) -> u64 {
        BASE_BYTES + self.key_memory
    }

    pub fn insert(&mut self, place: u64, entry: Entry) {
        self.remove(place);
        self.tenant_bytes[entry.tenant] += entry.bytes;
        self.key_memory += entry.memory();
        self.keys.insert(place, entry);
    }

    pub fn remove(&mut self, place: u64) -> Option<Entry> {
        let entry = self.keys.remove(&place)?;
        self.tenant_bytes[entry.tenant] -= entry.bytes;
        self.key_memory -= entry.memory();
        if entry.bytes > LAZY_BYTES {
            self.freeing.push((entry.memory(), self.now_us + self.freeing_us));
        }
        Some(entry)
    }

    pub fn pass_time(&mut self, us: u64) {
        self.now_us += us;
        self.freeing.retain(|&(_, until_us)| until_us > self.now_us);
        if self.now_us >= self.lagging_total.1 + CLIENT_TOTAL_LAG_US {
            self.lagging_total = (self.client_bytes, self.now_us);
        }
    }

    /// Runs a scan from the start, and leaves the budgets' own as it was.
    pub fn with_own_cursor<T>(&mut self, scan: impl FnOnce(&mut Self) -> T) -> T {
        let cursor = std::mem::take(&mut self.cursor);
        let passes = self.passes;
        let outcome = scan(self);
        self.cursor = cursor;
        self.passes = passes;
        outcome
    }

    fn facts(entry: &Entry) -> Facts {
        let Entry { bytes: size_hint, expires_at_ms, protected, .. } = *entry;
        Facts { size_hint, expires_at_ms, protected, ..Facts::default() }
    }
}

impl Host for Server {
    fn now_ms(&self) -> f64 {
        self.now_us as f64 / 1000.0
    }

    fn elapsed_us(&self) -> u64 {
        self.now_us
    }

    fn population(&mut self) -> u64 {
        self.keys.len() as u64
    }

    fn scan(&mut self, wanted: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
        let met: Vec<_> =
            self.keys.range(self.cursor..).take(12).map(|(&at, &entry)| (at, entry)).collect();
        for (place, entry) in &met {
            let name = entry.name(*place);
            if wanted(Key::new(&name)) {
                batch.push(Key::new(&name), Self::facts(entry));
            }
        }
        // A table that shrinks brings a bucket up again, once.
        let repeats =
            self.rehashing_bytes > 0 && met.first().is_some_and(|(place, _)| place % 16 == 0);
        self.repeated.extend(met.get(11).filter(|_| repeats).map(|(_, entry)| *entry));
        self.cursor = met.get(11).map_or(0, |(place, _)| place + u64::from(!repeats));
        self.passes += u64::from(self.cursor == 0);
        self.pass_time(1 + 4 * met.len() as u64);
        Scanned { visited: met.len() as u64, wrapped: self.cursor == 0 }
    }

    fn rewind(&mut self) {
        self.cursor = 0;
    }

    fn scan_is_uniform(&self) -> bool {
        !self.scans_by_slot
    }

    fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
        self.keys.get(&place_of(key)).map(Self::facts)
    }

    fn measure(&mut self, _: Key<'_>, facts: &Facts) -> u64 {
        if self.refuses_sizes { facts.size_hint / 4 } else { facts.size_hint }
    }

    fn delete(&mut self, key: Key<'_>, _: u64) -> Option<u64> {
        assert!(!self.is_paused, "a key went during a pause");
        let entry = *self.keys.get(&place_of(key))?;
        if entry.expires_at_ms.is_none_or(|ms| ms >= self.now_ms()) {
            let (tenant_bytes, data) = (self.tenant_bytes[entry.tenant], self.data());
            self.evictions.push(Eviction { entry, tenant_bytes, data });
        }
        self.remove(place_of(key));
        self.freed += entry.memory();
        self.pass_time(10);
        Some(entry.bytes)
    }

    fn freed_bytes(&self) -> Option<u64> {
        Some(self.freed)
    }
}

impl Server {
    pub fn used(&self) -> u64 {
        let freeing: u64 = self.freeing.iter().map(|(bytes, _)| bytes).sum();
        self.data() + freeing + self.rehashing_bytes + self.replication_bytes + self.client_bytes
    }

    pub fn is_freeing(&self) -> bool {
        !self.freeing.is_empty()
    }

    pub fn memory(&self) -> ServerMemory {
        ServerMemory {
            overhead: self.rehashing_bytes + self.replication_bytes,
            lagging_client_total: self.lagging_total.0,
            too_many_clients: self.listing_us.is_none(),
            freeing: !self.freeing.is_empty(),
            threaded: self.threaded,
        }
    }

    pub fn list_clients(&mut self) -> Option<ClientMemory> {
        self.now_us += self.listing_us?;
        let (least, most) = (self.client_bytes, self.client_bytes + self.borrowed_bytes);
        Some(ClientMemory { least, most, ..ClientMemory::default() })
    }
}
