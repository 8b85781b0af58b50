//! Why a deployment's idle times may be longer than the truth, and what the operator can do about it.

use crate::output::text::duration;

#[derive(Clone, PartialEq)]
pub enum Doubt {
    /// While a child process runs, the server records no use of any key.
    Snapshot,
    EndedSnapshot {
        took_seconds: f64,
    },
    /// Reads are not replicated, and the node that served them before is not there to ask.
    Promotion {
        /// It has been the primary for at least this long.
        known_seconds: i64,
    },
    ClockAhead {
        seconds: i64,
    },
    ClockStepped,
    ReplicaOutOfReach {
        cause: String,
    },
    /// The one doubt under which keys look too young.
    ReplicaLoad {
        remedy: &'static str,
    },
}

fn seconds(seconds: f64) -> String {
    duration(seconds * 1000.0)
}

impl Doubt {
    /// Of the node at this address.
    pub fn why(&self, address: &str) -> String {
        match self {
            Self::Snapshot => {
                format!("{address} has been saving a snapshot, and records no reads while it does")
            }
            Self::EndedSnapshot { took_seconds } => format!(
                "{address} recorded no reads for {} during its last snapshot, under a minute ago",
                seconds(*took_seconds)
            ),
            Self::Promotion { known_seconds } => format!(
                "{address} was a replica before, and knows of no reads from that time. It is known to have been the primary for only {}",
                seconds(*known_seconds as f64)
            ),
            Self::ClockAhead { seconds: lead } => format!(
                "the clock of {address} is {} ahead of this machine's, and may have stepped",
                seconds(*lead as f64)
            ),
            Self::ClockStepped => format!("the clock of {address} has stepped during the run"),
            Self::ReplicaOutOfReach { cause } => format!("the replica {address} {cause}"),
            Self::ReplicaLoad { .. } => {
                format!(
                    "reads on the replica {address} cannot be told from its loading of the data"
                )
            }
        }
    }

    /// For a run that stops.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Snapshot => "Run this between snapshots, or with --wait-for-snapshots",
            Self::Promotion { .. } => {
                "Run this again later or with a shorter IDLE, or give --trust-idle-times to judge those keys by their last write"
            }
            _ => "Run this again",
        }
    }

    /// For a run that goes on.
    pub fn consequence(&self) -> &'static str {
        match self {
            Self::Snapshot | Self::EndedSnapshot { .. } => {
                "A key that was read only then may have gone, or may go"
            }
            Self::Promotion { .. } => "A key that was last read before that can go",
            Self::ClockAhead { .. } => {
                "A key must be idle that much longer to go, unless you give --trust-idle-times"
            }
            Self::ClockStepped => "Idle times are off by the step",
            Self::ReplicaOutOfReach { .. } => {
                "A key that is read only there looks idle, and can go"
            }
            Self::ReplicaLoad { remedy } => remedy,
        }
    }
}
