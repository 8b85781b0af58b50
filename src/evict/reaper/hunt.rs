//! Where there is one key that should go before any young one there are more, and they are worth
//! looking for. The rule: a hunt goes on until a run of samples has found no more of them.

/// How many samples a hunt lasts after its last find.
const EXPIRED_HUNT_SAMPLES: u32 = 128;
const STALE_HUNT_SAMPLES: u32 = 32;

/// Each holds the samples that it has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Hunt {
    None,
    Waste(u32),
    /// For keys that have long been idle, and rank no higher than the young victims.
    Stale(u32),
}

impl Hunt {
    pub const WASTE: Self = Self::Waste(EXPIRED_HUNT_SAMPLES);
    pub const STALE: Self = Self::Stale(STALE_HUNT_SAMPLES);

    pub fn after_sample(self) -> Self {
        match self {
            Self::Waste(left @ 2..) => Self::Waste(left - 1),
            Self::Stale(left @ 2..) => Self::Stale(left - 1),
            _ => Self::None,
        }
    }
}
