//! Finding and deleting the worst-ranked keys of a [`Host`].
//!
//! [`Evictor`] holds one cache to a byte budget; [`Budgets`] holds many scopes of one keyspace
//! from a shared scan. [`EvictJob`], [`AgeJob`] and [`SizeJob`] are one-off tasks. Work stops at
//! a deadline and resumes on the next call.

mod evictor;
mod host;
mod judge;
mod pool;
mod rate;
mod reaper;
mod stats;

pub use evictor::{Evictor, EvictorConfig, Outcome};
pub use host::{Batch, Host, Scanned, Stop};
pub use pool::Pool;
pub use rate::RateLimit;
pub use reaper::Tuning;
pub use stats::Stats;
