//! A server's memory: how much of it is data, and what to do when a command would not fit.
//! Public for the simulation only: this is not part of the Rust API.

mod gauge;
mod room;

pub use gauge::{ClientMemory, Gauge, Meter, Reading, ServerMemory, Urgency};
pub use room::Shortage;
