//! The settings, their warnings, and what a restart would lose.

pub mod digest;
pub mod restart;
pub mod settings;
pub mod warnings;
