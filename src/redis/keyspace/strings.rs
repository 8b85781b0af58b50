//! The sizes of short strings, remembered by their shape.
//!
//! MEMORY USAGE costs as much as a whole eviction. The size of a short string follows from its
//! shape and never falls as the string grows, so where two lengths gave one size, every length
//! between them gives it too. Spot checks catch shapes for which that fails, such as strings with
//! spare room from APPEND; those are measured every time.

/// A longer string can keep the slack of the buffer that it arrived in.
const MAX_REMEMBERED_LEN: u64 = 16_384;
const SLOTS: usize = 256;
const MEASUREMENTS_TO_TRUST: u16 = 8;
const CHECK_EVERY: u16 = 128;
/// libc's allocator hands out a slightly larger block now and then.
const ALLOCATOR_SLACK: f32 = 32.0;

#[derive(Clone, Copy, Default)]
struct Known {
    shape: u32,
    /// The mean of the measurements, which all agree unless the fit says otherwise.
    bytes: f32,
    shortest: u16,
    longest: u16,
    uses: u16,
    fit: Fit,
}

impl Known {
    #[inline]
    fn covers(&self, shape: u32, len: u16) -> bool {
        self.shape == shape && (self.shortest..=self.longest).contains(&len)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    #[default]
    Exact,
    Rough,
    Refuted,
}

#[derive(Default)]
pub struct Strings(Vec<Known>);

impl Strings {
    /// The shape of a string, and the slot for it.
    #[inline(always)]
    fn slot(&mut self, name_len: usize, len: u64, expires: bool) -> Option<(u32, &mut Known)> {
        // Lengths are grouped in eighths of an octave.
        let group = (len <= MAX_REMEMBERED_LEN).then(|| f32::from(len as u16).to_bits() >> 20)?;
        let shape = (name_len as u32) << 13 | group << 2 | u32::from(expires) << 1 | 1;
        if self.0.is_empty() {
            self.0.resize(SLOTS, Known::default());
        }
        Some((shape, &mut self.0[(shape.wrapping_mul(0x9e37_79b1) >> 24) as usize % SLOTS]))
    }

    /// `None` if the key must be measured. `rough` accepts a size that is right only on average.
    #[inline(always)]
    pub fn recall(&mut self, name_len: usize, len: u64, expires: bool, rough: bool) -> Option<u64> {
        let (shape, known) = self.slot(name_len, len, expires)?;
        if !known.covers(shape, len as u16)
            || known.fit > if rough { Fit::Rough } else { Fit::Exact }
        {
            return None;
        }
        known.uses = known.uses.wrapping_add(1);
        (known.uses > MEASUREMENTS_TO_TRUST && !known.uses.is_multiple_of(CHECK_EVERY))
            .then_some(u64::from((known.bytes + 0.5) as u32))
    }

    pub fn learn(&mut self, name_len: usize, len: u64, expires: bool, bytes: u64) {
        let Some((shape, known)) = self.slot(name_len, len, expires) else { return };
        let (len, covered) = (len as u16, known.covers(shape, len as u16));
        let error = bytes as f32 - known.bytes;
        if known.shape != shape {
            *known = Known {
                shape,
                bytes: bytes as f32,
                shortest: len,
                longest: len,
                uses: 1,
                fit: Fit::Exact,
            };
        } else if error == 0.0 {
            (known.shortest, known.longest) = (known.shortest.min(len), known.longest.max(len));
        } else if covered {
            let is_slack = error.abs() <= ALLOCATOR_SLACK.min(known.bytes / 4.0);
            known.fit = known.fit.max(if is_slack { Fit::Rough } else { Fit::Refuted });
            known.bytes += error / 16.0;
        }
    }
}
