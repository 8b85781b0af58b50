//! Decides what a cache should throw away, without keeping its keys in order.
//!
//! Every policy is a rank for whatever key the evictor happens to meet. A [`evict::Host`]
//! supplies samples and carries out deletions; the pool and the cutoff find the worst-ranked keys.
//! Start at [`evict::Evictor`] to hold a cache to a byte budget.

mod error;
pub mod evict;
#[cfg(feature = "capi")]
#[doc(hidden)]
pub mod ffi;
#[doc(hidden)]
pub mod memory;
pub mod policy;
#[cfg(feature = "module")]
#[doc(hidden)]
pub mod redis;
pub mod scope;
pub mod sketch;
#[doc(hidden)]
pub mod syntax;

pub use error::Error;
