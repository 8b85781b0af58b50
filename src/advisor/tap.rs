//! Picks the sampled keys out of a server's traffic, and queues what happens to them.
//!
//! A hook may not look at a key, so the curves take in the queue later. This part runs for every
//! request, and for most it is one hash and one comparison.

use super::Curve;
use super::curve::Item;
use crate::policy::{Action, KeyHasher};
use crate::scope::{Key, Scope};

/// Past either limit, events are lost, and the samples shrink.
const MAX_EVENTS: usize = 2048;
const MAX_NAME_BYTES: usize = 64 << 10;
const RUN_EVENTS: usize = 128;
const MAX_WAIT_US: u64 = 10_000;
/// A miss is announced while its command runs, so its read is among the latest.
const MISS_REACH: usize = 256;
const MAX_LANES: usize = 16;
/// Sampling goes by the high bits of an id, so that it needs only the name.
const SPACE_BITS: u64 = (1 << 32) - 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Happening {
    Hit,
    Miss,
    Write(Action),
    Removal,
}

#[derive(Clone, Copy)]
struct Event {
    id: u64,
    name: (u32, u32),
    space: Option<u32>,
    /// A bit for each lane that samples the key.
    lanes: u16,
    happening: Happening,
}

/// What one curve hears of.
struct Lane {
    scope: Scope,
    threshold: u64,
    reads: u64,
    misses: u64,
    lost: Option<u64>,
    /// Refused reads that cannot be told from the hits around them.
    doubtful: u64,
}

pub struct Tap {
    hasher: KeyHasher,
    /// Whether reads say which space they are for. If not, keys of one name are one key.
    knows_spaces: bool,
    /// The first is for every key.
    lanes: Vec<Lane>,
    events: Vec<Event>,
    names: Vec<u8>,
    waiting_since_us: Option<u64>,
}

impl Tap {
    pub fn new(seed: u64, knows_spaces: bool) -> Self {
        let (lanes, events, names) = Default::default();
        Self {
            hasher: KeyHasher::new(seed),
            knows_spaces,
            lanes,
            events,
            names,
            waiting_since_us: None,
        }
    }

