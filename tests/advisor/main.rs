//! The advisor without a server.

mod curve;
mod families;
