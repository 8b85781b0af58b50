//! What the hooks learn of clients, commands and keys.
//!
//! It sits apart from the rest of the module's state, which may be in use further up the stack when
//! a hook runs. It is plain data that takes events; `filter.rs` feeds it from a real server.

mod changes;
mod clients;
mod commands;
mod demand;
mod filter;
mod invalidations;
mod key_specs;
mod observer;
mod reactions;
mod refusals;
mod state;
mod subscriptions;
mod transaction;
mod uses;
mod verbs;

pub use changes::{Change, ChangeLog, Changes, Interest, MAX_NAME_LEN};
pub use demand::{Cause, Demand, FULL_RATIO};
pub use filter::{LiveProbe, command_info, keys_of};
pub use observer::Observer;
pub use state::{Command, TRAFFIC, Traffic, miss_cost, with_observer};
pub use uses::Uses;
pub use verbs::Verb;
#[cfg(test)]
pub use {clients::Effect, demand::Probe};
