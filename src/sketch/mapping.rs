//! Value to bucket: bucket `i` covers `(g^(i-1), g^i]` with `g = (1 + alpha) / (1 - alpha)`.
//!
//! A logarithm is most of the cost of an insertion. A table and two series terms get within
//! `LOG2_ERROR`; only a value that close to a bucket's edge pays for the real one, so the result
//! is always the bucket that the real logarithm gives.

use std::f64::consts::{LN_2, LOG2_E};

const TABLE_BITS: u32 = 7;
/// The first dropped term is r^3/3 with |r| < 2^-8.
const LOG2_ERROR: f64 = 4e-8;
/// Adding 1.5 * 2^52 rounds to the nearest integer and leaves it in the low mantissa bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// For each stretch of the mantissa: the reciprocal and the log2 of its centre.
static CENTRES: [(f64, f64); 1 << TABLE_BITS] = {
    let mut table = [(0.0, 0.0); 1 << TABLE_BITS];
    let mut row = 0;
    while row < table.len() {
        let centre = 1.0 + (row as f64 + 0.5) / table.len() as f64;
        // ln x = 2 atanh((x - 1) / (x + 1)); f64::ln is not const.
        let z = (centre - 1.0) / (centre + 1.0);
        let (mut power, mut sum, mut odd) = (z, 0.0, 1.0);
        while odd < 40.0 {
            sum += power / odd;
            power *= z * z;
            odd += 2.0;
        }
        table[row] = (1.0 / centre, 2.0 * sum * LOG2_E);
        row += 1;
    }
    table
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Mapping {
    pub alpha: f64,
    ln_gamma: f64,
    buckets_per_octave: f64,
    safe_distance: f64,
}

impl Mapping {
    pub fn new(alpha: f64) -> Self {
        let ln_gamma = (2.0 * alpha / (1.0 - alpha)).ln_1p();
        let buckets_per_octave = LN_2 / ln_gamma;
        let safe_distance = 0.5 - LOG2_ERROR * buckets_per_octave;
        Self { alpha, ln_gamma, buckets_per_octave, safe_distance }
    }

    /// `value` must be positive and normal.
    #[inline]
    pub fn index(&self, value: f64) -> i32 {
        let bits = value.to_bits();
        let exponent = f64::from((bits >> 52) as i32 - 1023);
        let mantissa = f64::from_bits(bits & ((1 << 52) - 1) | 1f64.to_bits());
        let (reciprocal, log2) = CENTRES[(bits >> (52 - TABLE_BITS)) as usize % CENTRES.len()];
        let r = mantissa * reciprocal - 1.0;
        let log2 = exponent + log2 + r * (LOG2_E - r * (0.5 * LOG2_E));
        let centred = log2 * self.buckets_per_octave + 0.5;
        let rounded = centred + ROUNDER;
        if (centred - (rounded - ROUNDER)).abs() < self.safe_distance {
            rounded.to_bits() as i32
        } else {
            self.exact_index(value)
        }
    }

    #[cold]
    fn exact_index(&self, value: f64) -> i32 {
        (value.ln() / self.ln_gamma).ceil() as i32
    }

    pub fn upper_edge(&self, index: i32) -> f64 {
        (f64::from(index) * self.ln_gamma).exp()
    }

    /// The value within `alpha` of everything in the bucket.
    pub fn centre(&self, index: i32) -> f64 {
        self.upper_edge(index - 1) * (1.0 + self.alpha)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_fast_index_is_the_exact_index() {
        let mut rng = SmallRng::seed_from_u64(1);
        for alpha in [0.0001, 0.005, 0.01, 0.5] {
            let mapping = Mapping::new(alpha);
            for _ in 0..200_000 {
                let anywhere = f64::from_bits(rng.random_range(1 << 52..f64::MAX.to_bits()));
                let edge = mapping.upper_edge(rng.random_range(-500..500));
                for value in [anywhere, edge, edge * (1.0 + (rng.random::<f64>() - 0.5) * 1e-7)] {
                    assert_eq!(mapping.index(value), mapping.exact_index(value), "{value}");
                }
            }
        }
    }
}
