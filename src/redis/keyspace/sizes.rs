//! A key's bytes, as `MEMORY USAGE ... SAMPLES 0` counts them.
//!
//! That command can take seconds, it is refused wherever a cluster node would redirect, and with
//! fewer samples it misses the one large element.
//!
//! The rules: a size covers the whole value, at a bounded cost for each call. Where the server
//! gives none, keys are deleted only by the least that they can hold, never by a guess.

use super::giants::{Giants, Payload};
use super::scan_state::Purpose;
use super::strings::Strings;
use crate::policy::Facts;
use crate::redis::api::{Ctx, Cursor, Kind, OpenKey, Str, assumed};
use crate::scope::Key;

/// The most elements, or nodes of a list or stream, that one call reads: about a millisecond.
pub const MAX_ELEMENTS: u64 = 16_384;
/// Enough to rank a key whose size goes into no sum.
const RANKING_ELEMENTS: u64 = 64;
/// What a string key takes beyond its name and value, on the low side, for the same purpose.
const RANKING_OVERHEAD: u64 = 48;
/// So few that an outlier is unlikely to be among them.
const CLEAN_ELEMENTS: u64 = 128;
const FEWEST_ELEMENTS: u64 = 4;
/// What an element of a long collection takes beyond its bytes, at the least and at the most.
const ELEMENT_OVERHEAD: (u64, u64) = (8, 160);
/// The same for a key, at the least and usually.
const KEY_OVERHEAD: (u64, u64) = (16, 56);
/// An element or string this short may be stored as a number.
const LONGEST_NUMBER: u64 = 20;
/// Without the server's figure, collections up to this long are read through.
const MAX_READ_ELEMENTS: u64 = 1024;
/// What MEMORY USAGE leaves out: a key's place in the table, and in that of expiries.
const TABLE_BYTES_PER_KEY: u64 = 12;
const EXPIRY_ENTRY_BYTES: u64 = 24;

/// What a key adds to `used_memory` beyond its MEMORY USAGE.
pub fn table_bytes(has_ttl: bool) -> u64 {
    let entry = if assumed().release.keeps_expiry_in_key() { 0 } else { EXPIRY_ENTRY_BYTES };
    TABLE_BYTES_PER_KEY + if has_ttl { TABLE_BYTES_PER_KEY + entry } else { 0 }
}

/// What an open key shows of its size, packed into `Facts::size_hint`.
#[derive(Clone, Copy)]
pub struct Shape {
    /// `None` if the value was not looked at.
    pub kind: Option<Kind>,
    pub len: u64,
    pub only_for_ranking: bool,
}

impl Shape {
    const KINDS: [Option<Kind>; 5] =
        [None, Some(Kind::String), Some(Kind::Table), Some(Kind::Sequence), Some(Kind::Foreign)];

    #[inline]
    pub fn of(key: &OpenKey<'_>, only_for_ranking: bool) -> Self {
        Self { kind: Some(key.kind()), len: key.len(), only_for_ranking }
    }

    #[inline]
    pub fn packed(self) -> u64 {
        self.len << 4
            | u64::from(self.only_for_ranking) << 3
            | self.kind.map_or(0, |kind| kind as u64 + 1)
    }

    #[inline]
    pub fn unpacked(hint: u64) -> Self {
        Self {
            kind: Self::KINDS[hint as usize & 7],
            len: hint >> 4,
            only_for_ranking: hint & 8 != 0,
        }
    }

    /// A string that is only being ranked goes by its length.
    #[inline]
    pub fn ranking_bytes(self, name: &[u8]) -> Option<u64> {
        (self.only_for_ranking && self.kind == Some(Kind::String))
            .then_some(name.len() as u64 + self.len + RANKING_OVERHEAD)
    }

