//! Which slots are this cluster node's.

use redis_module::raw;

/// False while the key's slot is still arriving, or waits to be trimmed. `None` before Redis 8.4,
/// and on Valkey.
#[inline]
pub fn slot_is_accessible(name: &[u8]) -> Option<bool> {
    // SAFETY: the first call reads the name within its length, and the second checks the slot.
    unsafe {
        let can_access = raw::RedisModule_ClusterCanAccessKeysInSlot?;
        let slot = raw::RedisModule_ClusterKeySlotC?(name.as_ptr().cast(), name.len());
        Some(can_access(slot as _) != 0)
    }
}
