//! Asking the server things: commands, INFO fields, and its allocator.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::ptr::null_mut;

use redis_module::raw::{self, RedisModuleCallReply};

use super::{Ctx, Str, StrRef, Value};

pub struct CallReply<'a> {
    reply: *mut RedisModuleCallReply,
    owned: bool,
    parent: PhantomData<&'a ()>,
}

/// Why the server did not run a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallError {
    UnknownCommand,
    /// This cluster node does not serve the key now.
    Redirected,
    Other,
}

impl<'a> Ctx<'a> {
    /// Runs a command that only reads, with no ACL check. `None` if it could not be run.
    pub fn call(
        self,
        command: &CStr,
        subcommand: &CStr,
        args: &[StrRef<'_>],
    ) -> Option<CallReply<'a>> {
        self.try_call(command, subcommand, args).ok()
    }

    /// Replication is allowed, because a call that ends a unit without that drops what is pending.
    pub fn try_call(
        self,
        command: &CStr,
        subcommand: &CStr,
        args: &[StrRef<'_>],
    ) -> Result<CallReply<'a>, CallError> {
        // SAFETY: the format takes a C string, then an array of strings with its length.
        let reply = unsafe {
            api!(RedisModule_Call(
                self.0,
                command.as_ptr(),
                c"!cv".as_ptr(),
                subcommand.as_ptr(),
                args.as_ptr(),
                args.len()
            ))
        };
        Self::adopt(reply)
    }

    /// As `call`, for a command that takes one key.
    pub fn call_on_key(self, command: &CStr, key: StrRef<'_>) -> Option<CallReply<'a>> {
        // SAFETY: the format takes one string.
        let reply =
            unsafe { api!(RedisModule_Call(self.0, command.as_ptr(), c"!s".as_ptr(), key.0)) };
        Self::adopt(reply).ok()
    }

    fn adopt(reply: *mut RedisModuleCallReply) -> Result<CallReply<'a>, CallError> {
        if !reply.is_null() {
            return Ok(CallReply { reply, owned: true, parent: PhantomData });
        }
        Err(match std::io::Error::last_os_error().raw_os_error() {
            Some(libc::ENOENT) => CallError::UnknownCommand,
            Some(libc::EPERM | libc::EROFS | libc::ENETDOWN) => CallError::Redirected,
            _ => CallError::Other,
        })
    }

    pub fn would_redirect(self, key: StrRef<'_>) -> bool {
        self.try_call(c"MEMORY", c"USAGE", &[key]).err() == Some(CallError::Redirected)
    }

    /// `None` if the server lacks it, or CONFIG is renamed away.
    pub fn config(self, name: &str) -> Option<String> {
        let reply = self.call(c"CONFIG", c"GET", &[Str::new(name.as_bytes()).borrow()])?;
        String::from_utf8(reply.field(name)?.text().to_vec()).ok()
    }

    /// False for a caller that is no client, such as another module.
    pub(super) fn has_user(self) -> bool {
        // SAFETY: the context is valid, and a null struct only asks whether the client exists.
        if unsafe {
            api!(RedisModule_GetClientInfoById(null_mut(), api!(RedisModule_GetClientId(self.0))))
        } == super::OK
        {
            return true;
        }
        // A script, or a module. This probe can leave a line in the ACL log.
        // SAFETY: the format takes no arguments, and the reply is freed once.
        let reply = unsafe { api!(RedisModule_Call(self.0, c"PING".as_ptr(), c"C".as_ptr())) };
        if reply.is_null() {
            return std::io::Error::last_os_error().raw_os_error() != Some(libc::ENOTSUP);
        }
        drop(CallReply { reply, owned: true, parent: PhantomData });
        true
    }
}

impl CallReply<'_> {
    fn is(&self, kind: isize) -> bool {
        // SAFETY: the reply is alive.
        unsafe { api!(RedisModule_CallReplyType(self.reply)) as isize == kind }
    }

    pub fn is_error(&self) -> bool {
        self.is(raw::REDISMODULE_REPLY_ERROR)
    }

    pub fn integer(&self) -> Option<u64> {
        self.signed()?.try_into().ok()
    }

    pub fn signed(&self) -> Option<i64> {
        // SAFETY: the reply is alive.
        let value = unsafe { api!(RedisModule_CallReplyInteger(self.reply)) };
        self.is(raw::REDISMODULE_REPLY_INTEGER).then_some(value)
    }

    /// Empty unless it is a string.
    pub fn text(&self) -> &[u8] {
        if !self.is(raw::REDISMODULE_REPLY_STRING) {
            return &[];
        }
        let mut len = 0;
        // SAFETY: the reply is a string, whose buffer lives as long as it does.
        unsafe {
            let start = api!(RedisModule_CallReplyStringPtr(self.reply, &mut len));
            std::slice::from_raw_parts(start.cast(), len)
        }
    }

    /// Empty unless it is an array.
    pub fn elements(&self) -> impl Iterator<Item = CallReply<'_>> {
        (0..).map_while(|at| {
            // SAFETY: the reply is alive; the server returns null past the end of an array.
            let reply = unsafe { api!(RedisModule_CallReplyArrayElement(self.reply, at)) };
            (!reply.is_null()).then(|| CallReply { reply, owned: false, parent: PhantomData })
        })
    }

    pub fn to_value(&self) -> Value {
        if let Some(integer) = self.signed() {
            return Value::Integer(integer);
        }
        if self.is(raw::REDISMODULE_REPLY_STRING) {
            return Value::Text(self.text().to_vec());
        }
        Value::Array(self.elements().map(|element| element.to_value()).collect())
    }

    /// The names and values of a map that came as a flat array.
    pub fn pairs(&self) -> impl Iterator<Item = (CallReply<'_>, CallReply<'_>)> {
        let mut elements = self.elements();
        std::iter::from_fn(move || elements.next().zip(elements.next()))
    }

    pub fn field(&self, name: &str) -> Option<CallReply<'_>> {
        self.pairs().find(|(field, _)| field.text() == name.as_bytes()).map(|(_, value)| value)
    }
}

impl Drop for CallReply<'_> {
    fn drop(&mut self) {
        if self.owned {
            // SAFETY: it is ours, and its elements borrow from it.
            unsafe { api!(RedisModule_FreeCallReply(self.reply)) }
        }
    }
}

/// One section of INFO.
pub struct ServerInfo(*mut raw::RedisModuleServerInfoData);

impl ServerInfo {
    pub fn section(name: &CStr) -> Self {
        // SAFETY: a null context is allowed, and leaves the result to us.
        Self(unsafe { api!(RedisModule_GetServerInfo(null_mut(), name.as_ptr())) })
    }

    pub fn text(&self, field: &CStr) -> Option<&str> {
        // SAFETY: the server returns null, or a C string that lives as long as the section.
        unsafe {
            let text = api!(RedisModule_ServerInfoGetFieldC(self.0, field.as_ptr()));
            if text.is_null() { None } else { CStr::from_ptr(text).to_str().ok() }
        }
    }

    pub fn number(&self, field: &CStr) -> Option<u64> {
        self.text(field)?.parse().ok()
    }
}

impl Drop for ServerInfo {
    fn drop(&mut self) {
        // SAFETY: the section is ours.
        unsafe { api!(RedisModule_FreeServerInfo(null_mut(), self.0)) }
    }
}