    /// The elements that measuring it reads.
    #[inline]
    pub fn cost(self) -> u64 {
        match self.kind {
            Some(Kind::String) | None => 0,
            _ => self.len.min(if self.only_for_ranking { RANKING_ELEMENTS } else { MAX_ELEMENTS }),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Whole(u64),
    /// In these two the value may hold much more.
    Unwalked(u64),
    Foreign(u64),
    Refused {
        at_least: u64,
        usual: u64,
    },
}

impl Size {
    #[inline]
    pub fn bytes(self, purpose: Purpose) -> u64 {
        match self {
            Self::Whole(bytes) | Self::Unwalked(bytes) | Self::Foreign(bytes) => bytes,
            Self::Refused { usual, .. } if purpose == Purpose::Report => usual,
            Self::Refused { at_least, .. } => at_least,
        }
    }
}

pub struct Sizes {
    strings: Strings,
    pub giants: Giants,
}

impl Sizes {
    pub fn new() -> Self {
        Self { strings: Strings::default(), giants: Giants::new() }
    }

    /// Without asking the server. `rough` accepts a size that is right only on average.
    #[inline(always)]
    pub fn recall(&mut self, key: Key<'_>, facts: &Facts, rough: bool) -> Option<Size> {
        let shape = Shape::unpacked(facts.size_hint);
        (shape.kind == Some(Kind::String)).then_some(())?;
        if let Some(bytes) = shape.ranking_bytes(key.name) {
            return Some(Size::Whole(bytes));
        }
        let expires = facts.expires_at_ms.is_some();
        self.strings.recall(key.name.len(), shape.len, expires, rough).map(Size::Whole)
    }

    /// In the selected database.
    pub fn measure(
        &mut self,
        ctx: Ctx<'_>,
        key: Key<'_>,
        facts: &Facts,
        clock_us: impl Fn() -> u64,
    ) -> Size {
        let shape = Shape::unpacked(facts.size_hint);
        let usage = |elements| memory_usage(ctx, key.name, elements);
        let needs_walk = || shape.len > MAX_ELEMENTS && !assumed().release.keeps_collection_sizes();
        let size = match shape.kind {
            Some(Kind::String) => usage(1).map(|bytes| {
                self.strings.learn(key.name.len(), shape.len, facts.expires_at_ms.is_some(), bytes);
                Size::Whole(bytes)
            }),
            _ if shape.only_for_ranking => usage(RANKING_ELEMENTS).map(Size::Unwalked),
            Some(Kind::Table) if needs_walk() => usage(MAX_ELEMENTS).map(|sampled| {
                match self.giants.payload(key, clock_us()) {
                    Some(payload) => Size::Whole(with_outliers(sampled, payload, shape.len, usage)),
                    // An outlier in the sample would be counted many times over.
                    None => {
                        Size::Unwalked(sampled.min(usage(CLEAN_ELEMENTS).unwrap_or(0) * 11 / 10))
                    }
                }
            }),
            Some(Kind::Foreign) => usage(MAX_ELEMENTS).map(Size::Foreign),
            _ => usage(MAX_ELEMENTS).map(Size::Whole),
        };
        size.unwrap_or_else(|| bounds(ctx, key.name, shape))
    }
}

fn with_outliers(
    sampled: u64,
    payload: Payload,
    len: u64,
    usage: impl Fn(u64) -> Option<u64>,
) -> u64 {
    let mut clean = (payload.outliers > 0).then(|| usage(CLEAN_ELEMENTS)).flatten();
    // An outlier among so few makes the figure far larger than the long sample's.
    if clean > Some(2 * sampled) {
        clean = usage(FEWEST_ELEMENTS);
    }
    let ordinary = clean.filter(|&clean| sampled > clean * 11 / 10).unwrap_or(sampled);
    let least = payload.ordinary + len * ELEMENT_OVERHEAD.0;
    let most = payload.ordinary * 5 / 4 + len * ELEMENT_OVERHEAD.1;
    // Only outliers can put the sample this far out. Otherwise the walk is just out of date.
    payload.outliers + if payload.outliers > 0 { ordinary.clamp(least, most) } else { ordinary }
}

/// `None` if the key is not there, or the server refuses.
pub fn memory_usage(ctx: Ctx<'_>, name: &[u8], elements: u64) -> Option<u64> {
    let words = [name, b"SAMPLES", elements.to_string().as_bytes()].map(Str::new);
    ctx.call(c"MEMORY", c"USAGE", &words.each_ref().map(Str::borrow))?.integer()
}

#[cold]
fn bounds(ctx: Ctx<'_>, name: &[u8], shape: Shape) -> Size {
    let stored = |len| if len > LONGEST_NUMBER { len } else { 1 };
    let (mut least, mut usual) = (shape.len, shape.len.saturating_mul(64));
    if shape.kind == Some(Kind::String) {
        (least, usual) = (stored(shape.len), shape.len);
    } else if shape.kind == Some(Kind::Table) && shape.len <= MAX_READ_ELEMENTS {
        let (name, mut cursor, mut read) = (Str::new(name), Cursor::new(), 0);
        if let Some(open) = OpenKey::peek(ctx, name.borrow()) {
            // An element's two parts come summed, and each of them may be a number.
            let mut add = |len: u64| read += stored(len.saturating_sub(2 * LONGEST_NUMBER));
            let _ = (0..4 * MAX_READ_ELEMENTS).all(|_| cursor.step_within(&open, &mut add));
        }
        (least, usual) = (read, usual.max(read));
    }
    let name_len = name.len() as u64;
    Size::Refused {
        at_least: KEY_OVERHEAD.0 + name_len + least,
        usual: KEY_OVERHEAD.1 + name_len + usual,
    }
}
