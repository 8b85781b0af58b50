//! The curves, and the bytes that may not be evicted.

pub mod curves;
pub mod protected;
pub mod unevictable;
