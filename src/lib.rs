//! Decides what a cache should throw away, without keeping its keys in order.
//!
//! Every policy is a rank for whatever key the evictor happens to meet. A [`evict::Host`]
//! supplies samples and carries out deletions; the pool and the cutoff find the worst-ranked keys.
//! Start at [`evict::Evictor`] to hold a cache to a byte budget.
//!
//! ```
//! use std::collections::BTreeMap;
//!
//! use approx_evict::evict::{Batch, Evictor, EvictorConfig, Host, Scanned};
//! use approx_evict::policy::{Facts, Use};
//! use approx_evict::scope::Key;
//!
//! /// Names and sizes. A larger cache would scan a few dozen at a time.
//! struct Cache(BTreeMap<Vec<u8>, u64>);
//!
//! fn facts(bytes: u64) -> Facts {
//!     Facts { bytes: Some(bytes), ..Facts::default() }
//! }
//!
//! impl Host for Cache {
//!     fn now_ms(&self) -> f64 {
//!         0.0
//!     }
//!     fn population(&mut self) -> u64 {
//!         self.0.len() as u64
//!     }
//!     fn scan(&mut self, _: &dyn Fn(Key<'_>) -> bool, batch: &mut Batch) -> Scanned {
//!         self.0.iter().for_each(|(name, &bytes)| batch.push(Key::new(name), facts(bytes)));
//!         Scanned { visited: self.population(), wrapped: true }
//!     }
//!     fn lookup(&mut self, key: Key<'_>, _: Option<&Facts>) -> Option<Facts> {
//!         self.0.get(key.name).copied().map(facts)
//!     }
//!     fn delete(&mut self, key: Key<'_>, _: u64) -> Option<u64> {
//!         self.0.remove(key.name)
//!     }
//! }
//!
//! let mut cache = Cache(BTreeMap::new());
//! let mut evictor = Evictor::new(&EvictorConfig::default())?;
//! for page in 0..40 {
//!     let name = format!("page:{page}").into_bytes();
//!     cache.0.insert(name.clone(), 1000);
//!     evictor.record(&name, Use::Store, 0.0);
//!     evictor.note_stored(&mut cache, Key::new(&name), facts(1000));
//! }
//! assert_eq!(evictor.free(&mut cache, 10_000).keys, 10);
//! assert!(cache.0.contains_key(b"page:39".as_slice()));
//! # Ok::<(), approx_evict::Error>(())
//! ```

pub mod advisor;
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
