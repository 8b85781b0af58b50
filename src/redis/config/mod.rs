//! The settings, their warnings, and what a restart would lose.

pub mod drift;
pub mod restart;
pub mod settings;
pub mod warnings;
