//! Ages in ticks, in buckets of half an octave: 0, 1, 2, 3, 4, 6, 8, 12, 16, 24...

pub const AGES: usize = 32;

/// The buckets of the ages below 512.
const BUCKETS: [u8; 512] = {
    let (mut buckets, mut age) = ([0; 512], 0);
    while age < 512 {
        let octave = (age | 2usize).ilog2() as usize;
        buckets[age] = (2 * octave - 2 + (age >> (octave - 1))) as u8;
        age += 1;
    }
    buckets
};

#[inline(always)]
pub fn bucket(age: u16) -> usize {
    // Dividing by 256 takes away eight octaves.
    let bucket =
        if age < 512 { BUCKETS[usize::from(age)] } else { BUCKETS[usize::from(age >> 8)] + 16 };
    usize::from(bucket) % AGES
}

const STARTS: [f32; AGES + 1] = {
    let (mut starts, mut bucket) = ([0.0; AGES + 1], 1);
    while bucket <= AGES {
        starts[bucket] = (((2 + (bucket & 1)) << (bucket / 2)) / 2) as f32;
        bucket += 1;
    }
    starts
};

#[inline]
pub fn start(bucket: usize) -> f32 {
    STARTS[bucket]
}

#[inline]
pub fn share_passed(bucket: usize, age: f32) -> f32 {
    // Widths are powers of two, so this is a division.
    let halvings = (bucket as u32 / 2).saturating_sub(1);
    ((age - start(bucket)) * f32::from_bits(1f32.to_bits() - (halvings << 23))).min(1.0)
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
            let (start, end) = (start(bucket(age)), start(bucket(age) + 1));
            assert_eq!(start + share_passed(bucket(age), age.into()) * (end - start), age.into());
        }
    }
}
