//! The server's memory in use.

use super::{ServerInfo, assumed};

/// What the server compares with `maxmemory`, over `maxmemory`; 0 if there is no limit.
#[inline]
pub fn used_memory_ratio() -> f32 {
    // SAFETY: it takes no arguments.
    unsafe { api!(RedisModule_GetUsedMemoryRatio()) }
}

/// `used_memory`.
pub fn allocated_bytes() -> u64 {
    allocated_bytes_quickly()
        .or_else(|| ServerInfo::section(c"memory").number(c"used_memory"))
        .unwrap_or(0)
}

/// `None` where only INFO can tell, which takes microseconds.
#[inline]
pub fn allocated_bytes_quickly() -> Option<u64> {
    // SAFETY: it takes no arguments and only reads counters.
    assumed().used_memory.map(|used_memory| unsafe { used_memory() as u64 })
}

/// Whether values that were deleted still wait for the server's thread to free them.
pub fn is_freeing() -> bool {
    ServerInfo::section(c"memory").number(c"lazyfree_pending_objects") > Some(0)
}
