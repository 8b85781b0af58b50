//! Small summaries of large populations. Pure data structures: no clock, no I/O.

mod age_profile;
mod blob;
mod ddsketch;
mod mapping;
mod morris;
mod outliers;
mod size;

pub use age_profile::{AgeCutoff, AgeProfile, Weight};
pub use blob::MAX_BLOB_BYTES;
pub use ddsketch::{Boundary, DDSketch};
pub use morris::Morris;
pub use outliers::Outliers;
pub use size::{SizeEstimate, SizeEstimator};
