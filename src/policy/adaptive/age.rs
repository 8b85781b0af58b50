//! Ages in ticks, in buckets of half an octave: 0, 1, 2, 3, 4, 6, 8, 12, 16, 24...

pub const AGES: usize = 32;

#[inline]
pub fn bucket(age: u16) -> usize {
    let octave = (age | 2).ilog2();
    (2 * octave - 2 + u32::from(age >> (octave - 1))) as usize % AGES
}

pub fn start(bucket: usize) -> f32 {
    if bucket < 2 { bucket as f32 } else { ((2 + (bucket & 1)) << (bucket / 2 - 1)) as f32 }
}

/// A key is used, on average, half way through its first tick.
pub fn width(bucket: usize) -> f32 {
    if bucket == 0 { 0.5 } else { start(bucket + 1) - start(bucket) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_age_lies_within_its_bucket() {
        for age in 0..=u16::MAX {
            assert!((start(bucket(age))..start(bucket(age) + 1)).contains(&age.into()), "{age}");
        }
    }
}
