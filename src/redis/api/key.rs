use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;

use redis_module::raw::{self, RedisModuleKey, RedisModuleString};

use super::entry::OnClose;
use super::{Ctx, OK, Str, StrRef, allocated_bytes_quickly, assumed};

const WRITE_UNTOUCHED: c_int =
    (raw::REDISMODULE_WRITE | raw::REDISMODULE_OPEN_KEY_NOTOUCH) as c_int;
const UNSEEN: c_int =
    (raw::REDISMODULE_OPEN_KEY_NOTOUCH | raw::REDISMODULE_OPEN_KEY_NOEFFECTS) as c_int;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    /// A hash, a set or a sorted set.
    Table,
    /// A list, a stream, or a newer type of the server's own, such as an array.
    Sequence,
    /// Of another module's type.
    Foreign,
}

/// A key that exists. Nothing else may delete it while it is open.
pub struct OpenKey<'a> {
    pub(super) key: *mut RedisModuleKey,
    pub(super) name: StrRef<'a>,
    pub(super) context: PhantomData<Ctx<'a>>,
}

impl<'a> OpenKey<'a> {
    #[inline(always)]
    fn open(ctx: Ctx<'a>, name: StrRef<'a>, mode: c_int) -> Option<Self> {
        // SAFETY: the context and the name are valid for 'a.
        let key = unsafe { api!(RedisModule_OpenKey(ctx.0, name.0, mode)) };
        let open = (!key.is_null()).then(|| Self { key, name, context: PhantomData })?;
        (open.type_code() != raw::REDISMODULE_KEYTYPE_EMPTY).then_some(open)
    }

    /// Opens a key without counting as a use, a hit or a miss.
    pub fn peek(ctx: Ctx<'a>, name: StrRef<'a>) -> Option<Self> {
        Self::open_unseen(ctx, name, raw::REDISMODULE_READ as c_int)
    }

    #[inline(always)]
    fn open_unseen(ctx: Ctx<'a>, name: StrRef<'a>, access: c_int) -> Option<Self> {
        // Redis 7.0 counts every read open. A write open is silent, given the module's option
        // that closing one signals no change.
        Self::open(
            ctx,
            name,
            if assumed().opens_keys_without_effects { access | UNSEEN } else { WRITE_UNTOUCHED },
        )
    }

    /// Has the server delete a key if it has expired. Returns the memory that this freed at once,
    /// or `None` if the key is still there.
    pub fn expire(ctx: Ctx<'a>, name: StrRef<'a>) -> Option<u64> {
        let (gone, freed) = freed_by(|| Self::open(ctx, name, WRITE_UNTOUCHED).is_none());
        gone.then_some(freed)
    }

    #[inline]
    pub fn name(&self) -> StrRef<'a> {
        self.name
    }

    pub(super) fn database(&self) -> u32 {
        // SAFETY: the key is open.
        unsafe { api!(RedisModule_GetDbIdFromModuleKey(self.key)) as u32 }
    }

    #[inline]
    fn type_code(&self) -> isize {
        // SAFETY: the key is open.
        unsafe { api!(RedisModule_KeyType(self.key)) as isize }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        match self.type_code() {
            raw::REDISMODULE_KEYTYPE_STRING => Kind::String,
            raw::REDISMODULE_KEYTYPE_HASH
            | raw::REDISMODULE_KEYTYPE_SET
            | raw::REDISMODULE_KEYTYPE_ZSET => Kind::Table,
            raw::REDISMODULE_KEYTYPE_MODULE => Kind::Foreign,
            _ => Kind::Sequence,
        }
    }

    /// As TYPE gives it. `None` for another module's type, or a newer one of the server's.
    pub fn type_name(&self) -> Option<&'static str> {
        match self.type_code() {
            raw::REDISMODULE_KEYTYPE_STRING => Some("string"),
            raw::REDISMODULE_KEYTYPE_LIST => Some("list"),
            raw::REDISMODULE_KEYTYPE_HASH => Some("hash"),
            raw::REDISMODULE_KEYTYPE_SET => Some("set"),
            raw::REDISMODULE_KEYTYPE_ZSET => Some("zset"),
            raw::REDISMODULE_KEYTYPE_STREAM => Some("stream"),
            _ => None,
        }
    }

    /// Bytes of a string, elements of a collection.
    #[inline]
    pub fn len(&self) -> u64 {
        // SAFETY: the key is open.
        unsafe { api!(RedisModule_ValueLength(self.key)) as u64 }
    }

    #[inline]
    pub fn expires_at_ms(&self) -> Option<u64> {
        // SAFETY: the key is open.
        unsafe { api!(RedisModule_GetAbsExpire(self.key)) }.try_into().ok()
    }

    /// `None` under an LFU policy.
    #[inline]
    pub fn idle_ms(&self) -> Option<u64> {
        let mut idle = -1;
        // SAFETY: the key is open, and the out pointer is a local.
        unsafe { api!(RedisModule_GetLRU(self.key, &mut idle)) };
        idle.try_into().ok()
    }

    /// `None` unless under an LFU policy.
    pub fn frequency(&self) -> Option<u8> {
        let mut frequency = -1;
        // SAFETY: the key is open, and the out pointer is a local.
        unsafe { api!(RedisModule_GetLFU(self.key, &mut frequency)) };
        frequency.try_into().ok()
    }

    /// Whether the value is one of the small integers that keys share, clock and all.
    ///
    /// The API has no way to ask, and OBJECT REFCOUNT counts as a hit, so this reads the
    /// reference count itself, on the closed list of releases that share values.
    #[inline(always)]
    pub fn value_is_shared(&self) -> bool {
        #[repr(C)]
        struct KeyHead {
            ctx: *const c_void,
            db: *const c_void,
            name: *mut RedisModuleString,
            value: *const [c_int; 2],
        }
        if !assumed().release.shares_integers() {
            return false;
        }
        // SAFETY: in those releases an open key starts with these four pointers, and a value with
        // its type bits and its count. The name, whose address we know, confirms the layout
        // before `value` is followed.
        unsafe {
            let head = &*self.key.cast::<KeyHead>();
            head.name == self.name.0 && !head.value.is_null() && (*head.value)[1] == c_int::MAX
        }
    }
}

