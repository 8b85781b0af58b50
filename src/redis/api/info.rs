use std::fmt::Display;

use redis_module::raw::RedisModuleInfoCtx;

use super::c_text;

/// The `approx` section of an INFO reply that is being built.
pub struct Info(pub(super) *mut RedisModuleInfoCtx);

impl Info {
    /// The server puts `approx_` before the name.
    pub fn field(&mut self, name: &str, value: impl Display) {
        let (name, value) = (c_text(name), c_text(value.to_string()));
        // SAFETY: the context is valid, and the server copies the strings.
        unsafe { api!(RedisModule_InfoAddFieldCString(self.0, name.as_ptr(), value.as_ptr())) };
    }
}
