//! The steps of the differential test. Each is drawn once, and taken on both servers.

use rand::prelude::*;

use super::side::{CLIENTS, LIMIT};

pub const PAGES: u64 = 12_000;
const PAGE_BYTES: u64 = 1000;

#[derive(Debug, Clone)]
pub struct Write {
    pub key: String,
    pub bytes: u64,
    /// Makes its value differ from the last.
    pub version: u64,
}

impl Write {
    pub fn value(&self) -> String {
        format!("{:016}{}", self.version, "v".repeat(self.bytes as usize))
    }

    pub fn set(&self) -> Vec<String> {
        vec!["SET".into(), self.key.clone(), self.value()]
    }
}

#[derive(Debug)]
pub enum Step {
    Read {
        client: usize,
        keys: Vec<String>,
    },
    Pipeline {
        client: usize,
        writes: Vec<Write>,
    },
    Transaction {
        client: usize,
        writes: Vec<Write>,
    },
    /// A script, or the other module with a key open, writes this many values. A write follows.
    Script {
        client: usize,
        values: u64,
        next: Write,
    },
    Hold {
        client: usize,
        values: u64,
        next: Write,
    },
    /// A push wakes a worker that is blocked in BLMOVE.
    Job {
        client: usize,
        job: Write,
    },
    Paused {
        client: usize,
        write: Write,
        ends_early: bool,
    },
    /// From a user who may not write.
    Forbidden(Write),
}

impl Step {
    pub const NESTED_VALUE_BYTES: u64 = 20_000;

    pub fn draw(rng: &mut SmallRng, version: u64, has_other_module: bool) -> Self {
        let (client, first) = (rng.random_range(0..CLIENTS), rng.random_range(0..PAGES));
        let pages = (first..first + 150).map(|n| format!("page:{}", n % PAGES));
        let page = |key| Write { key, bytes: PAGE_BYTES, version };
        // In a cluster, a transaction's keys must share a slot.
        let key = format!("{{large}}:{}", rng.random_range(0..8));
        let large = Write { key, bytes: rng.random_range(0..=LIMIT / 5), version };
        let (values, next) =
            (large.bytes / Self::NESTED_VALUE_BYTES, page(format!("page:{first}")));
        match rng.random_range(0..40) {
            0..3 => Self::Pipeline { client, writes: vec![large, next] },
            3..5 => {
                let part = |n| Write {
                    key: format!("{}:{n}", large.key),
                    bytes: large.bytes / 20,
                    version,
                };
                Self::Transaction { client, writes: (0..20).map(part).collect() }
            }
            5..7 if has_other_module => Self::Hold { client, values, next },
            5..9 => Self::Script { client, values, next },
            9..11 => Self::Job { client, job: large },
            11 => Self::Paused { client, write: large, ends_early: rng.random::<bool>() },
            12 => Self::Forbidden(large),
            13..22 => Self::Read { client, keys: pages.collect() },
            _ => Self::Pipeline { client, writes: pages.map(page).collect() },
        }
    }

    /// Of its requests.
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Pipeline { writes, .. } | Self::Transaction { writes, .. } => {
                writes.iter().map(|write| write.bytes).sum()
            }
            Self::Job { job, .. } => 2 * job.bytes,
            Self::Paused { write, .. } | Self::Forbidden(write) => write.bytes,
            Self::Read { .. } | Self::Script { .. } | Self::Hold { .. } => 0,
        }
    }
}
