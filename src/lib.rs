//! Decides what a cache should throw away, without keeping its keys in order.
//!
//! [`Cache`] is a map that stays within a budget. It learns from its traffic which entries come back,
//! and keeps those that promise the most hits for their weight.
//!
//! ```
//! use approx_evict::Cache;
//!
//! let mut cache = Cache::new(10_000, |_: &u32, page: &String| page.len() as u64);
//! for number in 0..1000 {
//!     if cache.get(&number).is_none() {
//!         cache.insert(number, format!("{number:100}"));
//!     }
//! }
//! assert!(cache.bytes() <= 10_000);
//! assert!(cache.get(&999).is_some());
//! ```
//!
//! | to | use |
//! |---|---|
//! | Cache values in this process. | [`Cache`] |
//! | Evict from a store of your own. | [`evict::Evictor`], with an [`evict::Host`] for the store |
//! | Hold many scopes of one store to limits. | [`evict::Budgets`] |
//! | Predict misses at other sizes. | [`advisor::Curve`] |
//! | Use one part alone. | [`sketch`] and [`policy`] |

#![warn(missing_docs)]

pub mod advisor;
mod error;
pub mod evict;
#[cfg(feature = "capi")]
#[doc(hidden)]
pub mod ffi;
pub mod policy;
#[cfg(feature = "module")]
#[doc(hidden)]
pub mod redis;
pub mod scope;
pub mod sketch;
mod superseded;
#[doc(hidden)]
pub mod syntax;

pub use error::Error;
pub use evict::Cache;
