//! From evidence to ranks: a hazard of reuse for each cell, then the best hits per tick over all
//! the horizons for which a key could be kept (a Gittins index).

use super::TICKS_PER_FULL;
use super::age::{self, AGES};
use super::class::{self, ROWS};

/// The weight of each prior, in reuses: for all classes together, for one class against the
/// rest, and for one cell.
const OVERALL_PRIOR: f32 = 2.0;
const CLASS_PRIOR: f32 = 1.0;
const CELL_PRIOR: f32 = 32.0;
/// With no evidence, a key that has been reused is this many times as likely to be again.
const REUSED_ODDS: f32 = 2.0;
/// A loop's period drifts, so each age keeps this much of the hazard of the age before.
const LATE_SHARE: f32 = 0.6;
/// The age at which a key's doubt has fallen to half.
const DOUBT_TICKS: f32 = 128.0;
/// How much a cell learns from the next age of its class, and so on outward.
const NEIGHBOUR_WEIGHT: f32 = 0.5;
/// With no evidence, hazard is this over age, which ranks keys as LRU does.
const HAZARD_AT_FIRST: f32 = 0.2;
/// A key never reused is expected to earn at most this many times what such keys earned lately,
/// and far less once that is under this many hits a cache-full. So a crawl leaves a resting hot set.
const UNPROVEN_CEILING: f32 = 16.0;
const NEGLIGIBLE_HITS: f32 = 0.01;

#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    pub reuses: f32,
    /// Ticks that records spent in the cell.
    pub waited: f32,
}

impl Evidence {
    pub fn scale(&mut self, factor: f32) {
        // Flushed to zero in good time, because arithmetic on subnormals is slow.
        let scaled = |value: f32| if value < 1e-6 { 0.0 } else { value * factor };
        *self = Self { reuses: scaled(self.reuses), waited: scaled(self.waited) };
    }

    fn hazard(self, prior: f32, weight: f32) -> f32 {
        (self.reuses + weight) / (self.waited + weight / prior)
    }
}

/// `unproven` is the recent evidence on keys never reused, at all ages together. `doubt` is a
/// number of hits that any key may earn, whatever the evidence. `age_factors` scale the result.
pub fn rebuild(
    evidence: &[[Evidence; AGES]; ROWS],
    unproven: Evidence,
    doubt: f32,
    age_factors: &[f32; AGES],
    density: &mut [[f32; AGES]; ROWS],
) {
    let overall = overall_hazards(evidence);
    let rate = (unproven.reuses + 1.0) / unproven.waited;
    let ceiling =
        UNPROVEN_CEILING * rate * (rate * TICKS_PER_FULL as f32 / NEGLIGIBLE_HITS).min(1.0);
    for (row, (cells, density)) in evidence.iter().zip(density).enumerate() {
        let is_reused = class::is_reused_row(row);
        let odds = if is_reused { REUSED_ODDS } else { 1.0 };
        *density = best_densities(&class_hazards(cells, &overall, odds));
        for (bucket, density) in density.iter_mut().enumerate() {
            *density += doubt / (age::start(bucket) + DOUBT_TICKS);
            // Before the ceiling, so that a flood's keys all rank alike and need no search.
            *density *= age_factors[bucket];
            *density = if is_reused { *density } else { density.min(ceiling) };
        }
    }
}

fn overall_hazards(evidence: &[[Evidence; AGES]; ROWS]) -> [f32; AGES] {
    let mut hazard_times_age = HAZARD_AT_FIRST;
    std::array::from_fn(|bucket| {
        let total = evidence.iter().fold(Evidence::default(), |total, cells| Evidence {
            reuses: total.reuses + cells[bucket].reuses,
            waited: total.waited + cells[bucket].waited,
        });
        let age = age::start(bucket) + 1.0;
        let hazard = total.hazard(hazard_times_age / age, OVERALL_PRIOR);
        hazard_times_age = (hazard * age).max(1e-4);
        hazard
    })
}

/// A thin cell leans on the overall hazard, scaled by how its class fares at nearby ages.
fn class_hazards(cells: &[Evidence; AGES], overall: &[f32; AGES], odds: f32) -> [f32; AGES] {
    let mut nearby = [(CLASS_PRIOR * odds, CLASS_PRIOR); AGES];
    for reversed in [false, true] {
        let (mut seen, mut expected) = (0.0, 0.0);
        for step in 0..AGES {
            let bucket = if reversed { AGES - 1 - step } else { step };
            nearby[bucket].0 += seen;
            nearby[bucket].1 += expected;
            seen = (seen + cells[bucket].reuses) * NEIGHBOUR_WEIGHT;
            expected = (expected + cells[bucket].waited * overall[bucket]) * NEIGHBOUR_WEIGHT;
        }
    }
    let own: [f32; AGES] = std::array::from_fn(|bucket| {
        let (seen, expected) = nearby[bucket];
        cells[bucket].hazard(overall[bucket] * seen / expected, CELL_PRIOR).max(1e-20)
    });
    std::array::from_fn(|bucket| own[bucket].max(own[bucket.saturating_sub(1)] * LATE_SHARE))
}

/// About `1 - exp(-exposure)`, without a call to the maths library.
fn chance_of_hit(exposure: f32) -> f32 {
    let x = exposure.min(16.0);
    let growth = x * (1.0 + x * (0.5 + x / 6.0));
    (growth / (1.0 + growth)).min(0.99)
}

/// Working back from the oldest age, a stretch of ages absorbs the following stretches for as
/// long as they raise its ratio. Each is absorbed once, so the whole takes linear time.
fn best_densities(hazards: &[f32; AGES]) -> [f32; AGES] {
    // For each stretch, the nearest last: the chance of a hit in it, and the expected ticks held.
    let mut stretches = [(0.0f32, 0.0f32); AGES];
    let mut depth = 0;
    let mut densities = [0.0; AGES];
    for bucket in (0..AGES).rev() {
        let mut hit = chance_of_hit(hazards[bucket] * age::width(bucket));
        let mut held = hit / hazards[bucket];
        while depth > 0 && stretches[depth - 1].0 * held > hit * stretches[depth - 1].1 {
            depth -= 1;
            let unhit = 1.0 - hit;
            hit += unhit * stretches[depth].0;
            held += unhit * stretches[depth].1;
        }
        stretches[depth] = (hit, held);
        depth += 1;
        densities[bucket] = hit / held;
    }
    densities
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_linear_method_finds_the_best_horizon() {
        let mut rng = SmallRng::seed_from_u64(2);
        for _ in 0..200 {
            let hazards = std::array::from_fn(|bucket| {
                rng.random::<f32>().powi(4) / age::width(bucket) + 1e-9
            });
            for (first, found) in best_densities(&hazards).into_iter().enumerate() {
                let (mut hit, mut held, mut best) = (0.0f32, 0.0, 0.0f32);
                for (bucket, hazard) in hazards.iter().enumerate().skip(first) {
                    let here = (1.0 - hit) * chance_of_hit(hazard * age::width(bucket));
                    (hit, held) = (hit + here, held + here / hazard);
                    best = best.max(hit / held);
                }
                assert!((found / best - 1.0).abs() < 1e-3, "{found} against {best}");
            }
        }
    }
}
