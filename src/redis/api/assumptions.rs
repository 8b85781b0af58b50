//! Everything that the module assumes of a server, beyond the public API of Redis 7.0.
//!
//! The rule: a call is used only if the server has it. Anything private is either checked by its
//! behaviour, or read only on a closed list of past releases. Each has a safe fallback. The check
//! of a scan cursor's layout is in `cursor.rs`.

use std::ops::RangeInclusive;
use std::sync::OnceLock;

use redis_module::raw;

use super::call::ServerInfo;
use super::context::warn;

/// Major and minor. In these, keys that hold the same small integer share one object. An open key starts with four
/// pointers, and an object with its type bits and its reference count.
const SHARING_INTEGERS: RangeInclusive<u32> = 0x07_00..=0x08_00;
/// Modules of the server's own that never call a command while they hold a key open.
pub const BUNDLED_MODULES: [&[u8]; 3] = [b"approx", b"vectorset", b"lua"];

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
        !(self.is_valkey && self.is_from(0x09_01))
    }

    /// A key event leaves the running command's client in the event's database.
    pub fn events_move_the_client(self) -> bool {
        self.is_valkey && (0x09_00_00..0x09_01_02).contains(&self.version)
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
                used_memory: release.is_supported().then(find_used_memory).flatten(),
            }
        }
    }

    /// Says once what a private detail's absence costs.
    pub(super) fn log_fallback(&self, effect: &str) {
        let [_, major, minor, patch] = self.release.version.to_be_bytes();
        warn(&format!(
            "this build of {major}.{minor}.{patch} is unknown to the module, so {effect}"
        ));
    }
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
