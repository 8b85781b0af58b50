//! The names of new keys, in the order of their creation.
//!
//! Many keys are written and never read, and are the best victims from the moment that they leave
//! the spared share. A scan would come upon them only later. The queue holds them until that moment.
//!
//! Entries are packed into pages. A key is its space's four bytes and then its name, and is stored as
//! what it adds to the one before:
//!
//! ```text
//! | shared length: 1 | added length: 1 | size: 1 | tick: 2 | exact size: 4, mark: 2, or nothing | added bytes |
//! ```

use std::collections::VecDeque;

use super::tuned::QUEUE_BYTES_PER_KEY;
use crate::scope::Key;

const PAGE_BYTES: usize = 1024;
const HEADER_BYTES: usize = 5;
/// In place of a size, it says that the exact one follows.
const EXACT: u8 = u8::MAX;
const EXACT_BYTES: usize = 6;
const SPACE_BYTES: usize = 4;
/// A key with a longer name is left to the scan.
const MAX_KEY_BYTES: usize = 255;
/// A server's spared share is also of the megabyte that it takes when empty.
const BASE_BYTES: f64 = 8192.0;
/// A size is kept as the exponent and three bits of its float, so it is rounded down by up to 12%.
const DROPPED_SIZE_BITS: u32 = 20;

#[derive(Debug, Clone, Copy)]
pub struct NewKey<'a> {
    pub key: Key<'a>,
    pub bytes: u64,
    /// When it was queued. The history holds a later one if the key has been used since.
    pub tick: u16,
    /// Part of its record, which shows a use within that tick too. With it, `bytes` is kept exactly.
    pub mark: Option<u16>,
}

#[derive(Debug, Clone, Default)]
pub struct NewKeys {
    pages: VecDeque<Vec<u8>>,
    most_pages: usize,
    /// Into the first page.
    read: usize,
    /// The last key read, and its size, tick and mark if it is still in the queue.
    oldest: Vec<u8>,
    oldest_header: Option<(u64, u16, Option<u16>)>,
    newest: Vec<u8>,
}

impl NewKeys {
    pub fn set_population(&mut self, keys: f64) {
        self.most_pages = ((keys * QUEUE_BYTES_PER_KEY + BASE_BYTES) / PAGE_BYTES as f64) as usize;
    }

    /// A full queue turns new keys away, so that those within live to be of use.
    #[inline(always)]
    pub fn push(&mut self, NewKey { key, bytes, tick, mark }: NewKey<'_>) {
        let (len, space) = (SPACE_BYTES + key.name.len(), key.space.to_le_bytes());
        let has_room = self
            .pages
            .back()
            .is_some_and(|page| page.len() + HEADER_BYTES + EXACT_BYTES + len <= PAGE_BYTES);
        if len > MAX_KEY_BYTES
            || bytes > i32::MAX as u64
            || !has_room && self.pages.len() >= self.most_pages
        {
            return;
        }
        if !has_room {
            self.pages.push_back(Vec::with_capacity(PAGE_BYTES));
        }
        let Some(page) = self.pages.back_mut() else { return };
        let shared = match self.newest.split_first_chunk() {
            Some((last_space, last_name)) if *last_space == space => {
                SPACE_BYTES + shared_len(key.name, last_name)
            }
            _ => 0,
        };
        self.newest.clear();
        self.newest.extend_from_slice(&space);
        self.newest.extend_from_slice(key.name);
        let float = bytes.max(1) as i32 as f32;
        let size = ((float.to_bits() - 1f32.to_bits()) >> DROPPED_SIZE_BITS) as u8;
        let [low, high] = tick.to_le_bytes();
        page.extend_from_slice(&[
            shared as u8,
            (len - shared) as u8,
            mark.map_or(size, |_| EXACT),
            low,
            high,
        ]);
        if let Some(mark) = mark {
            page.extend_from_slice(&(bytes | u64::from(mark) << 32).to_le_bytes()[..EXACT_BYTES]);
        }
        page.extend_from_slice(&self.newest[shared..]);
    }

