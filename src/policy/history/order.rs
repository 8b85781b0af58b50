//! The order of the latest uses within their ticks.
//!
//! A tick is sized for the whole keyspace, so a small budget can turn over within one. Telling its
//! newest keys from the rest takes a finer clock, but only for the last few ticks.

const TICKS: usize = 32;
/// The log holds this many ticks' worth of uses, within the range below.
const TICKS_LOGGED: usize = 3;
const USES_LOGGED: (usize, usize) = (256, 1 << 17);
/// More than a tick can hold.
const PLACES_PER_TICK: f64 = (1 << 26) as f64;

#[derive(Clone)]
pub struct Order {
    /// A ring of the low bits of each use's hash. Its length is a power of two.
    uses: Vec<u32>,
    /// The number of uses ever logged, and what that was as each recent tick began.
    count: u64,
    starts: [u64; TICKS],
}

impl Order {
    pub fn new() -> Self {
        Self { uses: vec![0; USES_LOGGED.0], count: 0, starts: [0; TICKS] }
    }

    pub fn set_tick_length(&mut self, accesses: u32) {
        let limit = (TICKS_LOGGED * accesses as usize).clamp(USES_LOGGED.0, USES_LOGGED.1);
        let (len, old_len) = (limit.next_power_of_two(), self.uses.len());
        if len > old_len || 2 * len < old_len {
            let mut uses = vec![0; len];
            for at in self.count.saturating_sub(len.min(old_len) as u64)..self.count {
                uses[at as usize % len] = self.uses[at as usize % old_len];
            }
            self.uses = uses;
        }
    }

    pub fn begin_tick(&mut self, tick: u64) {
        self.starts[tick as usize % TICKS] = self.count;
    }

    #[inline]
    pub fn push(&mut self, hash: u64) {
        let mask = self.uses.len() - 1;
        self.uses[self.count as usize & mask] = hash as u32;
        self.count += 1;
    }

    /// A fraction that orders a key's last use in `tick` among the others, if the log has it.
    #[inline]
    pub fn place(&self, hash: u64, tick: u64, current_tick: u64) -> Option<f64> {
        let is_logged = current_tick - tick < TICKS as u64;
        is_logged.then(|| self.search(hash, tick, current_tick)).flatten()
    }

    fn search(&self, hash: u64, tick: u64, current_tick: u64) -> Option<f64> {
        let start_of = |tick: u64| self.starts[tick as usize % TICKS];
        let end = if tick == current_tick { self.count } else { start_of(tick + 1) };
        let len = self.uses.len() as u64;
        let first = start_of(tick).max(self.count.saturating_sub(len)).min(end);
        // The ring may wrap within the tick.
        let wrap = first.next_multiple_of(len).min(end);
        let search = |from: u64, to: u64| {
            let part = &self.uses[(from % len) as usize..][..(to - from) as usize];
            Some(from + last_position(part, hash as u32)? as u64)
        };
        let found = search(wrap, end).or_else(|| search(first, wrap))?;
        Some((found - start_of(tick) + 1) as f64 / PLACES_PER_TICK)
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
