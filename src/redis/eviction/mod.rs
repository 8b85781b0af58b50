//! Holding the budgets: in slices between commands, and ahead of a command that would not fit.
//!
//! `slices`, `room`, `gauge` and `shortage` know the server only as a [`Node`], so the simulation runs
//! them as they are. `live`, `meter` and `admission` ask a real one.

mod admission;
mod gauge;
mod live;
mod meter;
mod node;
mod plan;
mod room;
mod shortage;
mod slices;
mod state;

pub use live::LiveNode;
pub use node::Records;
pub use plan::Plan;
pub use room::Room;
pub use slices::Eviction;
pub use state::{StuckLog, state_of};
#[cfg(test)]
pub use {
    gauge::{ClientMemory, Meter, ServerMemory},
    node::{Access, Keys, Node, WaitingCommand},
    room::MAX_HOLD_US,
    slices::MAX_OVERTIME_US,
};
