//! Server events and keyspace notifications.

use std::ffi::{CStr, c_char, c_int, c_void};

use redis_module::raw::{self, RedisModuleCtx, RedisModuleEvent, RedisModuleString};

use super::{Ctx, OK, StrRef};
use crate::redis::events;
use crate::redis::guard::guarded;

#[derive(Clone, Copy)]
pub enum Event {
    BeforeSleep,
    Cron,
    /// `None` for every database.
    Flushed(Option<u32>),
    Swapped(u32, u32),
    Loading(bool),
    RoleChanged,
    ConfigChanged,
}

pub struct KeyEvent<'a> {
    pub db: u32,
    pub key: &'a [u8],
    pub name: &'a [u8],
}

impl Ctx<'_> {
    #[must_use]
    pub fn subscribe_to_server_events(self) -> bool {
        let ids = [
            raw::REDISMODULE_EVENT_EVENTLOOP,
            raw::REDISMODULE_EVENT_CRON_LOOP,
            raw::REDISMODULE_EVENT_FLUSHDB,
            raw::REDISMODULE_EVENT_SWAPDB,
            raw::REDISMODULE_EVENT_LOADING,
            raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED,
            raw::REDISMODULE_EVENT_CONFIG,
        ];
        ids.into_iter().all(|id| {
            let event = RedisModuleEvent { id, dataver: 1 };
            // SAFETY: the context is valid, and the callback reads version 1 of each event.
            unsafe {
                api!(RedisModule_SubscribeToServerEvent(self.0, event, Some(server_event))) == OK
            }
        })
    }

    /// Redis 7.0 has no way to undo this or the next, short of unloading.
    pub fn subscribe_to_new_keys(self) {
        self.subscribe(raw::REDISMODULE_NOTIFY_NEW);
    }

    pub fn subscribe_to_changed_keys(self) {
        self.subscribe(raw::REDISMODULE_NOTIFY_ALL);
    }

    fn subscribe(self, kinds: c_int) {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_SubscribeToKeyspaceEvents(self.0, kinds, Some(key_event))) };
    }
}

unsafe extern "C" fn server_event(
    ctx: *mut RedisModuleCtx,
    event: RedisModuleEvent,
    sub: u64,
    data: *mut c_void,
) {
    let event = match event.id {
        raw::REDISMODULE_EVENT_EVENTLOOP
            if sub == raw::REDISMODULE_SUBEVENT_EVENTLOOP_BEFORE_SLEEP =>
        {
            Event::BeforeSleep
        }
        raw::REDISMODULE_EVENT_CRON_LOOP => Event::Cron,
        raw::REDISMODULE_EVENT_FLUSHDB if sub == raw::REDISMODULE_SUBEVENT_FLUSHDB_END => {
            // SAFETY: this is the data of this event.
            Event::Flushed(
                unsafe { *data.cast::<raw::RedisModuleFlushInfo>() }.dbnum.try_into().ok(),
            )
        }
        raw::REDISMODULE_EVENT_SWAPDB => {
            // SAFETY: this is the data of this event.
            let swap = unsafe { *data.cast::<raw::RedisModuleSwapDbInfo>() };
            Event::Swapped(swap.dbnum_first as u32, swap.dbnum_second as u32)
        }
        raw::REDISMODULE_EVENT_LOADING => {
            Event::Loading(sub < raw::REDISMODULE_SUBEVENT_LOADING_ENDED)
        }
        raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED => Event::RoleChanged,
        raw::REDISMODULE_EVENT_CONFIG => Event::ConfigChanged,
        _ => return,
    };
    // SAFETY: the context is valid through the call.
    let ctx = unsafe { Ctx::new(ctx) };
    guarded(|| events::on_server_event(ctx, event));
}

unsafe extern "C" fn key_event(
    ctx: *mut RedisModuleCtx,
    _: c_int,
    name: *const c_char,
    key: *mut RedisModuleString,
) -> c_int {
    // SAFETY: the server keeps all three alive through the call.
    let (ctx, name, key) = unsafe { (Ctx::new(ctx), CStr::from_ptr(name), StrRef::new(key)) };
    guarded(|| {
        events::on_key_event(&KeyEvent {
            db: ctx.selected_db(),
            key: key.bytes(),
            name: name.to_bytes(),
        })
    });
    OK
}
