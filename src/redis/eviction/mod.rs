//! Slices, and making room ahead of a command.

pub mod admission;
pub mod meter;
pub mod room;
pub mod slices;
