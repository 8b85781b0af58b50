//! The module API behind safe types. All of the module's `unsafe` is in this directory.
//!
//! Two facts carry most of the safety arguments. The function pointers are written once, by
//! `RedisModule_Init`, before anything here runs. And the server runs every callback with its
//! global lock held; the module starts no thread, so the lock is held whenever this code runs.
#![allow(unsafe_code)]

/// Calls an API function that every supported server has.
macro_rules! api {
    ($function:ident($($argument:expr),* $(,)?)) => {
        (redis_module::raw::$function.expect(stringify!($function)))($($argument),*)
    };
}

mod acl;
mod allocator;
mod call;
mod cell;
mod command;
mod config;
mod context;
mod entry;
mod filter;
mod hooks;
mod info;
mod key;
mod string;
mod waker;

pub use acl::{KeyUse, User};
pub use allocator::Allocator;
pub use call::{CallReply, ServerInfo, allocated_bytes};
pub use cell::Global;
pub use command::{Arg, ArgKind, Blocked, Command, Reply, has_acl_categories};
pub use config::register_configs;
pub use context::{Ctx, server_version, warn, writes_are_paused};
pub use filter::{Filter, Request};
pub use hooks::{Event, KeyEvent};
pub use info::Info;
pub use key::{Cursor, OpenKey};
pub use string::{Str, StrRef};
pub use waker::Waker;

const OK: std::ffi::c_int = redis_module::raw::REDISMODULE_OK as _;
const ERR: std::ffi::c_int = redis_module::raw::REDISMODULE_ERR as _;

/// Our own text as a C string. A NUL, which it never holds, would leave it empty.
fn c_text(text: impl AsRef<[u8]>) -> std::ffi::CString {
    std::ffi::CString::new(text.as_ref()).unwrap_or_default()
}
