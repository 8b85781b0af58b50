//! Finding and deleting the worst-ranked keys of a [`Host`].
//!
//! [`Evictor`] holds one cache to a byte budget; [`Budgets`] holds many scopes of one keyspace
//! from a shared scan. [`EvictJob`], [`AgeJob`] and [`SizeJob`] are one-off tasks. Work stops at
//! a deadline and resumes on the next call.

mod budget;
mod cache;
mod cpu_bucket;
mod cutoff;
mod evictor;
mod footprint;
mod host;
mod job;
mod judge;
mod keep_recent;
mod pool;
mod rate;
mod stats;
mod tuning;
mod victims;

#[cfg(feature = "module")]
pub(crate) use budget::Aim;
#[cfg(feature = "module")]
pub(crate) use budget::LEVEL_SHARE;
pub use budget::{BudgetSpec, BudgetStatus, Budgets, Pressure, Slice, Stuck, Wake};
pub use cache::Cache;
pub(crate) use cpu_bucket::CpuBucket;
pub use cutoff::{Cutoff, CutoffMode, Threshold};
pub use evictor::{Evictor, EvictorConfig, Outcome};
#[cfg(feature = "module")]
pub(crate) use host::hash_key;
pub use host::{Batch, Host, Scanned, Stop};
pub use job::{AgeJob, Counted, EvictJob, EvictReport, EvictRequest, Goal, Group, Method, SizeJob};
pub use keep_recent::KeepRecent;
pub use pool::Pool;
pub use rate::RateLimit;
pub use stats::Stats;
pub use tuning::Tuning;
