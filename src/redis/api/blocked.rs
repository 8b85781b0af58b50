//! A client that waits for a job.

use std::ffi::{c_int, c_void};

use redis_module::raw::{self, RedisModuleCtx, RedisModuleString};

use super::guard::guarded;
use super::handlers::handlers;
use super::{Ctx, Event, OK, Reply};

const ABANDONED: &str = "ERR approx has stopped after an internal error; see INFO approx";

impl Ctx<'_> {
    /// The caller has checked `Flags::may_block`.
    pub fn block(self) -> Blocked {
        // SAFETY: the context is a command's, and the callbacks match what `Blocked` hands over.
        unsafe {
            let handle =
                api!(RedisModule_BlockClient(self.0, Some(deliver), None, Some(discard), 0));
            api!(RedisModule_SetDisconnectCallback(handle, Some(disconnected)));
            Blocked { handle, reply: None }
        }
    }
}

/// A waiting client. Dropping it lets the client go, with an error if it was given no reply.
pub struct Blocked {
    handle: *mut raw::RedisModuleBlockedClient,
    reply: Option<Reply>,
}

impl Blocked {
    pub fn id(&self) -> usize {
        self.handle.addr()
    }

    pub fn finish(mut self, reply: Reply) {
        self.reply = Some(reply);
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        let reply = self.reply.take().unwrap_or_else(|| Reply::Error(ABANDONED.into()));
        // SAFETY: the handle is valid until this one call, even after a disconnect. The box
        // comes back through `discard`.
        unsafe {
            api!(RedisModule_UnblockClient(self.handle, Box::into_raw(Box::new(reply)).cast()))
        };
    }
}

unsafe extern "C" fn deliver(
    ctx: *mut RedisModuleCtx,
    _: *mut *mut RedisModuleString,
    _: c_int,
) -> c_int {
    // SAFETY: the context is valid, and its private data is the box that `Blocked` left.
    guarded(|| unsafe {
        Ctx::new(ctx).reply(&*api!(RedisModule_GetBlockedClientPrivateData(ctx)).cast())
    });
    OK
}

unsafe extern "C" fn discard(_: *mut RedisModuleCtx, reply: *mut c_void) {
    // SAFETY: the server calls this once, last, with the box that `Blocked` left.
    drop(unsafe { Box::from_raw(reply.cast::<Reply>()) });
}

unsafe extern "C" fn disconnected(
    ctx: *mut RedisModuleCtx,
    handle: *mut raw::RedisModuleBlockedClient,
) {
    // SAFETY: the context is valid through the call.
    let ctx = unsafe { Ctx::new(ctx) };
    guarded(|| (handlers().server_event)(ctx, Event::Abandoned(handle.addr())));
}
