//! Connected clients, by their ids.

use redis_module::raw;

use super::{Ctx, OK, Str, User};

#[derive(Clone, Copy)]
pub struct ClientInfo {
    pub db: u32,
    pub in_transaction: bool,
}

impl ClientInfo {
    /// `None` for the client of a script or a module, which has no connection. It costs a system call.
    pub fn of(id: u64) -> Option<Self> {
        // SAFETY: zeros are a valid value, and the server fills in the version that it is told.
        let info = unsafe {
            let mut info = raw::RedisModuleClientInfo { version: 1, ..std::mem::zeroed() };
            (api!(RedisModule_GetClientInfoById((&raw mut info).cast(), id)) == OK).then_some(info)
        }?;
        let in_transaction = info.flags & raw::REDISMODULE_CLIENTINFO_FLAG_MULTI as u64 != 0;
        Some(Self { db: info.db.into(), in_transaction })
    }
}

impl Ctx<'_> {
    pub fn user_of_client(self, id: u64) -> Option<User> {
        // SAFETY: the context is valid and has no automatic memory, so the name is ours.
        let name = unsafe { Str::adopt(raw::RedisModule_GetClientUserNameById?(self.0, id)) }?;
        User::named(name.borrow())
    }
}