    /// One lane for each curve, in the order in which `drain_into` will be given them. The first
    /// keeps what it has heard.
    pub fn set_lanes<'a>(&mut self, curves: impl Iterator<Item = (Scope, &'a Curve)>) {
        let lane = |(scope, curve): (Scope, &Curve)| Lane {
            scope,
            threshold: curve.threshold(),
            reads: 0,
            misses: 0,
            lost: None,
            doubtful: 0,
        };
        self.lanes.truncate(1);
        self.lanes.extend(curves.take(MAX_LANES).skip(self.lanes.len()).map(lane));
        self.events.iter_mut().for_each(|event| event.lanes &= 1);
    }

    /// A read counts as a hit until its miss is noted. `space` is called only if it is needed.
    #[inline(always)]
    pub fn note(&mut self, name: &[u8], space: impl FnOnce() -> Option<u32>, happening: Happening) {
        let hash = self.hasher.hash(name);
        match &mut self.lanes[..] {
            [only] if hash & !SPACE_BITS > only.threshold => only.count(happening),
            _ => self.note_in_lanes((name, hash), space(), happening),
        }
    }

    #[inline(never)]
    fn note_in_lanes(
        &mut self,
        (name, hash): (&[u8], u64),
        space: Option<u32>,
        happening: Happening,
    ) {
        let told_apart = space.filter(|_| self.knows_spaces).unwrap_or(0);
        let id = hash ^ u64::from(told_apart.wrapping_mul(0x9e37_79b1));
        let space = space.filter(|_| self.knows_spaces || matches!(happening, Happening::Write(_)));
        let mut lanes = 0;
        for (at, lane) in self.lanes.iter_mut().enumerate() {
            if lane.scope.names(Key { space: space.or(lane.scope.space).unwrap_or(0), name }) {
                lane.count(happening);
                lanes |= u16::from(id <= lane.threshold) << at;
            }
        }
        if lanes != 0 {
            self.queue(Event { id, name: (0, 0), space, lanes, happening }, name);
        }
    }

    fn queue(&mut self, mut event: Event, name: &[u8]) {
        let mut latest = self.events.iter_mut().rev().take(MISS_REACH);
        match event.happening {
            Happening::Miss => {
                let read =
                    latest.find(|read| read.id == event.id && read.happening == Happening::Hit);
                return read.into_iter().for_each(|read| read.happening = Happening::Miss);
            }
            // A key is measured as it is later, so one event serves a run of writes.
            Happening::Write(_)
                if latest.next().is_some_and(|last| {
                    last.id == event.id && matches!(last.happening, Happening::Write(_))
                }) =>
            {
                return;
            }
            _ => {}
        }
        if self.events.len() == MAX_EVENTS || self.names.len() + name.len() > MAX_NAME_BYTES {
            for (_, lane) in self.lanes.iter_mut().enumerate().filter(|(at, _)| event.is_in(*at)) {
                *lane.lost.get_or_insert(0) += u64::from(event.happening == Happening::Hit);
            }
            return;
        }
        event.name = (self.names.len() as u32, (self.names.len() + name.len()) as u32);
        self.names.extend_from_slice(name);
        self.events.push(event);
    }

    /// Whether to drain it now. The miniature caches are far faster in runs, but TTLs count from then.
    pub fn is_due(&mut self, now_us: u64) -> bool {
        !self.events.is_empty()
            && (now_us >= *self.waiting_since_us.get_or_insert(now_us) + MAX_WAIT_US
                || self.events.len() >= RUN_EVENTS
                || self.names.len() >= MAX_NAME_BYTES / 4)
    }

    /// Takes back this many of the hits since the last drain, and returns whether any are left.
    pub fn refuse_hits(&mut self, refused: u64) -> bool {
        let hits = |lane: &Lane| lane.reads.saturating_sub(lane.misses);
        let all_hits = self.lanes.first().map_or(0, hits).max(refused).max(1);
        for lane in &mut self.lanes {
            let own_refused = hits(lane) * refused / all_hits;
            lane.reads -= own_refused;
            lane.doubtful = own_refused.min(hits(lane));
        }
        self.events.retain(|event| refused < all_hits || event.happening != Happening::Hit);
        refused < all_hits
    }

    /// `describe` is given a name, its space if that is known, and the lane that asks. `differs` is
    /// given each key that the first curve's cache and the real one did not both have or both lack.
    pub fn drain_into<'a>(
        &mut self,
        curves: impl Iterator<Item = &'a mut Curve>,
        now_ms: f64,
        mut describe: impl FnMut(&[u8], Option<u32>, usize) -> Option<Item>,
        mut differs: impl FnMut(&[u8], f64),
    ) {
        for (at, (lane, curve)) in self.lanes.iter_mut().zip(curves).enumerate() {
            curve.count(std::mem::take(&mut lane.reads), std::mem::take(&mut lane.misses), now_ms);
            for event in self.events.iter().filter(|event| event.is_in(at)) {
                let name = &self.names[event.name.0 as usize..event.name.1 as usize];
                let mut item = || describe(name, event.space.or(lane.scope.space), at);
                let extra_before = curve.extra_misses().filter(|_| at == 0);
                match event.happening {
                    _ if event.id > curve.threshold() => {}
                    Happening::Hit => curve.note_hit(event.id, item, now_ms),
                    Happening::Miss => curve.note_miss(event.id, now_ms),
                    Happening::Write(action) => curve.note_write(event.id, action, item(), now_ms),
                    Happening::Removal => curve.note_removed(event.id),
                }
                let extra =
                    extra_before.zip(curve.extra_misses()).map(|(before, now)| now - before);
                extra.filter(|extra| extra.abs() >= 0.5).into_iter().for_each(|n| differs(name, n));
            }
            curve.note_doubtful(std::mem::take(&mut lane.doubtful));
            lane.lost.take().into_iter().for_each(|reads| curve.note_lost(reads));
            lane.threshold = curve.threshold();
        }
        self.waiting_since_us = None;
        self.events.clear();
        self.names.clear();
    }

    pub fn memory_bytes(&self) -> usize {
        self.events.capacity() * size_of::<Event>() + self.names.capacity()
    }
}

impl Lane {
    #[inline]
    fn count(&mut self, happening: Happening) {
        self.reads += u64::from(happening == Happening::Hit);
        self.misses += u64::from(happening == Happening::Miss);
    }
}

impl Event {
    fn is_in(&self, lane: usize) -> bool {
        self.lanes >> lane & 1 == 1
    }
}
