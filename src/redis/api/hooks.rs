//! The callbacks for server events, keyspace notifications and INFO.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null;

use redis_module::raw::{self, RedisModuleCtx, RedisModuleEvent, RedisModuleString};

use super::guard::guarded;
use super::handlers::handlers;
use super::{
    ClientInfo, Ctx, Event, Info, KeyEvent, KeyEvents, LoadPhase, MigrationPhase, OK, OpenKey,
    StrRef, assumed, slot_is_accessible,
};

/// Redis gives Valkey's number to the trimming of slots that have left.
const VALKEY_MIGRATION_EVENT: u64 = 19;
const REDIS_MIGRATION_EVENT: u64 = 18;
const REDIS_TRIM_EVENT: u64 = 19;

fn migration_events() -> &'static [u64] {
    if assumed().release.migrates_slots_atomically() {
        &[VALKEY_MIGRATION_EVENT]
    } else if slot_is_accessible(b"").is_some() {
        &[REDIS_MIGRATION_EVENT, REDIS_TRIM_EVENT]
    } else {
        &[]
    }
}

fn migration_phase(id: u64, sub: u64) -> Option<MigrationPhase> {
    match (assumed().release.is_valkey, id, sub) {
        (true, VALKEY_MIGRATION_EVENT, 0) | (false, REDIS_MIGRATION_EVENT, 0) => {
            Some(MigrationPhase::ImportBegun)
        }
        (true, VALKEY_MIGRATION_EVENT, 2 | 4) | (false, REDIS_MIGRATION_EVENT, 1 | 2) => {
            Some(MigrationPhase::ImportEnded)
        }
        (true, VALKEY_MIGRATION_EVENT, 5)
        | (false, REDIS_MIGRATION_EVENT, 5)
        | (false, REDIS_TRIM_EVENT, 1 | 2) => Some(MigrationPhase::SlotsLeft),
        _ => None,
    }
}

/// Every class of event that tells of a change to a key, a new type's included.
fn changes_of_keys() -> c_int {
    // The first two only repeat another event. A subscriber to the third makes Redis trim slots
    // key by key, on its main thread.
    let of_redis_alone = raw::REDISMODULE_NOTIFY_OVERWRITTEN
        | raw::REDISMODULE_NOTIFY_TYPE_CHANGED
        | raw::REDISMODULE_NOTIFY_KEY_TRIMMED;
    let mut unwanted = raw::REDISMODULE_NOTIFY_KEY_MISS | raw::REDISMODULE_NOTIFY_LOADED;
    if !assumed().release.is_valkey {
        unwanted |= of_redis_alone;
    }
    // SAFETY: it takes no arguments.
    unsafe { api!(RedisModule_GetKeyspaceNotificationFlagsAll()) & !unwanted }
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
            raw::REDISMODULE_EVENT_FORK_CHILD,
            raw::REDISMODULE_EVENT_PERSISTENCE,
            raw::REDISMODULE_EVENT_SHUTDOWN,
            raw::REDISMODULE_EVENT_CLIENT_CHANGE,
            raw::REDISMODULE_EVENT_MODULE_CHANGE,
        ];
        ids.iter().chain(migration_events()).all(|&id| {
            let event = RedisModuleEvent { id, dataver: 1 };
            // SAFETY: the context is valid, and the callback reads version 1 of each event.
            unsafe {
                api!(RedisModule_SubscribeToServerEvent(self.0, event, Some(server_event))) == OK
            }
        })
    }

    pub fn register_info(self) {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_RegisterInfoFunc(self.0, Some(info))) };
    }

    /// Redis 7.0 has no way to undo this, short of unloading.
    pub fn subscribe_to_key_events(self, events: KeyEvents) {
        let kinds = match events {
            KeyEvents::Evictions => raw::REDISMODULE_NOTIFY_EVICTED,
            KeyEvents::Misses => raw::REDISMODULE_NOTIFY_KEY_MISS,
            KeyEvents::Strings => raw::REDISMODULE_NOTIFY_STRING,
            KeyEvents::Others => {
                changes_of_keys()
                    & !(raw::REDISMODULE_NOTIFY_EVICTED | raw::REDISMODULE_NOTIFY_STRING)
            }
        };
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
        raw::REDISMODULE_EVENT_EVENTLOOP => Event::AfterSleep,
        raw::REDISMODULE_EVENT_MODULE_CHANGE => Event::ModulesChanged,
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
        raw::REDISMODULE_EVENT_LOADING => Event::Loading(match sub {
            raw::REDISMODULE_SUBEVENT_LOADING_REPL_START => LoadPhase::FromPrimary,
            raw::REDISMODULE_SUBEVENT_LOADING_ENDED => LoadPhase::Ended,
            raw::REDISMODULE_SUBEVENT_LOADING_FAILED => LoadPhase::Failed,
            _ => LoadPhase::FromDisk,
        }),
        raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED => Event::RoleChanged,
        raw::REDISMODULE_EVENT_CONFIG => Event::ConfigChanged,
        raw::REDISMODULE_EVENT_FORK_CHILD => {
            Event::Child { running: sub == raw::REDISMODULE_SUBEVENT_FORK_CHILD_BORN }
        }
        raw::REDISMODULE_EVENT_PERSISTENCE
            if sub == raw::REDISMODULE_SUBEVENT_PERSISTENCE_ENDED =>
        {
            Event::Saved
        }
        raw::REDISMODULE_EVENT_SHUTDOWN => Event::Shutdown,
        raw::REDISMODULE_EVENT_CLIENT_CHANGE
            if sub == raw::REDISMODULE_SUBEVENT_CLIENT_CHANGE_DISCONNECTED =>
        {
            // SAFETY: this is the data of this event.
            let client = unsafe { &*data.cast::<raw::RedisModuleClientInfo>() };
            let in_transaction = ClientInfo::from_raw(client).in_transaction;
            Event::Disconnected { client_id: client.id, in_transaction }
        }
        id => match migration_phase(id, sub) {
            Some(phase) => Event::SlotMigration(phase),
            None => return,
        },
    };
    // SAFETY: the context is valid through the call.
    let ctx = unsafe { Ctx::new(ctx) };
    guarded(|| (handlers().server_event)(ctx, event));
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
        (handlers().key_event)(
            ctx,
            &KeyEvent {
                db: event_database(ctx, name.to_bytes(), key),
                key: key.bytes(),
                name: name.to_bytes(),
            },
        )
    });
    OK
}

/// Within EXEC, Valkey 9.1 gives the transaction's database as the selected one. That is not the
/// event's where a key has been moved or copied to another.
#[inline]
fn event_database(ctx: Ctx<'_>, event: &[u8], key: StrRef<'_>) -> u32 {
    if matches!(event, b"copy_to" | b"move_to")
        && assumed().release.is_valkey
        && let Some(open) = OpenKey::peek(ctx, key)
    {
        return open.database();
    }
    ctx.selected_db()
}

unsafe extern "C" fn info(ctx: *mut raw::RedisModuleInfoCtx, for_crash_report: c_int) {
    // A crash report can come from any thread, without the lock.
    // SAFETY: the context is valid; a null name means the module's own.
    if for_crash_report == 0 && unsafe { api!(RedisModule_InfoAddSection(ctx, null())) } == OK {
        guarded(|| (handlers().info)(&mut Info(ctx)));
    }
}
