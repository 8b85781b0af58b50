//! The module API behind safe types. All of the module's `unsafe` is in this directory.
//! It knows nothing of its callers: the callbacks lead to a table of [`Handlers`].
//!
//! Two facts carry most of the safety arguments. The function pointers are written once, by
//! `RedisModule_Init`, before anything here runs. And the server runs every callback with its
//! global lock held; the module starts no thread, so the lock is held whenever this code runs.
#![allow(unsafe_code)]

/// Calls an API function that every supported server has. A load on an older server ends before
/// it calls one that is missing there.
macro_rules! api {
    ($function:ident($($argument:expr),* $(,)?)) => {
        (redis_module::raw::$function.unwrap_unchecked())($($argument),*)
    };
}

mod acl;
mod allocator;
mod assumptions;
mod blocked;
mod call;
mod cell;
mod client;
mod cluster;
mod command;
mod config;
mod context;
mod cursor;
pub mod entry;
mod event;
mod filter;
pub mod guard;
mod handlers;
mod hooks;
mod info;
mod key;
mod memory;
mod reply;
mod request;
mod string;
mod unit;
mod value;
mod waker;

pub use acl::{KeyUse, User};
pub use allocator::Allocator;
pub use assumptions::{BUNDLED_MODULES, assumed};
pub use blocked::Blocked;
pub use call::{CallError, CallReply, ServerInfo};
pub use cell::Global;
pub use client::ClientInfo;
pub use cluster::slot_is_accessible;
pub use command::{Arg, ArgKind, Command};
pub use config::{NumberConfig, register_configs};
pub use context::{Ctx, cached_time_us, notice, wall_clock_ms, warn, writes_are_paused};
pub use cursor::Cursor;
pub(crate) use entry::export_module;
pub use event::{Event, KeyEvent, KeyEvents, LoadPhase, MigrationPhase};
pub use filter::Filter;
pub use handlers::Handlers;
pub use info::Info;
pub use key::{HeldKey, Kind, OpenKey};
pub use memory::{allocated_bytes, allocated_bytes_quickly, is_freeing, used_memory_ratio};
pub use reply::{Reply, text};
pub use request::Request;
pub use string::{Str, StrRef};
pub use unit::awaits_unit_end;
pub use value::Value;
pub use waker::Waker;

const OK: std::ffi::c_int = redis_module::raw::REDISMODULE_OK as _;
const ERR: std::ffi::c_int = redis_module::raw::REDISMODULE_ERR as _;

/// Our own text as a C string. A NUL, which it never holds, would leave it empty.
fn c_text(text: impl AsRef<[u8]>) -> std::ffi::CString {
    std::ffi::CString::new(text.as_ref()).unwrap_or_default()
}
