//! The `approx.*` configs that are integers, one row for each.

use crate::evict::{KeepRecent, Tuning};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Numbers {
    pub slice_us: u64,
    pub rate_limit: u64,
    pub samples: u64,
    pub pool_size: u64,
    pub batch: u64,
    pub lfu_log_factor: u64,
    pub lfu_decay_minutes: u64,
    pub keep_recent: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct Number {
    pub name: &'static str,
    pub default: u64,
    pub min: u64,
    pub max: u64,
    field: Field,
}

type Field = fn(&mut Numbers) -> &mut u64;

const fn row(name: &'static str, default: u32, min: u64, max: u32, field: Field) -> Number {
    Number { name, default: default as u64, min, max: max as u64, field }
}

#[rustfmt::skip]
pub const NUMBERS: [Number; 8] = [
    row("slice-us", 500, 10, 100_000, |all| &mut all.slice_us),
    row("rate-limit", 0, 0, 1_000_000_000, |all| &mut all.rate_limit),
    row("samples", Tuning::DEFAULT.samples, 1, Tuning::MAX_SAMPLES, |all| &mut all.samples),
    row("pool-size", Tuning::DEFAULT.pool_size, 1, Tuning::MAX_POOL_SIZE, |all| &mut all.pool_size),
    row("batch", Tuning::DEFAULT.batch, 1, Tuning::MAX_BATCH, |all| &mut all.batch),
    row("lfu-log-factor", 10, 0, 1_000_000, |all| &mut all.lfu_log_factor),
    row("lfu-decay-time", 1, 0, 1_000_000, |all| &mut all.lfu_decay_minutes),
    row("keep-recent", KeepRecent::DEFAULT.percent(), 0, KeepRecent::MAX_PERCENT, |all| &mut all.keep_recent),
];

impl Number {
    pub fn get(&self, mut numbers: Numbers) -> u64 {
        *(self.field)(&mut numbers)
    }

    pub fn set(&self, numbers: &mut Numbers, value: u64) {
        *(self.field)(numbers) = value;
    }
}

pub(super) fn default_numbers() -> Numbers {
    let mut numbers = Numbers::default();
    NUMBERS.iter().for_each(|number| number.set(&mut numbers, number.default));
    numbers
}