    #[inline(always)]
    pub fn oldest(&mut self) -> Option<NewKey<'_>> {
        let (bytes, tick, mark) = self.oldest_header.or_else(|| self.unpack())?;
        let (space, name) = self.oldest.split_first_chunk()?;
        Some(NewKey { key: Key { space: u32::from_le_bytes(*space), name }, bytes, tick, mark })
    }

    /// Drops what `oldest` gave.
    pub fn pop(&mut self) {
        self.oldest_header = None;
    }

    #[inline(always)]
    fn unpack(&mut self) -> Option<(u64, u16, Option<u16>)> {
        let page = self.pages.front()?;
        let (&[shared, added, size, low, high], rest) = page[self.read..].split_first_chunk()?;
        let (exact, rest) = rest.split_at(if size == EXACT { EXACT_BYTES } else { 0 });
        let (bytes, mark) = match *exact {
            [a, b, c, d, e, f] => {
                (u32::from_le_bytes([a, b, c, d]), Some(u16::from_le_bytes([e, f])))
            }
            _ => (
                f32::from_bits(1f32.to_bits() + (u32::from(size) << DROPPED_SIZE_BITS)) as u32,
                None,
            ),
        };
        self.oldest.truncate(shared.into());
        self.oldest.extend_from_slice(&rest[..added.into()]);
        self.read += HEADER_BYTES + exact.len() + usize::from(added);
        if self.read == page.len() {
            (self.read, _) = (0, self.pages.pop_front());
        }
        self.oldest_header = Some((bytes.into(), u16::from_le_bytes([low, high]), mark));
        self.oldest_header
    }

    pub fn memory_bytes(&self) -> usize {
        self.pages.len() * PAGE_BYTES + self.pages.capacity() * size_of::<Vec<u8>>()
    }
}

/// Compares eight bytes at a time, so a last few that are equal can go unnoticed.
#[inline(always)]
fn shared_len(first: &[u8], second: &[u8]) -> usize {
    let mut len = 0;
    for (first, second) in first.as_chunks().0.iter().zip(second.as_chunks().0) {
        let differences = u64::from_le_bytes(*first) ^ u64::from_le_bytes(*second);
        len += differences.trailing_zeros() as usize / 8;
        if differences != 0 {
            break;
        }
    }
    len
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn keys_come_out_as_they_went_in() {
        let (mut queue, mut rng) = (NewKeys::default(), SmallRng::seed_from_u64(1));
        queue.set_population(1e9);
        let mut expected = VecDeque::new();
        for _ in 0..20_000 {
            if rng.random_range(0..9) < 5 {
                let name: Vec<_> = (0..rng.random_range(0..=MAX_KEY_BYTES - SPACE_BYTES))
                    .map(|at| rng.random_range(0..=(at / 9).min(255) as u8))
                    .collect();
                let (space, bytes, tick) = (
                    rng.random::<u32>() * rng.random_range(0..2),
                    rng.random_range(8..16) << rng.random_range(0..27),
                    rng.random::<u16>() * rng.random_range(0..2),
                );
                let mark = rng.random::<bool>().then(|| rng.random());
                let bytes = bytes - u64::from(mark.is_some());
                queue.push(NewKey { key: Key { space, name: &name }, bytes, tick, mark });
                expected.push_back((name, space, bytes, tick, mark));
            } else {
                let found = queue
                    .oldest()
                    .map(|y| (y.key.name.to_vec(), y.key.space, y.bytes, y.tick, y.mark));
                assert_eq!(found, expected.pop_front());
                queue.pop();
            }
        }
    }

    #[test]
    fn a_full_queue_keeps_its_oldest_keys_and_its_bound() {
        let mut queue = NewKeys::default();
        queue.set_population(10_000.0);
        for n in 0..100_000u32 {
            queue.push(NewKey { key: Key::new(&n.to_le_bytes()), bytes: 100, tick: 0, mark: None });
        }
        assert!(queue.memory_bytes() <= 38_000);
        assert_eq!(queue.oldest().map(|queue| queue.key.name), Some(&[0; 4][..]));
    }
}
