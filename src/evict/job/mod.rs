//! One-off tasks over a scope. Each `step` works until a deadline, and the next one resumes.

mod age;
mod evict;
mod request;
mod size;
mod survey;
mod walk;

pub use age::AgeJob;
pub use evict::EvictJob;
pub use request::{EvictReport, EvictRequest, Goal, Method};
pub use size::{Counted, Group, SizeJob};
