//! What an application may assume of the adaptive policy, on a cache in memory.

mod cache;
mod habits;
mod recent;
mod saved;
