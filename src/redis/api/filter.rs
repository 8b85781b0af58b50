//! The command filter, which is the only hook that sees reads.

use std::marker::PhantomData;
use std::ptr::null_mut;

use redis_module::raw::{self, RedisModuleCommandFilterCtx, RedisModuleCtx};
use smallvec::SmallVec;

use super::{Ctx, StrRef};
use crate::policy::Use;
use crate::redis::guard::guarded;
use crate::redis::tracking;

/// The filter is called while this lives.
pub struct Filter {
    filter: *mut raw::RedisModuleCommandFilter,
    detached: *mut RedisModuleCtx,
}

impl Filter {
    pub fn register(ctx: Ctx<'_>) -> Self {
        let skip_own_calls = raw::REDISMODULE_CMDFILTER_NOSELF as i32;
        // SAFETY: the context is valid. A detached one outlives it, until we free it.
        unsafe {
            Self {
                filter: api!(RedisModule_RegisterCommandFilter(
                    ctx.0,
                    Some(callback),
                    skip_own_calls
                )),
                detached: api!(RedisModule_GetDetachedThreadSafeContext(ctx.0)),
            }
        }
    }

    /// Asks the server which arguments are keys, and what the command does with each.
    pub fn for_each_key(&self, request: &Request<'_>, mut visit: impl FnMut(&[u8], Use)) {
        let mut words: SmallVec<[StrRef<'_>; 16]> =
            (0..).map_while(|at| request.word(at)).collect();
        let (mut count, mut flags) = (0, null_mut());
        // SAFETY: the words are valid, and the server checks the command's name and arity.
        let places = unsafe {
            api!(RedisModule_GetCommandKeysWithFlags(
                self.detached,
                words.as_mut_ptr().cast(),
                words.len() as i32,
                &mut count,
                &mut flags
            ))
        };
        if places.is_null() {
            return;
        }
        let wants_value = raw::REDISMODULE_CMD_KEY_ACCESS | raw::REDISMODULE_CMD_KEY_RO;
        for at in 0..count as usize {
            // SAFETY: both arrays hold `count` entries.
            let (place, flags) = unsafe { (*places.add(at) as usize, *flags.add(at) as u32) };
            if let Some(key) =
                words.get(place).filter(|_| flags & raw::REDISMODULE_CMD_KEY_NOT_KEY == 0)
            {
                visit(key.bytes(), if flags & wants_value != 0 { Use::Read } else { Use::Store });
            }
        }
        // SAFETY: both arrays are ours to free.
        unsafe {
            api!(RedisModule_Free(places.cast()));
            api!(RedisModule_Free(flags.cast()));
        }
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        // SAFETY: both are ours, and nothing drops a filter from inside its own callback.
        unsafe {
            api!(RedisModule_UnregisterCommandFilter(self.detached, self.filter));
            api!(RedisModule_FreeThreadSafeContext(self.detached));
        }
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
