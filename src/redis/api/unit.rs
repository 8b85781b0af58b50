//! Execution units. The server replicates what a command or a callback did, and runs the jobs that
//! modules have queued, when the outermost one returns.
//!
//! The command filter is in no unit, and freeing a detached context does not end one. Whatever the
//! filter leaves unreplicated fails an assertion if the waiting command is then queued or refused.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use redis_module::raw::{self, RedisModuleCtx};

use super::guard::guarded;
use super::handlers::handlers;
use super::{Ctx, Event, OK};

static JOB_IS_QUEUED: AtomicBool = AtomicBool::new(false);

impl Ctx<'_> {
    /// Has the server replicate what is pending, by running a command that changes nothing. It is
    /// one of the module's own, since Redis 7.0 leaves replication pending after any other.
    pub fn end_unit(self) {
        // SAFETY: the context is valid, the format takes no arguments, and the reply is freed once.
        unsafe {
            let reply = api!(RedisModule_Call(self.0, c"approx.help".as_ptr(), c"!".as_ptr()));
            if !reply.is_null() {
                api!(RedisModule_FreeCallReply(reply));
            }
        }
    }

    /// Asks for one `Event::UnitEnded` when the next unit ends. False on Redis 7.0 and on a replica.
    pub fn notify_when_unit_ends(self) -> bool {
        unsafe extern "C" fn job(ctx: *mut RedisModuleCtx, _: *mut c_void) {
            JOB_IS_QUEUED.store(false, Relaxed);
            // SAFETY: the context is valid through the call.
            let ctx = unsafe { Ctx::new(ctx) };
            guarded(|| (handlers().server_event)(ctx, Event::UnitEnded));
        }
        // SAFETY: the context is valid, and the job has no data to free.
        let add = || unsafe {
            { raw::RedisModule_AddPostNotificationJob }
                .is_some_and(|add| add(self.0, Some(job), null_mut(), None) == OK)
        };
        let is_queued = awaits_unit_end() || add();
        JOB_IS_QUEUED.store(is_queued, Relaxed);
        is_queued
    }

    /// Whether no command or callback is under way, such as one that yields to other clients with
    /// a key open. Only then does a unit end. Always false on Redis 7.0.
    pub fn is_outside_any_unit(self) -> bool {
        self.notify_when_unit_ends() && {
            self.end_unit();
            !awaits_unit_end()
        }
    }
}

/// The server then holds a pointer to this library's code.
pub fn awaits_unit_end() -> bool {
    JOB_IS_QUEUED.load(Relaxed)
}
