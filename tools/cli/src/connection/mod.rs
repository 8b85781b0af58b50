//! Connecting: from a command line to an open connection to each node of a deployment.

pub mod access;
pub mod deployment;
pub mod leads;
pub mod node;
pub mod slots;

mod target;
mod tls;
