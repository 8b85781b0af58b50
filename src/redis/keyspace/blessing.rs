//! Keys that the server itself never evicts: from Redis 8.12, those with `BLESS SET key NO-EVICT`.
//!
//! The rule: a key is asked about just before it goes. If the server has such keys and does not
//! answer, the key stays.

use crate::redis::api::{CallError, Ctx, ServerInfo, Str};

#[derive(Default)]
pub struct Blessing {
    lacks_command: bool,
    /// From INFO. `None` on a server that has no such field.
    blessed_keys: Option<u64>,
}

impl Blessing {
    pub fn of_server() -> Self {
        Self { lacks_command: false, blessed_keys: count() }
    }

    pub fn on_cron(&mut self) {
        self.blessed_keys = self.blessed_keys.and_then(|_| count());
    }

    /// Whether samples are worth asking about. It can be a tenth of a second out of date.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.blessed_keys.map_or(!self.lacks_command, |keys| keys > 0)
    }

    #[inline]
    pub fn is_possible(&self) -> bool {
        !self.lacks_command || self.is_in_use()
    }

    /// In the selected database, with no key open.
    pub fn protects(&mut self, ctx: Ctx<'_>, name: &[u8]) -> bool {
        match ctx.try_call(c"BLESS", c"GET", &[Str::new(name).borrow()]) {
            Ok(flags) => flags.elements().any(|flag| flag.text().eq_ignore_ascii_case(b"no-evict")),
            Err(error) => {
                self.lacks_command = error == CallError::UnknownCommand;
                self.is_in_use()
            }
        }
    }
}

fn count() -> Option<u64> {
    ServerInfo::section(c"stats").number(c"blessed_keys")
}
