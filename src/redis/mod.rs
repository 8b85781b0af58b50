//! The Redis and Valkey module: a [`crate::evict::Host`] made of the module API.
//!
//! Each row imports only from those above it.
//!
//! | part | holds |
//! |---|---|
//! | `api/` | The module API behind safe types. |
//! | `server/` | Role, clocks, settings, clients and ACLs, and whether deleting is allowed. |
//! | `config/` | The `approx.*` settings, their warnings, and what a restart would lose. |
//! | `traffic/` | A record for each client, the table of commands, and the uses and changes of keys. |
//! | `keyspace/` | The keys as a `Host`. |
//! | `history/` | Starting, saving and loading the access history. |
//! | `eviction/` | The gauge of memory, slices, and making room ahead of a command. |
//! | `advice/` | The curves, and the bytes that may not be evicted. |
//! | `jobs/` | Commands that take more than one slice, and their replies. |
//! | `module.rs` | The state, and keeping it in step with the settings. |
//! | `commands/` | The handlers, their docs, and INFO. |
//! | `hooks.rs` | What each hook does. |
//! | `lifecycle.rs` | Loading and unloading. |
//! | `simulation/` | A seeded server that runs `traffic/` and `eviction/`, for tests. |
//!
//! There are three globals, since a hook can run while another is under way: the settings, the
//! traffic and the module.

mod advice;
mod api;
mod commands;
mod config;
mod eviction;
mod history;
mod hooks;
mod jobs;
mod keyspace;
mod lifecycle;
mod module;
mod server;
#[cfg(test)]
mod simulation;
mod traffic;

pub use api::Allocator;
