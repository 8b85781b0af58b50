use std::ffi::c_int;
use std::fmt::Display;
use std::ptr::null;

use redis_module::raw::RedisModuleInfoCtx;

use super::guard::guarded;
use super::handlers::handlers;
use super::{Ctx, OK, c_text};

/// The `approx` section of an INFO reply that is being built.
pub struct Info(*mut RedisModuleInfoCtx);

impl Info {
    pub fn register(ctx: Ctx<'_>) {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_RegisterInfoFunc(ctx.0, Some(callback))) };
    }

    /// The server puts `approx_` before the name.
    pub fn field(&mut self, name: &str, value: impl Display) {
        let (name, value) = (c_text(name), c_text(value.to_string()));
        // SAFETY: the context is valid, and the server copies the strings.
        unsafe { api!(RedisModule_InfoAddFieldCString(self.0, name.as_ptr(), value.as_ptr())) };
    }
}

unsafe extern "C" fn callback(ctx: *mut RedisModuleInfoCtx, for_crash_report: c_int) {
    // A crash report can come from any thread, without the lock.
    // SAFETY: the context is valid; a null name means the module's own.
    if for_crash_report == 0 && unsafe { api!(RedisModule_InfoAddSection(ctx, null())) } == OK {
        guarded(|| (handlers().info)(&mut Info(ctx)));
    }
}
