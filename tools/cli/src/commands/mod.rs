//! The commands, and the parts that several of them share.

pub mod backup;
pub mod change;
pub mod check;
pub mod evict;
pub mod report;
pub mod switch;

mod frameworks;
mod keyspace;
mod memory;
