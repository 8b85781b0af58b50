//! A key's bytes, as MEMORY USAGE counts them.
//!
//! That command costs as much as a whole eviction. The size of a short string follows from its
//! shape and never falls as the string grows, so where two lengths gave one size, every length
//! between them gives it too. Spot checks catch shapes for which that fails, such as strings with
//! spare room from APPEND; those are measured every time.

use crate::policy::Facts;
use crate::redis::api::{Ctx, OpenKey, Str};

const STRING: u64 = 1 << 63;
/// A longer string can keep the slack of the buffer that it arrived in.
const MAX_REMEMBERED_LEN: u64 = 16_384;
const SLOTS: usize = 256;
const MEASUREMENTS_TO_TRUST: u16 = 8;
const CHECK_EVERY: u16 = 64;
/// libc's allocator hands out a slightly larger block now and then.
const ALLOCATOR_SLACK: f32 = 32.0;

#[inline]
pub fn size_hint(key: &OpenKey<'_>) -> u64 {
    key.len() | if key.is_string() { STRING } else { 0 }
}

#[inline]
fn string_len(hint: u64) -> Option<u64> {
    (hint & STRING != 0).then_some(hint & !STRING)
}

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
pub struct Sizes(Vec<Known>);

impl Sizes {
    /// `ask` measures the key for real. `rough` accepts a size that is right only on average.
    #[inline]
    pub fn get(
        &mut self,
        name_len: usize,
        facts: &Facts,
        rough: bool,
        ask: impl FnOnce() -> u64,
    ) -> u64 {
        let Some(len) = string_len(facts.size_hint).filter(|&len| len <= MAX_REMEMBERED_LEN) else {
            return ask();
        };
        // Lengths are grouped in eighths of an octave.
        let (len, group) = (len as u16, (len as f32).to_bits() >> 20);
        let shape = (name_len as u32) << 13
            | group << 2
            | u32::from(facts.expires_at_ms.is_some()) << 1
            | 1;
        self.0.resize(SLOTS, Known::default());
        let known = &mut self.0[(shape.wrapping_mul(0x9e37_79b1) >> 24) as usize % SLOTS];
        let covered = known.shape == shape && (known.shortest..=known.longest).contains(&len);
        if covered && known.fit <= if rough { Fit::Rough } else { Fit::Exact } {
            known.uses = known.uses.wrapping_add(1);
            if known.uses > MEASUREMENTS_TO_TRUST && !known.uses.is_multiple_of(CHECK_EVERY) {
                return (known.bytes + 0.5) as u64;
            }
        }
        let bytes = ask();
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
        bytes
    }
}

/// In the selected database.
pub fn memory_usage(ctx: Ctx<'_>, name: &[u8], hint: u64) -> u64 {
    let reply = ctx.call(c"MEMORY", c"USAGE", &[Str::new(name).borrow()]);
    // A cluster node refuses the command for a slot that it does not serve, as a replica never
    // does. Typical overheads stand in for it there.
    let guess = || 56 + name.len() as u64 + string_len(hint).unwrap_or(hint.saturating_mul(64));
    reply.and_then(|reply| reply.integer()).unwrap_or_else(guess)
}
