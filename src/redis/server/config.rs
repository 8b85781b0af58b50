//! The server's own settings that bear on eviction.

use crate::redis::api::{Ctx, ServerInfo, assumed};

#[derive(Default)]
pub struct ServerConfig {
    pub maxmemory: u64,
    pub maxmemory_policy: String,
    pub has_io_threads: bool,
    pub import_mode: bool,
}

impl ServerConfig {
    pub fn read_limit(&mut self) {
        let info = ServerInfo::section(c"memory");
        self.maxmemory = info.number(c"maxmemory").unwrap_or(0);
        self.maxmemory_policy = info.text(c"maxmemory_policy").unwrap_or_default().into();
    }

    /// Reads the settings that INFO lacks. If CONFIG is renamed away, it assumes threads.
    pub fn read_modes(&mut self, ctx: Ctx<'_>) {
        if assumed().release.has_concurrent_io_threads() {
            self.has_io_threads = ctx.config("io-threads").is_none_or(|threads| threads != "1");
            self.import_mode = ctx.config("import-mode").is_some_and(|mode| mode == "yes");
        }
    }

    pub fn evicts_natively(&self) -> bool {
        self.maxmemory > 0 && self.maxmemory_policy != "noeviction"
    }

    /// Under these policies the server promises that keys without a TTL stay.
    pub fn evicts_only_volatile(&self) -> bool {
        self.maxmemory_policy.starts_with("volatile-")
    }
}
