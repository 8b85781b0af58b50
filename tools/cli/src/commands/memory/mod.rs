//! What a node's memory holds, and how much room it needs.

pub mod headroom;
pub mod holdings;
