//! A number of keys, with their bytes.

use approx_evict::sketch::Weight;

use crate::commands::keyspace::Facts;
use crate::output::text::{bytes, keys};

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Amounts {
    pub keys: f64,
    /// 0 where the server gives no sizes.
    pub bytes: f64,
}

impl Amounts {
    /// Of one key.
    pub fn of(facts: &Facts) -> Self {
        Self { keys: 1.0, bytes: facts.bytes.unwrap_or(0) as f64 }
    }

    pub fn by(self, weight: Weight) -> f64 {
        if weight == Weight::Keys { self.keys } else { self.bytes }
    }

    pub fn plus(self, other: Self, times: f64) -> Self {
        Self { keys: self.keys + other.keys * times, bytes: self.bytes + other.bytes * times }
    }

    pub fn sum(all: impl IntoIterator<Item = Self>) -> Self {
        all.into_iter().fold(Self::default(), |sum, own| sum.plus(own, 1.0))
    }

    /// `None` for keys of unknown size.
    pub fn known_bytes(self) -> Option<u64> {
        (self.bytes > 0.0 || self.keys == 0.0).then_some(self.bytes.round() as u64)
    }

    pub fn describe(self) -> String {
        match self.known_bytes() {
            Some(_) => format!("{} in {}", bytes(self.bytes), keys(self.keys)),
            None => keys(self.keys),
        }
    }
}
