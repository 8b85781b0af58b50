//! The time from a miss to the write that fills it.
//!
//! The rules that keep one client from making a family look dear: the figure is a median of recent
//! refills, misses that came together count once, and a family that is seldom refilled has none.

/// A later write is no refill.
const MAX_WAIT_US: u64 = 10_000_000;
const PROBES: usize = 512;
const RECENT_WAITS: usize = 63;
/// Misses closer than this shared a round trip, and so any stall.
const TOGETHER_US: u64 = 1000;
/// A family's figure counts toward costs from this many waits on.
const MIN_WAITS: usize = 8;
const MIN_REFILLED_SHARE: f32 = 0.2;
/// That share is over about this many misses.
const SHARE_WINDOW: f32 = 256.0;

#[derive(Clone, Copy)]
struct Probe {
    hash: u64,
    missed_us: u64,
    missed_again: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Refill {
    Timed {
        missed_us: u64,
        wait_us: u64,
    },
    /// The key was missed twice, and either client may have written it.
    Untimed,
}

/// Misses that wait for their writes.
#[derive(Clone)]
pub(super) struct Probes(Box<[Option<Probe>; PROBES]>);

impl Probes {
    pub fn new() -> Self {
        Self(Box::new([None; PROBES]))
    }

    #[inline]
    pub fn note_miss(&mut self, hash: u64) {
        if let Some(probe) = &mut self.0[hash as usize % PROBES] {
            probe.missed_again |= probe.hash == hash;
        }
    }

    /// Returns whether there was room. Pushing one out would favour short waits.
    pub fn open(&mut self, hash: u64, now_us: u64) -> bool {
        let probe = &mut self.0[hash as usize % PROBES];
        let is_free = probe.is_none_or(|probe| now_us > probe.missed_us + MAX_WAIT_US);
        if is_free {
            *probe = Some(Probe { hash, missed_us: now_us, missed_again: false });
        }
        is_free
    }

    #[inline]
    pub fn close(&mut self, hash: u64, now_us: impl FnOnce() -> u64) -> Option<Refill> {
        let Probe { missed_us, missed_again, .. } =
            self.0[hash as usize % PROBES].take_if(|probe| probe.hash == hash)?;
        let wait_us = now_us().saturating_sub(missed_us);
        let refill =
            if missed_again { Refill::Untimed } else { Refill::Timed { missed_us, wait_us } };
        (wait_us <= MAX_WAIT_US).then_some(refill)
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}

/// One family's refills.
#[derive(Debug, Clone, Default)]
pub(super) struct Refills {
    /// Oldest first.
    waits_us: Vec<u32>,
    last_missed_us: Option<u64>,
    opened: f32,
    refilled: f32,
    /// As of the last `settle`; `None` if it is not to be trusted.
    pub trusted_us: Option<u32>,
    is_settled: bool,
}

impl Refills {
    pub fn note_opened(&mut self) {
        (self.opened, self.is_settled) = (self.opened + 1.0, false);
    }

    pub fn note_refilled(&mut self, refill: Refill) {
        (self.refilled, self.is_settled) = (self.refilled + 1.0, false);
        if let Refill::Timed { missed_us, wait_us } = refill
            && self.last_missed_us.is_none_or(|last_us| last_us.abs_diff(missed_us) >= TOGETHER_US)
        {
            self.last_missed_us = Some(missed_us);
            self.push(wait_us as u32);
        }
    }

    fn push(&mut self, wait_us: u32) {
        self.waits_us.drain(..usize::from(self.waits_us.len() == RECENT_WAITS));
        self.waits_us.push(wait_us);
    }

    pub fn absorb(&mut self, other: Self) {
        other.waits_us.into_iter().for_each(|wait_us| self.push(wait_us));
        (self.opened, self.refilled) = (self.opened + other.opened, self.refilled + other.refilled);
        self.is_settled = false;
    }

    pub fn median_us(&self) -> Option<u32> {
        let mut waits = smallvec::SmallVec::<[_; 64]>::from_slice(&self.waits_us);
        let middle = waits.len().checked_sub(1)? / 2;
        Some(*waits.select_nth_unstable(middle).1)
    }

    pub fn settle(&mut self) {
        if std::mem::replace(&mut self.is_settled, true) {
            return;
        }
        let is_refilled = self.refilled >= self.opened * MIN_REFILLED_SHARE;
        self.trusted_us =
            self.median_us().filter(|_| is_refilled && self.waits_us.len() >= MIN_WAITS);
        let kept = (SHARE_WINDOW / self.opened).min(1.0);
        (self.opened, self.refilled) = (self.opened * kept, self.refilled * kept);
    }

    pub fn memory_bytes(&self) -> usize {
        self.waits_us.capacity() * size_of::<u32>()
    }
}
