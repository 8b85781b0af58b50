//! Everything that the module assumes of a server, beyond the public API of Redis 7.0.
//!
//! The rule: a call is used only if the server has it. Anything private is either checked by its
//! behaviour at load, or read only on a closed list of releases. Each has a safe fallback.

use std::ffi::c_ulong;
use std::ops::RangeInclusive;
use std::sync::OnceLock;

use redis_module::raw;

use super::call::ServerInfo;

/// Major and minor. In these a scan cursor is two words, and the first is the number that SCAN takes.
const LISTED_REDIS: RangeInclusive<u32> = 0x07_00..=0x08_06;
const LISTED_VALKEY: RangeInclusive<u32> = 0x07_02..=0x09_01;
/// In these, keys that hold the same small integer share one object. An open key starts with four
/// pointers, and an object with its type bits and its reference count.
const SHARING_INTEGERS: RangeInclusive<u32> = 0x07_00..=0x08_00;
/// Modules of the server's own that never call a command while they hold a key open.
pub const BUNDLED_MODULES: [&[u8]; 3] = [b"approx", b"vectorset", b"lua"];

/// What the server keeps in each key's 24 bits of access data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyClock {
    /// The time of the last read or write.
    IdleTime,
    /// A Morris counter of uses.
    Frequency,
    /// Nothing about reads. Under the LRM policies it is the time of the last write.
    Unusable,
}

