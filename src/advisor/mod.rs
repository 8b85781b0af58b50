//! What a cache's traffic says about it: the misses that other sizes would have had, which keys
//! miss, and what that costs. Nothing here deletes a key.

mod curve;
#[doc(hidden)]
pub mod families;
#[cfg(feature = "module")]
pub(crate) mod tap;

pub use curve::{Curve, CurveReport, Item, Overhead, Point};