/// A key that is open to be looked at and then perhaps deleted, which saves finding it twice.
/// Drop it before any call that can run a command or fire an event.
pub struct HeldKey<'a> {
    /// First, so that it is closed before its name is freed.
    open: OpenKey<'a>,
    name: Str,
}

impl<'a> HeldKey<'a> {
    /// As `OpenKey::peek`.
    #[inline]
    pub fn peek(ctx: Ctx<'a>, name: &[u8]) -> Option<Self> {
        Self::hold(name, |name| OpenKey::open_unseen(ctx, name, raw::REDISMODULE_WRITE as c_int))
    }

    /// A key that has expired is deleted as such, and not found.
    #[inline]
    pub fn live(ctx: Ctx<'a>, name: &[u8]) -> Option<Self> {
        Self::hold(name, |name| OpenKey::open(ctx, name, WRITE_UNTOUCHED))
    }

    #[inline(always)]
    fn hold(name: &[u8], open: impl FnOnce(StrRef<'a>) -> Option<OpenKey<'a>>) -> Option<Self> {
        let name = Str::new(name);
        // SAFETY: the string is on the heap and outlives the key, which `key` lends for no longer.
        let open = open(unsafe { StrRef::new(name.0) })?;
        Some(Self { open, name })
    }

    #[inline]
    pub fn key(&self) -> &OpenKey<'_> {
        &self.open
    }

    /// Returns its name, and the memory that this freed at once. A large value is freed in the
    /// background. The caller must replicate and announce the deletion.
    #[inline(always)]
    pub fn unlink(self) -> (Str, u64) {
        let Self { open, name } = self;
        // SAFETY: the key is open for writing.
        let ((), freed) = freed_by(|| unsafe { _ = api!(RedisModule_UnlinkKey(open.key)) });
        drop(open);
        (name, freed)
    }
}

impl Ctx<'_> {
    /// Queues a command for replicas and the AOF. False if the server has no such command.
    pub fn replicate(self, command: &CStr, args: &[StrRef<'_>]) -> bool {
        // SAFETY: the context is valid, and the format takes an array of strings with its length.
        unsafe {
            api!(RedisModule_Replicate(
                self.0,
                command.as_ptr(),
                c"v".as_ptr(),
                args.as_ptr(),
                args.len()
            )) == OK
        }
    }

    /// Aborts WATCH and invalidates client caches.
    #[inline]
    pub fn signal_modified(self, name: StrRef<'_>) {
        if assumed().release.counts_signals_as_lookups() {
            return self.signal_by_closing(name);
        }
        // SAFETY: the context and the name are valid.
        unsafe { api!(RedisModule_SignalModifiedKey(self.0, name.0)) };
    }

    /// Closing a key that was open for writing signals it, even if it does not exist.
    #[inline(never)]
    fn signal_by_closing(self, name: StrRef<'_>) {
        self.set_options(OnClose::SignalsChange);
        drop(OpenKey::open_unseen(self, name, raw::REDISMODULE_WRITE as c_int));
        self.set_options(OnClose::Silent);
    }

    /// No key may be open, since listeners can delete keys.
    #[inline]
    pub fn notify_evicted(self, name: StrRef<'_>) {
        let (kind, event) = (raw::REDISMODULE_NOTIFY_EVICTED, c"evicted".as_ptr());
        // SAFETY: the context and the name are valid.
        unsafe { api!(RedisModule_NotifyKeyspaceEvent(self.0, kind, event, name.0)) };
    }
}

/// Where asking for `used_memory` is slow, it finds nothing freed.
#[inline]
fn freed_by<T>(action: impl FnOnce() -> T) -> (T, u64) {
    let before = allocated_bytes_quickly().unwrap_or(0);
    let outcome = action();
    (outcome, before.saturating_sub(allocated_bytes_quickly().unwrap_or(0)))
}

impl Drop for OpenKey<'_> {
    fn drop(&mut self) {
        // SAFETY: we opened it. Those that a scan lends are never dropped.
        unsafe { api!(RedisModule_CloseKey(self.key)) }
    }
}
