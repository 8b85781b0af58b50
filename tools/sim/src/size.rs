//! The size of the cache that a trace is run through.

use std::fmt;
use std::str::FromStr;

use approx_evict::syntax::typed_bytes;

use crate::report::percent;
use crate::trace::{Step, Trace};

/// About what an empty server takes.
const SERVER_BYTES: u64 = 1 << 20;
const LEAST_MAXMEMORY: u64 = 2 << 20;
/// What a server adds to a key's name and value: always, and for a TTL.
const KEY_BYTES: u32 = 64;
const TTL_BYTES: u32 = 32;

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Size {
    /// Of the trace's footprint.
    Share(f64),
    /// A whole server's.
    Maxmemory(u64),
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let size = match text.trim_end_matches('%').parse::<f64>() {
            Ok(percent) => {
                (0.001..=100.0).contains(&percent).then_some(Self::Share(percent / 100.0))
            }
            Err(_) => typed_bytes(text.as_bytes())
                .filter(|&bytes| bytes >= LEAST_MAXMEMORY)
                .map(Self::Maxmemory),
        };
        size.ok_or(
            "expected a percentage from 0.001 to 100, or a maxmemory of 2mb or more, such as 8gb",
        )
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Share(share) => write!(f, "{}%", percent(share)),
            Self::Maxmemory(bytes) => {
                let (shift, unit) = if bytes >= 1 << 30 { (30, "gb") } else { (20, "mb") };
                write!(
                    f,
                    "{}{unit}",
                    (bytes as f64 * 100.0 / (1u64 << shift) as f64).round() / 100.0
                )
            }
        }
    }
}

/// The allocator has four sizes of block for each doubling.
fn allocated(bytes: u32) -> u32 {
    bytes.next_multiple_of((1 << bytes.max(1).ilog2().saturating_sub(2)).max(8))
}

impl Size {
    /// What each key takes out of the capacity, and the capacity. Under a `maxmemory`, a policy's own
    /// `bytes_per_key` count too.
    pub fn costs_and_capacity(self, trace: &Trace, bytes_per_key: u32) -> (Vec<u32>, u64) {
        match self {
            Self::Share(share) => {
                (trace.sizes.clone(), ((trace.footprint() as f64 * share) as u64).max(1))
            }
            Self::Maxmemory(bytes) => {
                let more = trace.mean_name_len
                    + KEY_BYTES
                    + bytes_per_key
                    + if trace.has_ttls { TTL_BYTES } else { 0 };
                // A string has a header and an end mark.
                (
                    trace.sizes.iter().map(|&size| allocated(size + 6) + more).collect(),
                    bytes - SERVER_BYTES,
                )
            }
        }
    }

    /// Of the memory that all of the trace's keys would take.
    pub fn share(self, trace: &Trace) -> f64 {
        let Self::Share(share) = self else {
            let (costs, capacity) = self.costs_and_capacity(trace, 0);
            return capacity as f64 / costs.iter().map(|&cost| f64::from(cost)).sum::<f64>();
        };
        share
    }

    /// The share of the trace's reads that come before such a cache is first full. `None` if it never is.
    pub fn warming_share(self, trace: &Trace) -> Option<f64> {
        let (costs, capacity) = self.costs_and_capacity(trace, 0);
        let (mut held, mut used, mut reads) = (vec![false; costs.len()], 0, 0);
        trace.steps().find_map(|step| {
            let key = step.key()? as usize;
            let is_held = step.creates() || held[key] && step != Step::Delete(key as u32);
            used += u64::from(costs[key]) * u64::from(is_held);
            used -= u64::from(costs[key]) * u64::from(std::mem::replace(&mut held[key], is_held));
            reads += u64::from(step.is_read());
            (used > capacity).then(|| reads as f64 / trace.len as f64)
        })
    }
}
