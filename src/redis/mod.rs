//! The Redis and Valkey module: a [`crate::evict::Host`] made of the module API.
//! docs/architecture.md has the map.

mod api;
mod background;
mod commands;
mod events;
mod gate;
mod guard;
mod inbox;
mod info;
mod jobs;
mod keyspace;
mod lifecycle;
mod memory;
mod module;
mod settings;
mod tracking;

pub use api::Allocator;
