/// What the adaptive policy minimizes. It multiplies a key's expected hits by what a miss costs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Objective {
    /// Every miss costs the same, so small keys are preferred.
    #[default]
    Misses,
    /// A miss costs the key's size.
    Bytes,
    /// A miss costs what [`crate::evict::Host::miss_cost`] says.
    Time,
}

impl Objective {
    /// Costs outside this range count as its nearer end.
    pub const COSTS: std::ops::RangeInclusive<f64> = 1e-9..=1e12;

    /// As in commands and configs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Misses => "misses",
            Self::Bytes => "bytes",
            Self::Time => "time",
        }
    }

    #[inline]
    pub(crate) fn cost(self, bytes: u64, time: impl FnOnce() -> f64) -> f64 {
        match self {
            Self::Misses => 1.0,
            Self::Bytes => bytes.max(1) as f64,
            // Unlike `clamp`, this order also turns NaN into a number.
            Self::Time => time().max(*Self::COSTS.start()).min(*Self::COSTS.end()),
        }
    }
}
