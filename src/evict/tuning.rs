use crate::error::{Error, require};

/// Trades CPU against the choice of victims.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tuning {
    /// Keys examined for each victim. The adaptive policy stops sooner where more would gain little.
    pub samples: u32,
    /// The most candidates kept between evictions.
    pub pool_size: u32,
    /// Victims taken between rounds of sampling.
    pub batch: u32,
    /// Keeps a sample with a chance in proportion to its size, so that large keys go sooner
    /// under a policy that is blind to size.
    pub size_weighted: bool,
}

impl Tuning {
    /// As `Tuning::default()`.
    pub const DEFAULT: Self = Self { samples: 8, pool_size: 64, batch: 1, size_weighted: false };
    /// The most `samples`.
    pub const MAX_SAMPLES: u32 = 1024;
    /// The largest `pool_size`.
    pub const MAX_POOL_SIZE: u32 = 4096;
    /// The largest `batch`.
    pub const MAX_BATCH: u32 = 1024;

    pub(crate) fn check(&self) -> Result<(), Error> {
        require((1..=Self::MAX_SAMPLES).contains(&self.samples), "samples", "from 1 to 1024")?;
        require(
            (1..=Self::MAX_POOL_SIZE).contains(&self.pool_size),
            "pool size",
            "from 1 to 4096",
        )?;
        require((1..=Self::MAX_BATCH).contains(&self.batch), "batch", "from 1 to 1024")
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self::DEFAULT
    }
}
