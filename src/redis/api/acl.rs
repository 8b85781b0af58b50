use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

use redis_module::raw;

use super::request::lacks_words;
use super::{Ctx, OK, Str, StrRef};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyUse {
    Read,
    Delete,
}

/// An ACL user. It must not be kept across commands, one of which could delete the user.
pub struct User(*mut raw::RedisModuleUser);

impl Ctx<'_> {
    /// `None` for a caller that has no user and so no limits.
    pub fn user_name(self) -> Option<Str> {
        self.has_user().then_some(())?;
        // SAFETY: the client has a user, which Redis 7.0 does not check; the name is ours.
        unsafe { Str::adopt(api!(RedisModule_GetCurrentUserName(self.0))) }
    }
}

impl User {
    pub fn named(name: StrRef<'_>) -> Option<Self> {
        // SAFETY: the name is valid.
        let user = unsafe { api!(RedisModule_GetModuleUserFromUserName(name.0)) };
        (!user.is_null()).then(|| Self(user))
    }

    #[inline]
    pub fn may_use(&self, key: StrRef<'_>, key_use: KeyUse) -> bool {
        let deletes = if key_use == KeyUse::Delete { raw::REDISMODULE_CMD_KEY_DELETE } else { 0 };
        let flags = (raw::REDISMODULE_CMD_KEY_ACCESS | deletes) as i32;
        // SAFETY: the user and the name are valid.
        unsafe { api!(RedisModule_ACLCheckKeyPermissions(self.0, key.0, flags)) == OK }
    }

    /// False for a command that lacks a word where a key should be.
    pub fn may_run_in(&self, db: u32, words: &mut [StrRef<'_>]) -> bool {
        type Check = unsafe extern "C" fn(
            *mut raw::RedisModuleUser,
            *mut c_void,
            c_int,
            c_int,
            *mut c_void,
        ) -> c_int;
        static BY_DATABASE: OnceLock<Option<Check>> = OnceLock::new();
        let by_database = BY_DATABASE.get_or_init(|| {
            let mut check: Option<Check> = None;
            // SAFETY: the server writes a function of this type, or leaves the null alone.
            unsafe {
                api!(RedisModule_GetApi(
                    c"ValkeyModule_ACLCheckPermissions".as_ptr(),
                    (&raw mut check).cast()
                ))
            };
            check
        });
        let Some(check) = by_database else { return self.may_run(words) };
        if lacks_words(words) {
            return false;
        }
        // SAFETY: as in `may_run`; the server checks the database, and needs no place for a reason.
        unsafe {
            check(self.0, words.as_mut_ptr().cast(), words.len() as c_int, db as c_int, null_mut())
                == OK
        }
    }

    /// As `may_run_in`, for database 0.
    pub fn may_run(&self, words: &mut [StrRef<'_>]) -> bool {
        if lacks_words(words) {
            return false;
        }
        // SAFETY: the user and the strings are valid, `StrRef` is a transparent pointer, and there
        // is a word wherever the server looks for a key.
        unsafe {
            api!(RedisModule_ACLCheckCommandPermissions(
                self.0,
                words.as_mut_ptr().cast(),
                words.len() as i32
            )) == OK
        }
    }
}

impl Drop for User {
    fn drop(&mut self) {
        // SAFETY: the handle is ours. The user behind it is the server's and stays.
        unsafe { api!(RedisModule_FreeModuleUser(self.0)) };
    }
}
