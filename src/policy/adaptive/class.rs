//! A key's class: `uses << 3 | gap`, and 0 until the key is used a second time.
//!
//! `uses` is a Morris counter in base two. `gap` is a moving average of the base-four logarithm
//! of the ticks between uses.

use super::age::{self, AGES};

const MAX_USES: u8 = 5;
pub const ROWS: usize = 1 + 8 * MAX_USES as usize;
/// Uses closer than this, a fiftieth of a cache-full, are one burst and count once.
pub const BURST_TICKS: u16 = 6;
/// `uses` loses one for each 2^12 idle ticks, which is 16 cache-fulls.
const DECAY_BITS: u32 = 12;

#[inline]
pub fn row(class: u8) -> usize {
    usize::from(class.saturating_sub(7)).min(ROWS - 1)
}

/// The reuses that usually lead to the classes of a row.
pub fn reuses_in_row(row: usize) -> f32 {
    typical_past(row as u8 + 7).0 as f32
}

/// The gap after a use at each bucket of age: for each gap before, and last for a first reuse.
const NEXT_GAPS: [[u8; AGES]; 9] = {
    let (mut gaps, mut at) = ([[0; AGES]; 9], 0);
    while at < 9 * AGES {
        let (gap, bucket) = (at / AGES, at % AGES);
        let quarters = if bucket < 28 { bucket } else { 28 };
        gaps[gap][bucket] =
            if gap == 8 { quarters / 4 } else { (3 * quarters + 7 * (4 * gap + 2)) / 40 } as u8;
        at += 1;
    }
    gaps
};

/// The class after a use that came `age` ticks after the one before. Past the first reuse only
/// hits add to `uses`, so that keys of a loop do not keep displacing their equals.
#[inline]
pub fn next_class(class: u8, age: u16, missed: bool, random: u32) -> u8 {
    let (uses, gap) = (class >> 3, class & 7);
    let gap = match age < BURST_TICKS && uses > 0 {
        true => gap,
        false => NEXT_GAPS[if uses == 0 { 8 } else { usize::from(gap) }][age::bucket(age)],
    };
    let lost = (u32::from(age) + (random >> (32 - DECAY_BITS))) >> DECAY_BITS;
    let uses = uses.saturating_sub(lost as u8);
    let lucky = random.trailing_zeros() + 1 >= u32::from(uses);
    let counts = (uses == 0) | ((age >= BURST_TICKS) & lucky & !missed);
    (uses + u8::from(counts)).min(MAX_USES) << 3 | gap
}

/// The reuses, and the ticks between them, that usually lead to a class.
pub fn typical_past(class: u8) -> (u32, Option<f64>) {
    ((1 << (class >> 3)) / 2, (class != 0).then(|| 4f64.powf(f64::from(class & 7) + 0.5)))
}
