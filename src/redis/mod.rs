//! The Redis and Valkey module: a [`crate::evict::Host`] made of the module API.
//! docs/architecture.md has the map.

mod ahead;
mod api;
mod background;
mod clients;
mod commands;
mod curves;
mod drift;
mod events;
mod families_job;
mod gate;
mod inbox;
mod info;
mod jobs;
mod keeper;
mod keyspace;
mod lifecycle;
mod meter;
mod module;
mod noloop;
mod observer;
mod reactions;
mod replies;
mod restart;
mod saved;
mod settings;
mod tracking;
mod unevictable;
mod warnings;

pub use api::Allocator;
