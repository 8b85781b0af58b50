//! Keys of known age and size, made with RESTORE ... IDLETIME.

use std::collections::HashMap;

use rand::prelude::*;

use crate::Client;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ValueType {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

impl ValueType {
    pub const ALL: &[Self] =
        &[Self::String, Self::Hash, Self::List, Self::Set, Self::SortedSet, Self::Stream];
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sizing {
    Independent,
    OlderAreLarger,
}

#[derive(Debug, Clone)]
pub struct Planted {
    pub name: String,
    pub idle_seconds: u64,
    pub value_size: usize,
    pub value_type: ValueType,
    /// By MEMORY USAGE, once planted.
    pub bytes: u64,
}

pub fn log_normal(rng: &mut SmallRng, median: f64, sigma: f64) -> f64 {
    let normal = (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt()
        * (std::f64::consts::TAU * rng.random::<f64>()).cos();
    median * (sigma * normal).exp()
}

/// Log-normal ages around six hours and log-normal sizes around 200 bytes.
pub fn plan(
    prefix: &str,
    count: usize,
    sizing: Sizing,
    types: &[ValueType],
    seed: u64,
) -> Vec<Planted> {
    const MEDIAN_IDLE: f64 = 21_600.0;
    let mut rng = SmallRng::seed_from_u64(seed);
    let key = |n: usize| {
        let idle = log_normal(&mut rng, MEDIAN_IDLE, 1.2).clamp(10.0, 3e6);
        let size = match sizing {
            Sizing::Independent => log_normal(&mut rng, 200.0, 1.0),
            Sizing::OlderAreLarger => {
                log_normal(&mut rng, 200.0 * (idle / MEDIAN_IDLE).powf(0.7), 0.4)
            }
        };
        let value_size = (size as usize / 8 + 1) * 8;
        Planted {
            name: format!("{prefix}{n}"),
            idle_seconds: idle as u64,
            value_size,
            value_type: types[n % types.len()],
            bytes: 0,
        }
    };
    (0..count).map(key).collect()
}

fn payload(client: &mut Client, mould: &str, value_type: ValueType, size: usize) -> Vec<u8> {
    let parts = if value_type == ValueType::String { 1 } else { size.div_ceil(48) };
    client.run_all((0..parts).map(|part| {
        let value = format!("{part:x<48}");
        match value_type {
            ValueType::String => format!("SET {mould} {}", "x".repeat(size)),
            ValueType::Hash => format!("HSET {mould} {part} {value}"),
            ValueType::List => format!("RPUSH {mould} {value}"),
            ValueType::Set => format!("SADD {mould} {value}"),
            ValueType::SortedSet => format!("ZADD {mould} {part} {value}"),
            ValueType::Stream => format!("XADD {mould} * field {value}"),
        }
    }));
    let payload = client.run(["DUMP", mould]).bytes().to_vec();
    client.run(["DEL", mould]);
    payload
}

pub fn restore(client: &mut Client, keys: &[Planted]) {
    let mut payloads = HashMap::new();
    for key in keys {
        payloads
            .entry((key.value_type, key.value_size))
            .or_insert_with(|| payload(client, &key.name, key.value_type, key.value_size));
    }
    client.run_all(keys.iter().map(|key| {
        let (payload, idle) =
            (payloads[&(key.value_type, key.value_size)].clone(), key.idle_seconds.to_string());
        [
            "RESTORE".into(),
            key.name.clone().into(),
            "0".into(),
            payload,
            "IDLETIME".into(),
            idle.into_bytes(),
        ]
    }));
}

/// Creates the keys, and fills in their `bytes`.
pub fn plant(client: &mut Client, keys: &mut [Planted]) {
    restore(client, keys);
    let usages =
        client.run_all(keys.iter().map(|key| ["MEMORY", "USAGE", &key.name, "SAMPLES", "0"]));
    keys.iter_mut().zip(usages).for_each(|(key, usage)| key.bytes = usage.int());
}

/// Finds which keys have gone, and takes them out of `keys`. Returns them, with the share of
/// them that exact LRU would also have taken to free as many bytes.
pub fn lru_precision(client: &mut Client, keys: &mut Vec<Planted>) -> (Vec<Planted>, f64) {
    keys.sort_by_key(|key| std::cmp::Reverse(key.idle_seconds));
    let exists = client.run_all(keys.iter().map(|key| ["EXISTS", &key.name]));
    let (before, mut exists) = (keys.clone(), exists.iter());
    let gone: Vec<_> =
        keys.extract_if(.., |_| exists.next().is_some_and(|reply| reply.int() == 0)).collect();
    let mut unfreed: u64 = gone.iter().map(|key| key.bytes).sum();
    let last_true_victim = before.iter().find(|key| {
        unfreed = unfreed.saturating_sub(key.bytes);
        unfreed == 0
    });
    let cutoff = last_true_victim.map_or(0, |key| key.idle_seconds);
    let right = gone.iter().filter(|key| key.idle_seconds >= cutoff).count();
    let precision = right as f64 / gone.len().max(1) as f64;
    (gone, precision)
}
