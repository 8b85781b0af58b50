//! The two symbols that the server looks for.

use std::ffi::c_int;

use redis_module::raw::{self, RedisModuleCtx, RedisModuleString};

use super::guard::guarded;
use super::handlers::{self, Handlers, handlers};
use super::{Ctx, ERR, OK, StrRef, assumed, awaits_unit_end, warn};

/// Unless every module sets this option, Valkey refuses CLUSTER MIGRATESLOTS.
const HANDLES_SLOT_MIGRATION: u32 = 1 << 5;

/// As MODULE LIST shows it: two decimal digits each for minor and patch.
const VERSION: c_int = {
    const fn part(text: &str) -> c_int {
        match c_int::from_str_radix(text, 10) {
            Ok(part) => part,
            Err(_) => 0,
        }
    }
    part(env!("CARGO_PKG_VERSION_MAJOR")) * 10_000
        + part(env!("CARGO_PKG_VERSION_MINOR")) * 100
        + part(env!("CARGO_PKG_VERSION_PATCH"))
};

/// Defines the two symbols, for a static table of handlers.
macro_rules! export_module {
    ($handlers:ident) => {
        #[allow(unsafe_code)]
        const _: () = {
            use std::ffi::{c_int, c_void};

            use $crate::redis::api::entry;

            #[unsafe(no_mangle)]
            unsafe extern "C" fn RedisModule_OnLoad(
                ctx: *mut c_void,
                argv: *mut c_void,
                argc: c_int,
            ) -> c_int {
                // SAFETY: the server is the caller.
                unsafe { entry::on_load(&$handlers, ctx.cast(), argv.cast(), argc) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn RedisModule_OnUnload(ctx: *mut c_void) -> c_int {
                // SAFETY: the server is the caller.
                unsafe { entry::on_unload(ctx.cast()) }
            }
        };
    };
}
pub(crate) use export_module;

/// # Safety
/// The other arguments must be those that the server gave to `RedisModule_OnLoad`.
pub unsafe fn on_load(
    table: &'static Handlers,
    ctx: *mut RedisModuleCtx,
    argv: *mut *mut RedisModuleString,
    argc: c_int,
) -> c_int {
    // SAFETY: the context is the server's. This comes before any allocation, and before any
    // static is touched: a second load of a loaded module shares them, and fails here.
    if unsafe {
        raw::Export_RedisModule_Init(
            ctx,
            c"approx".as_ptr(),
            VERSION,
            raw::REDISMODULE_APIVER_1 as c_int,
        )
    } != OK
    {
        return ERR;
    }
    handlers::install(table);
    let loaded = guarded(|| {
        if !assumed().release.is_supported() {
            return Err("this module needs Redis 7.0 or later, or Valkey".into());
        }
        if assumed().used_memory.is_none() {
            assumed().log_fallback("memory is read through INFO");
        }
        // SAFETY: the server keeps the context and the arguments alive through the call.
        let (ctx, args) = unsafe { (Ctx::new(ctx), StrRef::slice(argv, argc)) };
        ctx.set_options(OnClose::Silent);
        (table.load)(ctx, args)
    });
    if let Some(Err(cause)) = &loaded {
        guarded(|| warn(&format!("not loaded: {cause}")));
    }
    if loaded == Some(Ok(())) {
        return OK;
    }
    // SAFETY: the server keeps the context alive through the call.
    release(unsafe { Ctx::new(ctx) });
    ERR
}

/// # Safety
/// The context must be the one that the server gave to `RedisModule_OnUnload`.
pub unsafe fn on_unload(ctx: *mut RedisModuleCtx) -> c_int {
    // SAFETY: the server keeps the context alive through the call.
    let ctx = unsafe { Ctx::new(ctx) };
    let may_unload = || match awaits_unit_end() {
        true => Err("the server has yet to run a job of the module's; try again".into()),
        false => (handlers().may_unload)(ctx),
    };
    if let Some(Err(cause)) = guarded(may_unload) {
        guarded(|| warn(&format!("not unloaded: {cause}")));
        return ERR;
    }
    release(ctx);
    OK
}

fn release(ctx: Ctx<'_>) {
    guarded(|| {
        (handlers().unload)(ctx);
        super::config::release();
    });
}

/// What the server does when a key that was open for writing is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnClose {
    Silent,
    SignalsChange,
}

impl Ctx<'_> {
    pub(super) fn set_options(self, on_close: OnClose) {
        let mut options = raw::REDISMODULE_OPTIONS_HANDLE_REPL_ASYNC_LOAD;
        if on_close == OnClose::Silent {
            options |= raw::REDISMODULE_OPTION_NO_IMPLICIT_SIGNAL_MODIFIED;
        }
        if assumed().release.migrates_slots_atomically() {
            options |= HANDLES_SLOT_MIGRATION;
        }
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_SetModuleOptions(self.0, options as c_int)) };
    }
}
