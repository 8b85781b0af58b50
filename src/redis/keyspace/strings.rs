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
const CHECK_EVERY: u16 = 64;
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
    /// `ask` measures the key for real. `rough` accepts a size that is right only on average.
    #[inline]
    pub fn get(
        &mut self,
        name_len: usize,
        len: u64,
        expires: bool,
        rough: bool,
        ask: impl FnOnce() -> Option<u64>,
    ) -> Option<u64> {
        if len > MAX_REMEMBERED_LEN {
            return ask();
        }
        // Lengths are grouped in eighths of an octave.
        let (len, group) = (len as u16, (len as f32).to_bits() >> 20);
        let shape = (name_len as u32) << 13 | group << 2 | u32::from(expires) << 1 | 1;
        self.0.resize(SLOTS, Known::default());
        let known = &mut self.0[(shape.wrapping_mul(0x9e37_79b1) >> 24) as usize % SLOTS];
        let covered = known.shape == shape && (known.shortest..=known.longest).contains(&len);
        if covered && known.fit <= if rough { Fit::Rough } else { Fit::Exact } {
            known.uses = known.uses.wrapping_add(1);
            if known.uses > MEASUREMENTS_TO_TRUST && !known.uses.is_multiple_of(CHECK_EVERY) {
                return Some((known.bytes + 0.5) as u64);
            }
        }
        let bytes = ask()?;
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
        Some(bytes)
    }
}
