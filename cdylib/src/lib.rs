//! The engine as a shared and a static library. It is a crate of its own so that a Rust program
//! that depends on the engine keeps its own global allocator.

pub use engine::*;

#[cfg(feature = "module")]
#[global_allocator]
static ALLOCATOR: engine::redis::Allocator = engine::redis::Allocator;
