//! What the hooks learn of clients, commands and keys.

pub mod changes;
pub mod clients;
pub mod commands;
pub mod demand;
pub mod invalidations;
pub mod key_specs;
pub mod observer;
pub mod reactions;
pub mod refusals;
pub mod transactions;
pub mod uses;
pub mod verbs;
