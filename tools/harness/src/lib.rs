//! Throwaway servers. The tool's `replay` needs only [`launch`]; the feature `testing` adds the rest.

pub mod launch;
#[cfg(feature = "testing")]
mod testing;

#[cfg(feature = "testing")]
pub use testing::*;
