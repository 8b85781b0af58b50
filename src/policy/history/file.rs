//! The history as a stream of bytes. docs/formats.md has the layout.

use std::io::{self, Read, Write};

use super::table::Table;
use super::timeline::Timeline;
use super::{History, KeyHasher};
use crate::policy::adaptive::Learner;
use crate::policy::codec::{Decoder, Encoder, check};
use crate::sketch::Morris;

const MAGIC: [u8; 4] = *b"AXHS";
const VERSION: u8 = 2;
const MAX_SWAPPED_SPACES: u32 = 1 << 20;
/// Stands for a history whose spaces share their records.
const SHARED_SPACES: u32 = u32::MAX;
const MAX_TICK: u64 = 1 << 52;

/// Differs if names hash differently, as they do on another kind of processor.
fn fingerprint(hasher: &KeyHasher) -> u64 {
    let name: [u8; 300] = std::array::from_fn(|at| at as u8);
    [0, 3, 7, 16, 40, 300].iter().fold(0, |sum, &len| sum ^ hasher.hash(&name[..len]))
}

impl History {
    /// Writes the records and what the adaptive policy has learned: no names and no values.
    pub fn save(&self, out: impl Write) -> io::Result<()> {
        let mut out = Encoder::new(out);
        out.bytes(&MAGIC)?;
        out.bytes(&[VERSION])?;
        out.u64(self.hasher.seed)?;
        out.u64(fingerprint(&self.hasher))?;
        out.u32(self.hasher.spaces.as_ref().map_or(SHARED_SPACES, |swapped| swapped.len() as u32))?;
        for (&space, &origin) in self.hasher.spaces.iter().flatten() {
            out.u32(space)?;
            out.u32(origin)?;
        }
        out.u64(self.tick)?;
        self.timeline.save(&mut out)?;
        self.learner.save(&mut out)?;
        self.table.save(&mut out)?;
        out.finish()
    }

    /// Reads what `save` wrote. Damage gives [`io::ErrorKind::InvalidData`], and an unknown
    /// version [`io::ErrorKind::Unsupported`].
    pub fn load(from: impl Read, now_ms: f64) -> io::Result<Self> {
        let mut from = Decoder::new(from);
        check(from.bytes()? == MAGIC, "wrong magic bytes")?;
        let [version] = from.bytes()?;
        if !(1..=VERSION).contains(&version) {
            let cause = format!("format version {version} is unknown to this release");
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let mut history = Self::new(from.u64()?, Morris::default());
        check(from.u64()? == fingerprint(&history.hasher), "its names were hashed differently")?;
        let swapped = from.u32()?;
        if swapped != SHARED_SPACES {
            check(swapped <= MAX_SWAPPED_SPACES, "too many spaces")?;
            let pairs = (0..swapped).map(|_| Ok((from.u32()?, from.u32()?)));
            history.hasher.spaces = Some(pairs.collect::<io::Result<_>>()?);
        }
        let tick = from.u64()?;
        check(tick < MAX_TICK, "an impossible tick")?;
        history.timeline = Timeline::load(&mut from, tick, now_ms)?;
        history.learner = Learner::load(&mut from, version)?;
        history.table = Table::load(&mut from)?;
        from.finish()?;
        // A tick of its own keeps the time between the two runs out of the last one.
        history.tick = tick + 1;
        Ok(history)
    }
}
