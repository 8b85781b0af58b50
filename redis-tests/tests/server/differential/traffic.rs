//! The load that keeps both servers full, and the accidents that befall them. Each step is drawn
//! once, and taken on both.

use rand::prelude::*;

use super::clients::CLIENTS;
use super::side::LIMIT;

pub const PAGES: u64 = 12_000;
pub const PAGE_BYTES: u64 = 1000;
pub const UPDATE_BYTES: u64 = 16_000;
/// From the true time, in seconds. Each is within the hour for which a drawn key lives.
const CLOCK_OFFSETS: [i64; 5] = [-1800, -60, 0, 60, 1200];

/// The pages share 64 slots. A slot that has keys costs Redis 8.6 twice as much as a page, so with
/// one for each page a node of this size would hold mostly tables.
pub fn page_name(number: u64) -> String {
    format!("page:{{{}}}:{number}", number % 64)
}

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

/// How a client leaves a transaction, other than by EXEC or DISCARD.
#[derive(Debug, Clone, Copy)]
pub enum Exit {
    Disconnect,
    DisconnectWithinRequest,
    Reset,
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
    /// Overwrites a few fields of a hash this many times, which takes no room.
    Updates {
        client: usize,
        count: u64,
    },
    Abandon {
        database: u32,
        queued: Write,
        exit: Exit,
    },
    /// A worker blocks on a queue that stays empty, or the one that is blocked there disconnects.
    IdleWorker {
        is_present: bool,
    },
    Clock {
        offset_seconds: i64,
    },
}

impl Step {
    pub const NESTED_VALUE_BYTES: u64 = 20_000;

    pub fn draw(rng: &mut SmallRng, version: u64, database: u32, has_other_module: bool) -> Self {
        let client = rng.random_range(0..CLIENTS);
        let first = rng.random_range(0..PAGES);
        let pages = (first..first + 150).map(|n| page_name(n % PAGES));
        let page = |key| Write { key, bytes: PAGE_BYTES, version };
        let next = page(page_name(first));
        // In a cluster, a transaction's keys must share a slot.
        let key = format!("{{large}}:{}", rng.random_range(0..8));
        let large = Write { key, bytes: rng.random_range(0..=LIMIT / 5), version };
        let values = large.bytes / Self::NESTED_VALUE_BYTES;
        match rng.random_range(0..50) {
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
            13..16 => Self::Updates { client, count: (LIMIT / 4 + large.bytes / 3) / UPDATE_BYTES },
            16..19 => {
                let exits = [Exit::Disconnect, Exit::DisconnectWithinRequest, Exit::Reset];
                Self::Abandon { database, queued: large, exit: *exits.choose(rng).unwrap() }
            }
            19..21 => Self::IdleWorker { is_present: rng.random_bool(0.7) },
            21..23 => Self::Clock { offset_seconds: *CLOCK_OFFSETS.choose(rng).unwrap() },
            23..32 => Self::Read { client, keys: pages.collect() },
            _ => Self::Pipeline { client, writes: pages.map(page).collect() },
        }
    }

    /// Of the requests that it can have in the server at one time.
    pub fn request_bytes(&self) -> u64 {
        match self {
            Self::Pipeline { writes, .. } | Self::Transaction { writes, .. } => {
                writes.iter().map(|write| write.bytes).sum()
            }
            Self::Job { job, .. } => 2 * job.bytes,
            Self::Paused { write, .. } | Self::Forbidden(write) => write.bytes,
            Self::Abandon { queued, .. } => queued.bytes,
            _ => 0,
        }
    }

    /// Of the values that it stores, and that are in no request.
    pub fn nested_bytes(&self) -> u64 {
        match self {
            Self::Script { values, .. } | Self::Hold { values, .. } => {
                values * Self::NESTED_VALUE_BYTES
            }
            _ => 0,
        }
    }
}
