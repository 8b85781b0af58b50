//! Noticing the child processes that save a snapshot or rewrite the AOF.

use crate::connection::node::Info;

pub fn is_forked(info: &Info) -> bool {
    let flags = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "module_fork_in_progress"];
    flags.iter().any(|flag| info.text(flag) == "1")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Child {
    None,
    Running,
    /// Since the last look.
    Ended,
}

/// The count of a node's children that have been dealt with.
pub struct Forks(Option<f64>);

impl Forks {
    pub fn of(info: &Info) -> Self {
        Self(info.given("total_forks").map(|forks| forks - f64::from(is_forked(info))))
    }

    pub fn look(&mut self, info: &Info) -> Child {
        if is_forked(info) {
            return Child::Running;
        }
        let before = std::mem::replace(&mut self.0, info.given("total_forks"));
        if before == self.0 { Child::None } else { Child::Ended }
    }
}
