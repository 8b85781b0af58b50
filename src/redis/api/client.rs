//! Connected clients, by their ids.

use redis_module::raw;

use super::{Ctx, OK, Str, User};

#[derive(Clone, Copy, Default)]
pub struct ClientInfo {
    pub db: u32,
    pub in_transaction: bool,
    /// It tracks keys or has subscribed.
    pub receives_pushes: bool,
}

impl ClientInfo {
    /// `None` for the client of a script or a module, which has no connection. It costs a system call.
    pub fn of(id: u64) -> Option<Self> {
        // SAFETY: zeros are a valid value, and the server fills in the version that it is told.
        let info = unsafe {
            let mut info = raw::RedisModuleClientInfo { version: 1, ..std::mem::zeroed() };
            (api!(RedisModule_GetClientInfoById((&raw mut info).cast(), id)) == OK).then_some(info)
        }?;
        Some(Self::from_raw(&info))
    }

    pub(super) fn from_raw(info: &raw::RedisModuleClientInfo) -> Self {
        let has = |flags: u64| info.flags & flags != 0;
        let pushing =
            raw::REDISMODULE_CLIENTINFO_FLAG_TRACKING | raw::REDISMODULE_CLIENTINFO_FLAG_PUBSUB;
        Self {
            db: info.db.into(),
            in_transaction: has(raw::REDISMODULE_CLIENTINFO_FLAG_MULTI as u64),
            receives_pushes: has(pushing as u64),
        }
    }
}

impl Ctx<'_> {
    /// In a key event on some releases, this is the client whose command is running.
    pub fn client_id(self) -> u64 {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_GetClientId(self.0)) }
    }

    pub fn user_of_client(self, id: u64) -> Option<User> {
        // SAFETY: the context is valid and has no automatic memory, so the name is ours.
        let name = unsafe { Str::adopt(raw::RedisModule_GetClientUserNameById?(self.0, id)) }?;
        User::named(name.borrow())
    }
}
