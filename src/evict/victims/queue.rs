//! The names of new keys, in the order of their creation.
//!
//! Many keys are written and never read, and are the best victims from the moment that they leave
//! the spared share. A scan would come upon them only later. The queue holds them until that moment.
//!
//! Entries are packed into pages. Each name is stored as what it adds to the one before:
//!
//! ```text
//! | shared length | added length, 3 flags | space? | bytes? | tick? | added part of the name |
//! ```
//!
//! The first five are LEB128 numbers. The flags say which of the three differ from the entry before.

use std::collections::VecDeque;

use super::tuned::QUEUE_BYTES_PER_KEY;
use crate::scope::Key;

const PAGE_BYTES: usize = 1024;
/// A longer name is left to the scan.
const MAX_NAME_LEN: usize = 512;
const MAX_HEADER_BYTES: usize = 2 + 2 + 5 + 10 + 3;
const BASE_BYTES: f64 = 4096.0;

#[derive(Debug, Clone, Copy)]
pub struct NewKey<'a> {
    pub key: Key<'a>,
    pub bytes: u64,
    /// When it was queued. The history holds a later one if the key has been used since.
    pub tick: u16,
}

#[derive(Debug, Clone, Default)]
pub struct NewKeys {
    pages: VecDeque<Vec<u8>>,
    most_pages: usize,
    /// Into the first page.
    read: usize,
    oldest: Unpacked,
    /// Whether `oldest` is still in the queue.
    oldest_waits: bool,
    newest: Unpacked,
}

#[derive(Debug, Clone, Default)]
struct Unpacked {
    name: Vec<u8>,
    /// The space, the bytes and the tick.
    numbers: [u64; 3],
}

impl NewKeys {
    pub fn set_population(&mut self, keys: f64) {
        self.most_pages = ((keys * QUEUE_BYTES_PER_KEY + BASE_BYTES) / PAGE_BYTES as f64) as usize;
    }

    /// A full queue turns new keys away, so that those within live to be of use.
    #[inline(always)]
    pub fn push(&mut self, NewKey { key, bytes, tick }: NewKey<'_>) {
        if key.name.len() > MAX_NAME_LEN {
            return;
        }
        let shared = key.name.iter().zip(&self.newest.name).take_while(|(a, b)| a == b).count();
        let added = &key.name[shared..];
        let fits = |page: &Vec<u8>| page.len() + MAX_HEADER_BYTES + added.len() <= PAGE_BYTES;
        if !self.pages.back().is_some_and(fits) {
            if self.pages.len() >= self.most_pages {
                return;
            }
            self.pages.push_back(Vec::with_capacity(PAGE_BYTES));
        }
        let Some(page) = self.pages.back_mut() else { return };
        let numbers = [key.space.into(), bytes, tick.into()];
        let before = std::mem::replace(&mut self.newest.numbers, numbers);
        let changed = (0..3).filter(|&at| numbers[at] != before[at]);
        write_number(page, shared as u64);
        write_number(
            page,
            changed.clone().fold((added.len() as u64) << 3, |sum, at| sum | 1 << at),
        );
        changed.for_each(|at| write_number(page, numbers[at]));
        page.extend_from_slice(added);
        self.newest.name.truncate(shared);
        self.newest.name.extend_from_slice(added);
    }

    #[inline]
    pub fn oldest(&mut self) -> Option<NewKey<'_>> {
        if !self.oldest_waits {
            self.unpack()?;
        }
        let [space, bytes, tick] = self.oldest.numbers;
        let key = Key { space: space as u32, name: &self.oldest.name };
        Some(NewKey { key, bytes, tick: tick as u16 })
    }

    /// Drops what `oldest` gave.
    pub fn pop(&mut self) {
        self.oldest_waits = false;
    }

    #[inline(always)]
    fn unpack(&mut self) -> Option<()> {
        let page = self.pages.front()?;
        let mut unread = &page[self.read..];
        let [shared, added_and_flags] = [(); 2].map(|()| read_number(&mut unread) as usize);
        for at in (0..3).filter(|at| added_and_flags >> at & 1 == 1) {
            self.oldest.numbers[at] = read_number(&mut unread);
        }
        let (added, rest) = unread.split_at(added_and_flags >> 3);
        self.oldest.name.truncate(shared);
        self.oldest.name.extend_from_slice(added);
        (self.read, self.oldest_waits) = (page.len() - rest.len(), true);
        if rest.is_empty() {
            self.pages.pop_front();
            self.read = 0;
        }
        Some(())
    }

    pub fn memory_bytes(&self) -> usize {
        self.pages.len() * PAGE_BYTES + self.pages.capacity() * size_of::<Vec<u8>>()
    }
}

#[inline]
fn write_number(page: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        page.push(number as u8 | 0x80);
        number >>= 7;
    }
    page.push(number as u8);
}

#[inline]
fn read_number(unread: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(&byte) = unread.split_off_first() {
        number |= u64::from(byte & 0x7f) << shift;
        shift += 7;
        if byte < 0x80 {
            break;
        }
    }
    number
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
                let name: Vec<_> = (0..rng.random_range(0..=MAX_NAME_LEN))
                    .map(|at| rng.random_range(0..=(at / 9).min(255) as u8))
                    .collect();
                let (space, bytes, tick) = (
                    rng.random::<u32>() * rng.random_range(0..2),
                    (rng.random::<u64>() >> rng.random_range(0..64)) * rng.random_range(0..2),
                    rng.random::<u16>() * rng.random_range(0..2),
                );
                queue.push(NewKey { key: Key { space, name: &name }, bytes, tick });
                expected.push_back((name, space, bytes, tick));
            } else {
                let found =
                    queue.oldest().map(|y| (y.key.name.to_vec(), y.key.space, y.bytes, y.tick));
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
            queue.push(NewKey { key: Key::new(&n.to_le_bytes()), bytes: 100, tick: 0 });
        }
        assert!(queue.memory_bytes() <= 20_000);
        assert_eq!(queue.oldest().map(|queue| queue.key.name), Some(&[0; 4][..]));
    }
}