impl KeyClock {
    pub fn under(maxmemory_policy: &str) -> Self {
        match maxmemory_policy.rsplit('-').next() {
            Some("noeviction" | "lru" | "random" | "ttl") => Self::IdleTime,
            Some("lfu") => Self::Frequency,
            _ => Self::Unusable,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Release {
    pub is_valkey: bool,
    /// Major, minor and patch in a byte each. 0 for a server too old to say.
    pub version: u32,
}

impl Release {
    fn is_from(self, major_and_minor: u32) -> bool {
        self.version >> 8 >= major_and_minor
    }

    fn is_valkey_9(self) -> bool {
        self.is_valkey && self.is_from(0x09_00)
    }

    fn is_listed(self) -> bool {
        if self.is_valkey { LISTED_VALKEY } else { LISTED_REDIS }.contains(&(self.version >> 8))
    }

    pub fn is_supported(self) -> bool {
        self.is_from(0x07_00)
    }

    /// Such keys share their idle time too.
    #[inline]
    pub fn shares_integers(self) -> bool {
        SHARING_INTEGERS.contains(&(self.version >> 8))
    }

    /// A command that was blocked or paused runs again without passing the filter, and meets the
    /// memory check again.
    pub fn reruns_commands_unfiltered(self) -> bool {
        self.is_from(0x07_02)
    }

    /// In a cluster, each slot has a table of its own.
    pub fn has_slot_tables(self) -> bool {
        self.is_from(0x07_04)
    }

    /// INFO shows the second table of a rehash.
    pub fn reports_rehashing(self) -> bool {
        self.is_from(0x07_04)
    }

    /// Before, I/O threads run only while the main thread waits for them.
    pub fn has_concurrent_io_threads(self) -> bool {
        self.is_from(0x08_00)
    }

    /// Before, a TTL takes an entry of its own in the table of expiries.
    pub fn keeps_expiry_in_key(self) -> bool {
        self.is_from(0x08_01)
    }

    /// A client's memory may include replies that are held by reference, and allocate nothing.
    pub fn replies_by_reference(self) -> bool {
        self.is_from(0x08_04)
    }

    /// MEMORY USAGE gives a collection's whole size, whatever its SAMPLES.
    pub fn keeps_collection_sizes(self) -> bool {
        !self.is_valkey && self.is_from(0x08_04)
    }

    /// SignalModifiedKey looks its key up, so for an evicted key it counts and announces a miss.
    #[inline]
    pub fn counts_signals_as_lookups(self) -> bool {
        !self.is_valkey && self.is_from(0x08_05)
    }

    /// Otherwise the clock behind idle times follows the server's cached time.
    pub fn moves_idle_clock_in_cron(self) -> bool {
        !self.is_valkey_9()
    }

    pub fn allocates_databases_on_select(self) -> bool {
        self.is_valkey_9()
    }

    /// It has CLUSTER MIGRATESLOTS, with a module option and an event of its own.
    pub fn migrates_slots_atomically(self) -> bool {
        self.is_valkey_9()
    }
}

type UsedMemory = unsafe extern "C" fn() -> usize;

pub struct Assumptions {
    pub release: Release,
    /// The calls that Redis 7.0 lacks.
    pub opens_keys_without_effects: bool,
    pub filter_knows_clients: bool,
    pub has_acl_categories: bool,
    /// Without it, a sample of the keys takes a whole pass.
    pub can_seek_cursor: bool,
    /// `zmalloc_used_memory`. Without it, INFO gives the figure a thousand times more slowly.
    pub(super) used_memory: Option<UsedMemory>,
}

/// Those of the server that the module is in.
#[inline]
pub fn assumed() -> &'static Assumptions {
    static ASSUMED: OnceLock<Assumptions> = OnceLock::new();
    ASSUMED.get_or_init(Assumptions::find)
}

impl Assumptions {
    #[cold]
    fn find() -> Self {
        // SAFETY: the call takes no arguments.
        let version = unsafe { raw::RedisModule_GetServerVersion.map_or(0, |get| get() as u32) };
        let is_valkey =
            version > 0 && ServerInfo::section(c"server").text(c"valkey_version").is_some();
        let release = Release { is_valkey, version };
        // SAFETY: the pointers are only compared with null.
        unsafe {
            Self {
                release,
                opens_keys_without_effects: { raw::RedisModule_GetOpenKeyModesAll }.is_some(),
                filter_knows_clients: { raw::RedisModule_CommandFilterGetClientId }.is_some(),
                has_acl_categories: { raw::RedisModule_SetCommandACLCategories }.is_some(),
                can_seek_cursor: release.is_listed() && cursor_is_two_words(),
                used_memory: release.is_supported().then(find_used_memory).flatten(),
            }
        }
    }

    /// One line for the log, if anything private had to be left alone.
    pub fn fallbacks(&self) -> Option<String> {
        let fallbacks = [
            (!self.can_seek_cursor, "commands that sample keys read all of them"),
            (self.used_memory.is_none(), "memory is read through INFO"),
        ];
        let used: Vec<_> = fallbacks.iter().filter(|pair| pair.0).map(|pair| pair.1).collect();
        (!used.is_empty()).then(|| {
            let [_, major, minor, patch] = self.release.version.to_be_bytes();
            let effects = used.join(", and ");
            format!("this build of {major}.{minor}.{patch} is unknown to the module, so {effects}")
        })
    }
}

fn cursor_is_two_words() -> bool {
    // SAFETY: the server allocates the cursor, and it is freed once.
    let bytes = unsafe {
        let cursor = api!(RedisModule_ScanCursorCreate());
        let bytes = api!(RedisModule_MallocSize(cursor.cast()));
        api!(RedisModule_ScanCursorDestroy(cursor));
        bytes
    };
    size_of::<c_ulong>() == 8 && (16..=24).contains(&bytes)
}

/// The function counts only if it agrees with INFO. Other threads can allocate in between, so it
/// has a few tries.
fn find_used_memory() -> Option<UsedMemory> {
    // SAFETY: in every release that exports the symbol it is a function of this type. Null becomes
    // `None`.
    let used_memory = unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"zmalloc_used_memory".as_ptr());
        std::mem::transmute::<*mut libc::c_void, Option<UsedMemory>>(symbol)
    }?;
    let agrees = |_| {
        let reported = ServerInfo::section(c"memory").number(c"used_memory").unwrap_or(0);
        // SAFETY: it takes no arguments and only reads counters.
        reported.abs_diff(unsafe { used_memory() } as u64) <= reported / 10
    };
    (0..3).any(agrees).then_some(used_memory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_policy_has_no_usable_clock() {
        let policies = ["noeviction", "volatile-ttl", "allkeys-lfu", "allkeys-lrm", "allkeys-new"];
        use KeyClock::*;
        assert_eq!(
            policies.map(KeyClock::under),
            [IdleTime, IdleTime, Frequency, Unusable, Unusable]
        );
    }

    #[test]
    fn the_list_of_releases_is_closed() {
        let is_listed = |is_valkey, version| Release { is_valkey, version }.is_listed();
        assert!(is_listed(false, 0x08_06_ff) && is_listed(true, 0x09_01_02));
        assert!(!is_listed(false, 0x08_08_00) && !is_listed(true, 0x09_02_00));
        assert!(!is_listed(false, 0x09_00_00));
    }
}
