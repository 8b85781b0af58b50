//! A key's class: `uses << 3 | gap` once it has been read or updated again.
//!
//! `uses` is a Morris counter in base two. `gap` is a moving average of the base-four logarithm
//! of the ticks between uses. Before that, the class counts the writes that no read asked for.

use super::age::{self, AGES};

const MAX_USES: u8 = 5;
/// The class of a key that a write created with no read before it. Each overwrite adds one.
pub const WRITTEN: u8 = 1;
const MOST_WRITTEN: u8 = 3;
pub const FIRST_REUSED: u8 = 8;
/// The model's rows are class 0, then the reused classes, then the written ones.
pub const FIRST_WRITTEN_ROW: usize = 1 + 8 * MAX_USES as usize;
pub const ROWS: usize = FIRST_WRITTEN_ROW + MOST_WRITTEN as usize;
/// Uses closer than this, a fiftieth of a cache-full, are one burst and count once.
pub const BURST_TICKS: u16 = 6;
/// `uses` loses one for each 2^12 idle ticks, which is 16 cache-fulls.
const DECAY_BITS: u32 = 12;

const ROW_OF_CLASS: [u8; 64] = {
    let (mut rows, mut class) = ([0; 64], 1);
    while class < 64 {
        rows[class as usize] = match class {
            ..=MOST_WRITTEN => FIRST_WRITTEN_ROW as u8 + class - WRITTEN,
            _ if class < FIRST_REUSED => 0,
            _ if class >> 3 <= MAX_USES => class - 7,
            _ => FIRST_WRITTEN_ROW as u8 - 1,
        };
        class += 1;
    }
    rows
};

#[inline]
pub fn row(class: u8) -> usize {
    usize::from(ROW_OF_CLASS[usize::from(class) % 64])
}

pub fn is_reused_row(row: usize) -> bool {
    (1..FIRST_WRITTEN_ROW).contains(&row)
}

/// The reuses that usually lead to a class.
#[inline]
pub fn typical_reuses(class: u8) -> u32 {
    (1 << (class >> 3)) / 2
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

/// The class after a write replaced a value that nobody had read. That is no reuse, and one time in
/// two it halves the key's count of them.
#[inline]
pub fn overwritten_class(class: u8, random: u32) -> u8 {
    match class >> 3 {
        0 => (class + 1).clamp(WRITTEN + 1, MOST_WRITTEN),
        _ if random & 1 == 0 => class,
        1 => WRITTEN + 1,
        _ => class - 8,
    }
}

/// The reuses, and the ticks between them, that usually lead to a class.
pub fn typical_past(class: u8) -> (u32, Option<f64>) {
    (typical_reuses(class), (class >= FIRST_REUSED).then(|| 4f64.powf(f64::from(class & 7) + 0.5)))
}
