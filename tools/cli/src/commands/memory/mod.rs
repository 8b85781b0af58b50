//! What a node's memory holds, how much room it needs, and whether it has run out.

pub mod accounts;
pub mod growth;
pub mod headroom;
pub mod holdings;
pub mod refusal;
