//! What the server's callbacks lead to. The module hands this table over as it loads, so that
//! nothing in this directory needs to know it.

use std::sync::OnceLock;

use super::{Ctx, Event, Info, KeyEvent, Reply, Request, StrRef};

pub struct Handlers {
    pub load: fn(Ctx<'_>, &[StrRef<'_>]) -> Result<(), String>,
    /// An error keeps the module loaded.
    pub may_unload: fn(Ctx<'_>) -> Result<(), String>,
    /// Also runs after a load that failed.
    pub unload: fn(Ctx<'_>),
    /// `None` when the client has been blocked.
    pub command: fn(Ctx<'_>, &[StrRef<'_>]) -> Option<Reply>,
    /// For a command that panicked.
    pub internal_error: fn() -> Reply,
    pub request: fn(&Request<'_>),
    pub server_event: fn(Ctx<'_>, Event),
    pub key_event: fn(Ctx<'_>, &KeyEvent<'_>),
    pub info: fn(&mut Info),
    /// Each takes a config's place in the list that it was registered with.
    pub text: fn(usize) -> String,
    pub set_text: fn(usize, &[u8]) -> Result<(), String>,
    pub number: fn(usize) -> u64,
    pub set_number: fn(usize, u64),
}

static HANDLERS: OnceLock<&'static Handlers> = OnceLock::new();

pub(super) fn install(handlers: &'static Handlers) {
    HANDLERS.get_or_init(|| handlers);
}

#[inline]
pub(super) fn handlers() -> &'static Handlers {
    HANDLERS.get().expect("callbacks come only after a load")
}
