//! The Redis and Valkey module: a [`crate::evict::Host`] made of the module API.
//! docs/architecture.md has the map.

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
mod traffic;

pub use api::Allocator;
