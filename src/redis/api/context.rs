use std::marker::PhantomData;
use std::ptr::null_mut;

use redis_module::raw::{self, RedisModuleCtx};

use super::{OK, c_text};

/// The context of one callback.
#[derive(Clone, Copy)]
pub struct Ctx<'a>(pub(super) *mut RedisModuleCtx, PhantomData<&'a ()>);

#[derive(Clone, Copy)]
pub struct Flags(u32);

impl Flags {
    pub fn is_replica(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_SLAVE != 0
    }

    pub fn is_loading(self) -> bool {
        self.0 & (raw::REDISMODULE_CTX_FLAGS_LOADING | raw::REDISMODULE_CTX_FLAGS_ASYNC_LOADING)
            != 0
    }

    pub fn is_cluster(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_CLUSTER != 0
    }

    pub fn has_aof(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_AOF != 0
    }

    pub fn has_child(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_ACTIVE_CHILD != 0
    }

    /// A script or a transaction is running.
    pub fn is_mid_unit(self) -> bool {
        self.0 & (raw::REDISMODULE_CTX_FLAGS_LUA | raw::REDISMODULE_CTX_FLAGS_MULTI) != 0
    }

    pub fn may_block(self) -> bool {
        use raw::{
            REDISMODULE_CTX_FLAGS_DENY_BLOCKING, REDISMODULE_CTX_FLAGS_LUA,
            REDISMODULE_CTX_FLAGS_MULTI,
        };
        self.0
            & (REDISMODULE_CTX_FLAGS_LUA
                | REDISMODULE_CTX_FLAGS_MULTI
                | REDISMODULE_CTX_FLAGS_DENY_BLOCKING)
            == 0
    }
}

impl Ctx<'_> {
    /// # Safety
    /// `ctx` must stay valid for the lifetime chosen.
    pub(super) unsafe fn new(ctx: *mut RedisModuleCtx) -> Self {
        Self(ctx, PhantomData)
    }

    /// About a microsecond on Redis 8.
    pub fn flags(self) -> Flags {
        // SAFETY: the context is valid.
        Flags(unsafe { api!(RedisModule_GetContextFlags(self.0)) } as u32)
    }

    pub fn selected_db(self) -> u32 {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_GetSelectedDb(self.0)) as u32 }
    }

    /// False if there is no such database. In a command it moves the client itself.
    #[must_use]
    pub fn select(self, db: u32) -> bool {
        // SAFETY: the context is valid, and the server checks the number.
        unsafe { api!(RedisModule_SelectDb(self.0, db as i32)) == OK }
    }

    pub fn db_size(self) -> u64 {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_DbSize(self.0)) }
    }

    pub fn random_seed(self) -> u64 {
        let mut bytes = [0; 8];
        // SAFETY: it fills exactly the length given.
        unsafe { api!(RedisModule_GetRandomBytes(bytes.as_mut_ptr(), bytes.len())) };
        u64::from_le_bytes(bytes)
    }
}

/// During CLIENT PAUSE, a failover or a shutdown. Replicating anything then aborts the server.
pub fn writes_are_paused() -> bool {
    // SAFETY: it takes no arguments.
    unsafe { api!(RedisModule_AvoidReplicaTraffic()) != 0 }
}

/// Unix time as the server reads it, which is what its idle times and expiries are on.
#[inline]
pub fn wall_clock_ms() -> f64 {
    // SAFETY: neither takes arguments.
    unsafe {
        match raw::RedisModule_Microseconds {
            Some(microseconds) => microseconds() as f64 / 1000.0,
            None => api!(RedisModule_Milliseconds()) as f64,
        }
    }
}

/// The Unix time that the server goes by within a command or a callback. `None` on Redis 7.0.
#[inline]
pub fn cached_time_us() -> Option<i64> {
    // SAFETY: it takes no arguments.
    unsafe { raw::RedisModule_CachedMicroseconds.map(|cached| cached()) }
}

pub fn warn(message: &str) {
    log(c"warning", message);
}

pub fn notice(message: &str) {
    log(c"notice", message);
}

fn log(level: &std::ffi::CStr, message: &str) {
    let message = c_text(message);
    // SAFETY: a null context is allowed, and the format takes one C string.
    unsafe {
        api!(RedisModule_Log(null_mut(), level.as_ptr(), c"approx: %s".as_ptr(), message.as_ptr()))
    }
}
