//! When a miniature cache has stopped showing that it began empty.
//!
//! The rule: it is warm once it has stored one and a half times the keys that it holds, and its
//! misses are counted from then. An adaptive cache can go on trading large keys for small ones for
//! much longer. While its keys grow in number, the count starts again, and the old one serves meanwhile.

use super::rung::Miniature;
use super::sample::Side;
use super::tally::Tally;

const WARM_TURNOVER: f64 = 1.5;
const NOTABLE_GROWTH: f64 = 1.05;
/// A new count takes over once it has this share of all the reads.
const TAKEOVER_SHARE: f64 = 1.0 / 3.0;

/// The counts at one moment.
#[derive(Debug, Clone, Copy)]
pub(super) struct Start {
    pub tally: Tally,
    pub misses: [f64; 2],
    /// Of the adaptive side.
    pub missed_bytes: f64,
    /// Of both sides, in the terms of the present sample.
    keys: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) enum Warmth {
    #[default]
    Cold,
    Steady(Start),
    /// With the count that serves, and the one that will take over.
    Growing(Start, Start),
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Change {
    StartCount,
    TakeOver,
}

fn keys(sides: &[Miniature; 2]) -> f64 {
    (sides[0].keys + sides[1].keys) as f64
}

impl Warmth {
    pub fn start(&self) -> Option<&Start> {
        match self {
            Self::Cold => None,
            Self::Steady(start) | Self::Growing(start, _) => Some(start),
        }
    }

    pub fn due_change(&self, sides: &[Miniature; 2], tally: &Tally) -> Option<Change> {
        match self {
            Self::Cold => sides
                .iter()
                .all(|side| side.stored_keys > WARM_TURNOVER * side.keys as f64)
                .then_some(Change::StartCount),
            Self::Steady(start) => {
                (keys(sides) > start.keys * NOTABLE_GROWTH).then_some(Change::StartCount)
            }
            Self::Growing(_, next) => {
                let since = tally.since(&next.tally);
                (since.reads >= tally.reads * TAKEOVER_SHARE && since.is_enough(sides[0].keys))
                    .then_some(Change::TakeOver)
            }
        }
    }

    pub fn apply(&mut self, change: Change, sides: &[Miniature; 2], tally: Tally) {
        let missed_bytes = sides[Side::Adaptive as usize].missed_bytes;
        let now =
            Start { tally, misses: sides.map(|side| side.misses), missed_bytes, keys: keys(sides) };
        *self = match (*self, change) {
            (Self::Cold, _) => Self::Steady(now),
            (Self::Steady(start) | Self::Growing(start, _), Change::StartCount) => {
                Self::Growing(start, now)
            }
            (Self::Steady(start) | Self::Growing(_, start), Change::TakeOver) => {
                Self::Steady(start)
            }
        };
    }

    fn starts(&mut self) -> impl Iterator<Item = &mut Start> {
        let starts = match self {
            Self::Cold => [None, None],
            Self::Steady(start) => [Some(start), None],
            Self::Growing(start, next) => [Some(start), Some(next)],
        };
        starts.into_iter().flatten()
    }

    pub fn halve(&mut self) {
        for start in self.starts() {
            start.tally.halve();
            start.misses = start.misses.map(|misses| misses / 2.0);
            start.missed_bytes /= 2.0;
        }
    }

    /// For when only this share of the sampled keys is kept.
    pub fn thin(&mut self, kept_share: f64) {
        self.starts().for_each(|start| start.keys *= kept_share);
    }
}
