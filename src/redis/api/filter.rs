//! The command filter, which is the only hook that sees reads.

use std::marker::PhantomData;
use std::ptr::null_mut;

use redis_module::raw::{self, RedisModuleCommandFilterCtx, RedisModuleCtx};
use smallvec::SmallVec;

use super::{Ctx, StrRef};
use crate::redis::guard::guarded;
use crate::redis::tracking;

/// The filter is called from `register` until `unregister`.
pub struct Filter {
    filter: *mut raw::RedisModuleCommandFilter,
    /// Made when first needed, because it holds a client of 20 KB.
    spare_context: *mut RedisModuleCtx,
}

impl Filter {
    pub fn register(ctx: Ctx<'_>) -> Self {
        let skip_own_calls = raw::REDISMODULE_CMDFILTER_NOSELF as i32;
        // SAFETY: the context is valid.
        let filter = unsafe {
            api!(RedisModule_RegisterCommandFilter(ctx.0, Some(callback), skip_own_calls))
        };
        Self { filter, spare_context: null_mut() }
    }

    pub fn unregister(self, ctx: Ctx<'_>) {
        // SAFETY: both are ours, and this is never called from the filter's own callback.
        unsafe {
            api!(RedisModule_UnregisterCommandFilter(ctx.0, self.filter));
            if !self.spare_context.is_null() {
                api!(RedisModule_FreeThreadSafeContext(self.spare_context));
            }
        }
    }

    /// Asks the server which arguments are keys. It can give their flags too, but for most
    /// commands those come back empty.
    pub fn for_each_key(&mut self, request: &Request<'_>, mut visit: impl FnMut(&[u8])) {
        let mut words: SmallVec<[StrRef<'_>; 16]> =
            (0..).map_while(|at| request.word(at)).collect();
        if self.spare_context.is_null() {
            // SAFETY: a null client is allowed, and makes a context that is bound to none.
            self.spare_context = unsafe { api!(RedisModule_GetThreadSafeContext(null_mut())) };
        }
        let mut count = 0;
        // SAFETY: the words are valid, and the server checks the command's name and arity.
        let places = unsafe {
            api!(RedisModule_GetCommandKeys(
                self.spare_context,
                words.as_mut_ptr().cast(),
                words.len() as i32,
                &mut count
            ))
        };
        if places.is_null() {
            return;
        }
        // SAFETY: the array holds `count` entries.
        let keys = unsafe { std::slice::from_raw_parts(places, count as usize) };
        keys.iter()
            .filter_map(|&place| words.get(place as usize))
            .for_each(|key| visit(key.bytes()));
        // SAFETY: the array is ours to free.
        unsafe { api!(RedisModule_Free(places.cast())) };
    }
}

/// A command that is about to run, or to be queued. It has not been checked in any way.
pub struct Request<'a>(*mut RedisModuleCommandFilterCtx, PhantomData<&'a ()>);

impl<'a> Request<'a> {
    #[inline]
    pub fn word(&self, at: usize) -> Option<StrRef<'a>> {
        // SAFETY: the server returns null past the end, or a string that outlives the callback.
        unsafe {
            let word = api!(RedisModule_CommandFilterArgGet(self.0, at as i32));
            (!word.is_null()).then(|| StrRef::new(word))
        }
    }
}

unsafe extern "C" fn callback(request: *mut RedisModuleCommandFilterCtx) {
    guarded(|| tracking::on_command(&Request(request, PhantomData)));
}
