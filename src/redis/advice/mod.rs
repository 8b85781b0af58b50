//! The curves.

pub mod curves;
pub mod unevictable;
