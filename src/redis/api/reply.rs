//! Replies to commands.

use super::{Ctx, c_text};

pub enum Reply {
    Nil,
    Status(&'static str),
    /// With its code in front, such as `ERR`.
    Error(String),
    Integer(u64),
    Double(f64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
}

pub fn text(text: &str) -> Reply {
    Reply::Bulk(text.into())
}

impl Ctx<'_> {
    pub(super) fn reply(self, reply: &Reply) {
        let bulk = |bytes: &[u8]| {
            // SAFETY: the context is valid, and the server copies the bytes.
            unsafe {
                api!(RedisModule_ReplyWithStringBuffer(self.0, bytes.as_ptr().cast(), bytes.len()))
            }
        };
        // SAFETY: the context is valid, and the server copies each C string before it is dropped.
        unsafe {
            match reply {
                Reply::Nil => api!(RedisModule_ReplyWithNull(self.0)),
                Reply::Status(text) => {
                    api!(RedisModule_ReplyWithSimpleString(self.0, c_text(text).as_ptr()))
                }
                Reply::Error(text) => {
                    api!(RedisModule_ReplyWithError(self.0, c_text(text).as_ptr()))
                }
                Reply::Integer(value) => api!(RedisModule_ReplyWithLongLong(
                    self.0,
                    (*value).try_into().unwrap_or(i64::MAX)
                )),
                Reply::Double(value) => api!(RedisModule_ReplyWithDouble(self.0, *value)),
                Reply::Bulk(bytes) => bulk(bytes),
                Reply::Array(items) => api!(RedisModule_ReplyWithArray(self.0, items.len() as _)),
                Reply::Map(fields) => api!(RedisModule_ReplyWithMap(self.0, fields.len() as _)),
            }
        };
        match reply {
            Reply::Array(items) => items.iter().for_each(|item| self.reply(item)),
            Reply::Map(fields) => {
                for (name, value) in fields {
                    bulk(name.as_bytes());
                    self.reply(value);
                }
            }
            _ => {}
        }
    }
}
