//! The order of the latest uses within their ticks.
//!
//! A tick is sized for the whole keyspace, so a small budget can turn over within one. Telling its
//! newest keys from the rest takes a finer clock, but only for the last few ticks.

use std::collections::VecDeque;

const TICKS: usize = 32;
/// The log holds this many ticks' worth of uses, within the range below.
const TICKS_LOGGED: usize = 3;
const USES_LOGGED: (usize, usize) = (256, 1 << 17);
/// More than a tick can hold.
const PLACES_PER_TICK: f64 = (1 << 26) as f64;

#[derive(Clone)]
pub struct Order {
    /// The low bits of each use's hash, oldest first.
    uses: VecDeque<u32>,
    limit: usize,
    /// The number of uses ever logged, and what that was as each recent tick began.
    count: u64,
    starts: [u64; TICKS],
}

impl Order {
    pub fn new() -> Self {
        Self { uses: VecDeque::new(), limit: USES_LOGGED.0, count: 0, starts: [0; TICKS] }
    }

    pub fn set_tick_length(&mut self, accesses: u32) {
        let limit = (TICKS_LOGGED * accesses as usize).clamp(USES_LOGGED.0, USES_LOGGED.1);
        self.limit = limit.next_power_of_two();
        if self.uses.capacity() > 2 * self.limit {
            self.uses.drain(..self.uses.len().saturating_sub(self.limit));
            self.uses.shrink_to(self.limit);
        }
    }

    pub fn begin_tick(&mut self, tick: u64) {
        self.starts[tick as usize % TICKS] = self.count;
    }

    #[inline]
    pub fn push(&mut self, hash: u64) {
        if self.uses.len() >= self.limit {
            self.uses.pop_front();
        }
        self.uses.push_back(hash as u32);
        self.count += 1;
    }

    /// A fraction that orders a key's last use in `tick` among the others, if the log has it.
    #[inline]
    pub fn place(&self, hash: u64, tick: u64, current_tick: u64) -> Option<f64> {
        if current_tick - tick >= TICKS as u64 {
            return None;
        }
        let start_of = |tick: u64| self.starts[tick as usize % TICKS];
        let end = if tick == current_tick { self.count } else { start_of(tick + 1) };
        let dropped = self.count - self.uses.len() as u64;
        let [from, to] = [start_of(tick), end].map(|at| at.saturating_sub(dropped) as usize);
        let (older, newer) = self.uses.as_slices();
        let [in_older, in_newer] = [(older, 0), (newer, older.len())].map(|(part, start)| {
            let [from, to] = [from, to].map(|at| at.saturating_sub(start).min(part.len()));
            (&part[from..to], start + from)
        });
        let search = |(part, start)| Some(start + last_position(part, hash as u32)?);
        let found = search(in_newer).or_else(|| search(in_older))?;
        Some((dropped + found as u64 - start_of(tick) + 1) as f64 / PLACES_PER_TICK)
    }

    pub fn memory_bytes(&self) -> usize {
        self.uses.capacity() * size_of::<u32>()
    }
}

/// A chunk is tested without an early exit, so that the compiler compares all of it at once.
#[inline]
fn last_position(logged: &[u32], wanted: u32) -> Option<usize> {
    let (rest, chunks) = logged.as_rchunks::<16>();
    let holds = |chunk: &[u32; 16]| chunk.iter().fold(false, |any, &hash| any | (hash == wanted));
    let end = rest.len() + chunks.iter().rposition(holds).map_or(0, |at| 16 * (at + 1));
    logged[..end].iter().rposition(|&hash| hash == wanted)
}
