//! "May I delete now?" Every deletion, and every piece of work that leads to one, asks here.

/// A cluster node learns that it is a replica only some moments after it has loaded its data.
const CLUSTER_SETTLING_US: u64 = 2_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Loading,
    /// A cluster node that has just loaded its data, and so far takes itself for a primary.
    Unconfirmed {
        until_us: u64,
    },
    Replica,
    Primary,
}

impl Role {
    /// The role that follows this one, by what the server says of itself now.
    pub fn next(self, says: Claims, now_us: u64) -> Self {
        match self {
            _ if says.is_loading => Self::Loading,
            _ if says.is_replica => Self::Replica,
            Self::Loading if says.is_cluster => {
                Self::Unconfirmed { until_us: now_us + CLUSTER_SETTLING_US }
            }
            Self::Unconfirmed { until_us } if now_us < until_us => self,
            _ => Self::Primary,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Claims {
    pub is_loading: bool,
    pub is_replica: bool,
    pub is_cluster: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Status {
    pub role: Role,
    pub writes_are_paused: bool,
    pub import_mode: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Deleter {
    /// APPROX.EVICT, which someone asked for.
    Job,
    /// A budget, in a slice.
    Budget,
    /// A budget, in the filter of a command.
    Filter(Nesting),
}

/// What else is under way while the filter runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nesting {
    /// Nothing: the command is a connected client's own.
    Outermost,
    /// A script, a transaction or another module's code is running, or on Redis 7.0 may be.
    Nested,
    /// Nothing yet, but another module would answer an eviction with commands, and the waiting
    /// client receives pushes.
    BeforeReaction,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The keys are not all there yet, or not known to be this node's.
    Loading,
    /// Its primary decides.
    Replica,
    /// Replicating during CLIENT PAUSE, a failover or a shutdown aborts the server.
    Paused,
    /// Valkey evicts nothing under `import-mode`.
    ImportMode,
    /// The code further up the stack may hold a key open.
    KeyMayBeOpen,
    /// The server would hand the client's invalidations to the other module, and Redis 8 aborts.
    PushWouldBeLost,
}

#[inline]
pub fn may_delete(status: Status, deleter: Deleter) -> Result<(), Obstacle> {
    match status.role {
        Role::Loading | Role::Unconfirmed { .. } => return Err(Obstacle::Loading),
        Role::Replica => return Err(Obstacle::Replica),
        Role::Primary => {}
    }
    if status.writes_are_paused {
        return Err(Obstacle::Paused);
    }
    match deleter {
        Deleter::Job => Ok(()),
        _ if status.import_mode => Err(Obstacle::ImportMode),
        Deleter::Budget | Deleter::Filter(Nesting::Outermost) => Ok(()),
        Deleter::Filter(Nesting::Nested) => Err(Obstacle::KeyMayBeOpen),
        Deleter::Filter(Nesting::BeforeReaction) => Err(Obstacle::PushWouldBeLost),
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const DELETERS: [Deleter; 5] = [
        Deleter::Job,
        Deleter::Budget,
        Deleter::Filter(Nesting::Outermost),
        Deleter::Filter(Nesting::Nested),
        Deleter::Filter(Nesting::BeforeReaction),
    ];

    #[test]
    fn only_a_settled_primary_that_may_replicate_deletes() {
        let mut rng = SmallRng::seed_from_u64(1);
        for is_cluster in [false, true] {
            let mut role = Role::Primary;
            let mut now_us = 0;
            let mut was_loading = false;
            let mut sure_from_us = 0;
            for _ in 0..20_000 {
                now_us += rng.random_range(0..700_000);
                let says = Claims {
                    is_loading: rng.random_bool(0.1),
                    is_replica: rng.random_bool(0.1),
                    is_cluster,
                };
                if says.is_replica {
                    sure_from_us = 0;
                } else if was_loading && is_cluster {
                    sure_from_us = now_us + CLUSTER_SETTLING_US;
                }
                was_loading = says.is_loading;
                role = role.next(says, now_us);
                let status = Status {
                    role,
                    writes_are_paused: rng.random_bool(0.2),
                    import_mode: rng.random_bool(0.2),
                };
                let is_barred = says.is_loading
                    || says.is_replica
                    || status.writes_are_paused
                    || now_us < sure_from_us;
                let expected = match (is_barred, status.import_mode) {
                    (true, _) => 0,
                    (false, true) => 1,
                    (false, false) => 3,
                };
                let allowed: Vec<_> = DELETERS
                    .into_iter()
                    .filter(|&deleter| may_delete(status, deleter).is_ok())
                    .collect();
                assert_eq!(allowed, DELETERS[..expected], "{says:?} {status:?}");
            }
        }
    }
}
