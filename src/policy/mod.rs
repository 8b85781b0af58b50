//! Policies. Each is a rank for a key, from the host's facts about it and the access history.

mod adaptive;
mod codec;
mod exact;
mod history;
mod objective;
mod ranker;
mod usage;

#[doc(hidden)]
#[allow(deprecated)]
pub use crate::superseded::{Access, Use};
pub use exact::{ExactCache, ExactPolicy};
#[cfg(feature = "module")]
pub(crate) use history::HostClock;
pub(crate) use history::Slot;
pub use history::{Action, History, KeyHasher};
pub use objective::Objective;
pub use ranker::{Assessment, Explanation, Habit, Rank, Ranker};
pub use usage::LastUse;
pub(crate) use usage::{Recency, Usage};

/// What a host knows of a key. Times are milliseconds on the host's clock.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Facts {
    /// `None` leaves it to [`crate::evict::Host::measure`], which runs only when it is needed.
    pub bytes: Option<u64>,
    /// The host's own note for `measure`.
    pub size_hint: u64,
    /// The last use, if the host keeps it.
    pub used_at_ms: Option<f64>,
    /// The step of the clock behind `used_at_ms`, which rounds down; 0 if it is exact.
    pub clock_step_ms: f32,
    /// The host's own Morris counter.
    pub frequency: Option<u8>,
    /// `None` for a key that never expires.
    pub expires_at_ms: Option<f64>,
    /// Never a victim.
    pub protected: bool,
}

/// The order in which keys are evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Least recently used.
    Lru,
    /// Ties go to the least recent.
    Lfu,
    /// 2Q: keys used once go first while they hold more than their share.
    TwoQueue,
    /// Fewest expected hits for each byte and unit of time, learned from the workload.
    Adaptive,
    /// Nearest expiry; keys without one are left alone.
    Ttl,
    /// Any key, with equal chance.
    Random,
    /// The first key found.
    First,
}

impl Policy {
    /// Every policy.
    pub const ALL: &[Self] = &[
        Self::Lru,
        Self::Lfu,
        Self::TwoQueue,
        Self::Adaptive,
        Self::Ttl,
        Self::Random,
        Self::First,
    ];

    /// As in commands and configs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Lfu => "lfu",
            Self::TwoQueue => "2q",
            Self::Adaptive => "adaptive",
            Self::Ttl => "ttl",
            Self::Random => "random",
            Self::First => "first",
        }
    }

    /// Ignores case.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|policy| name.eq_ignore_ascii_case(policy.name().as_bytes()))
    }

    /// Whether the rank depends on how the key has been used.
    pub fn reads_history(self) -> bool {
        matches!(self, Self::Lru | Self::Lfu | Self::TwoQueue | Self::Adaptive)
    }
}
