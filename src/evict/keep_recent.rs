use crate::error::{Error, require};

/// The most recently used percentage of a budget that the adaptive policy spares.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeepRecent(u32);

impl KeepRecent {
    /// A tenth.
    pub const DEFAULT: Self = Self(10);
    /// The largest share that can be spared.
    pub const MAX_PERCENT: u32 = 50;

    /// 0 spares nothing.
    pub fn new(percent: u32) -> Result<Self, Error> {
        require(percent <= Self::MAX_PERCENT, "keep-recent", "a percentage from 0 to 50")?;
        Ok(Self(percent))
    }

    /// The share, in percent.
    pub const fn percent(self) -> u32 {
        self.0
    }
}

impl Default for KeepRecent {
    fn default() -> Self {
        Self::DEFAULT
    }
}
