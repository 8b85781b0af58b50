//! The command filter, which is the only hook that sees reads, and the only one ahead of a command.

use std::marker::PhantomData;

use redis_module::raw::{self, RedisModuleCommandFilterCtx};

use super::guard::guarded;
use super::handlers::handlers;
use super::request::FILTER_CONTEXT;
use super::{Ctx, Request};

/// The filter is called from `register` until `unregister`.
pub struct Filter(*mut raw::RedisModuleCommandFilter);

impl Filter {
    pub fn register(ctx: Ctx<'_>) -> Self {
        let skip_own_calls = raw::REDISMODULE_CMDFILTER_NOSELF as i32;
        // SAFETY: the context is valid.
        Self(unsafe {
            FILTER_CONTEXT.replace(Some(api!(RedisModule_GetDetachedThreadSafeContext(ctx.0))));
            api!(RedisModule_RegisterCommandFilter(ctx.0, Some(callback), skip_own_calls))
        })
    }

    /// Not from within the filter's own callback.
    pub fn unregister(self, ctx: Ctx<'_>) {
        // SAFETY: the filter and its context are ours, and no callback is using them.
        unsafe {
            api!(RedisModule_UnregisterCommandFilter(ctx.0, self.0));
            if let Some(context) = FILTER_CONTEXT.replace(None) {
                api!(RedisModule_FreeThreadSafeContext(context));
            }
        }
    }
}

unsafe extern "C" fn callback(request: *mut RedisModuleCommandFilterCtx) {
    guarded(|| (handlers().request)(&Request(request, PhantomData)));
}
