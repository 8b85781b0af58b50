//! Measures the keys that the level may not take. The curve learns of keys from their traffic, and
//! these often have none.

use crate::evict::SizeJob;
use crate::redis::api::Ctx;
use crate::redis::keyspace::{Dataset, Keyspace, ScanState, table_bytes};
use crate::redis::server::Role;
use crate::scope::{OwnedKey, Scope};
use crate::sketch::Outliers;

const SAMPLED_KEYS: u64 = 4096;
/// A measurement is followed by a rest this many times as long, and of this long at least.
const REST_PER_MEASUREMENT: u64 = 200;
const MIN_REST_US: u64 = 500_000;

pub struct Unevictable {
    /// Keys without a TTL count too.
    volatile_only: bool,
    job: SizeJob,
    scan: ScanState,
    /// Keys and bytes: of the sample, then of the giants.
    sums: [(f64, f64); 2],
    spent_us: u64,
    due_us: u64,
}

pub enum Progress {
    Resting,
    Measuring,
    Measured { keys: u64, bytes: u64 },
}

impl Unevictable {
    pub fn new(volatile_only: bool) -> Self {
        let (scan, sums, spent_us, due_us) = Default::default();
        let job = SizeJob::new(Scope::default(), Some(SAMPLED_KEYS), None);
        Self { volatile_only, job, scan, sums, spent_us, due_us }
    }

    pub fn step(
        &mut self,
        ctx: Ctx<'_>,
        dataset: &mut Dataset,
        giants: &mut Outliers<OwnedKey>,
        ends_us: u64,
    ) -> Progress {
        let started_us = dataset.elapsed_us();
        if started_us < self.due_us || dataset.server.role == Role::Loading {
            return Progress::Resting;
        }
        let mut host = Keyspace::new(ctx, dataset, &mut self.scan, None);
        let is_done = self.job.step_sampling(&mut host, giants, ends_us, |shown| {
            let Some((sample, bytes, is_giant)) = shown else {
                return self.sums = Default::default();
            };
            if sample.facts.protected || self.volatile_only && !sample.expires() {
                let sum = &mut self.sums[usize::from(is_giant)];
                *sum = (sum.0 + 1.0, sum.1 + (bytes + table_bytes(sample.expires())) as f64);
            }
        });
        drop(host);
        let now_us = dataset.elapsed_us();
        self.spent_us += now_us - started_us;
        if !is_done {
            return Progress::Measuring;
        }
        let ([sample, giants], scale) = (self.sums, self.job.scale());
        let due_us = now_us + (self.spent_us * REST_PER_MEASUREMENT).max(MIN_REST_US);
        *self = Self { due_us, ..Self::new(self.volatile_only) };
        Progress::Measured {
            keys: (sample.0 * scale + giants.0) as u64,
            bytes: (sample.1 * scale + giants.1) as u64,
        }
    }
}
