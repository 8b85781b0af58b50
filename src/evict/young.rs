//! The names of young keys, in the order of their writing.
//!
//! Many keys are written and never read, and are the best victims from the moment that they stop
//! being recent. A scan would come upon them only later. The queue holds them until that moment.
//!
//! Entries are packed into pages. Each name is stored as what it adds to the one before:
//!
//! ```text
//! | shared length | added length | space | bytes | mark | added part of the name |
//! ```
//!
//! The first five are LEB128 numbers.

use std::collections::VecDeque;

use crate::scope::Key;

const PAGE_BYTES: usize = 1024;
/// A longer name is left to the scan.
const MAX_NAME_LEN: usize = 512;
const MAX_HEADER_BYTES: usize = 2 + 2 + 5 + 10 + 3;
/// The queue's memory, for each key of the budget and for none.
const BYTES_PER_KEY: f64 = 1.5;
const BASE_BYTES: f64 = 4096.0;
const MEAN_WINDOW: f64 = 256.0;

#[derive(Debug, Clone, Copy)]
pub(super) struct YoungKey<'a> {
    pub key: Key<'a>,
    pub bytes: u64,
    /// Changes when the key is used.
    pub mark: u16,
}

#[derive(Debug, Default)]
pub(super) struct Young {
    pages: VecDeque<Vec<u8>>,
    most_pages: usize,
    /// Into the first page.
    read: usize,
    /// The oldest entry's space, bytes and mark, once it has been unpacked into `oldest_name`.
    oldest: Option<(u32, u64, u16)>,
    oldest_name: Vec<u8>,
    newest_name: Vec<u8>,
    mean_bytes: f64,
}

impl Young {
    pub fn set_population(&mut self, keys: f64) {
        self.most_pages = ((keys * BYTES_PER_KEY + BASE_BYTES) / PAGE_BYTES as f64) as usize;
    }

    pub fn clear(&mut self) {
        *self = Self { most_pages: self.most_pages, ..Self::default() };
    }

    /// A full queue turns new keys away, so that those within live to be of use. Small keys, which
    /// gain least by going early, are turned away sooner.
    pub fn push(&mut self, YoungKey { key, bytes, mark }: YoungKey<'_>) {
        self.mean_bytes += (bytes as f64 - self.mean_bytes) / MEAN_WINDOW;
        let room = self.most_pages as f64 * (0.25 + bytes as f64 / self.mean_bytes);
        if key.name.len() > MAX_NAME_LEN || self.pages.len() as f64 > room {
            return;
        }
        let shared = key.name.iter().zip(&self.newest_name).take_while(|(a, b)| a == b).count();
        let added = &key.name[shared..];
        let fits = |page: &Vec<u8>| page.len() + MAX_HEADER_BYTES + added.len() <= PAGE_BYTES;
        if !self.pages.back().is_some_and(fits) {
            if self.pages.len() >= self.most_pages {
                return;
            }
            self.pages.push_back(Vec::with_capacity(PAGE_BYTES));
        }
        let Some(page) = self.pages.back_mut() else { return };
        for number in [shared as u64, added.len() as u64, key.space.into(), bytes, mark.into()] {
            write_number(page, number);
        }
        page.extend_from_slice(added);
        self.newest_name.truncate(shared);
        self.newest_name.extend_from_slice(added);
    }

    #[inline]
    pub fn oldest(&mut self) -> Option<YoungKey<'_>> {
        if self.oldest.is_none() {
            self.unpack();
        }
        let (space, bytes, mark) = self.oldest?;
        Some(YoungKey { key: Key { space, name: &self.oldest_name }, bytes, mark })
    }

    /// Drops what `oldest` gave.
    pub fn pop(&mut self) {
        self.oldest = None;
    }

    fn unpack(&mut self) {
        let Some(page) = self.pages.front() else { return };
        let mut unread = &page[self.read..];
        let [shared, added, space, bytes, mark] = [(); 5].map(|()| read_number(&mut unread));
        let (added, rest) = unread.split_at(added as usize);
        self.oldest_name.truncate(shared as usize);
        self.oldest_name.extend_from_slice(added);
        self.oldest = Some((space as u32, bytes, mark as u16));
        self.read = page.len() - rest.len();
        if rest.is_empty() {
            self.pages.pop_front();
            self.read = 0;
        }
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
        let (mut young, mut rng) = (Young::default(), SmallRng::seed_from_u64(1));
        young.set_population(1e9);
        let mut expected = VecDeque::new();
        for _ in 0..20_000 {
            if rng.random_range(0..9) < 5 {
                let name: Vec<_> = (0..rng.random_range(0..=MAX_NAME_LEN))
                    .map(|at| rng.random_range(0..=(at / 9).min(255) as u8))
                    .collect();
                let (space, bytes, mark) = (
                    rng.random::<u32>(),
                    rng.random::<u64>() >> rng.random_range(0..64),
                    rng.random::<u16>(),
                );
                young.push(YoungKey { key: Key { space, name: &name }, bytes, mark });
                expected.push_back((name, space, bytes, mark));
            } else {
                let found =
                    young.oldest().map(|y| (y.key.name.to_vec(), y.key.space, y.bytes, y.mark));
                assert_eq!(found, expected.pop_front());
                young.pop();
            }
        }
    }

    #[test]
    fn a_full_queue_keeps_its_oldest_keys_and_its_bound() {
        let mut young = Young::default();
        young.set_population(10_000.0);
        for n in 0..100_000u32 {
            young.push(YoungKey { key: Key::new(&n.to_le_bytes()), bytes: 100, mark: 0 });
        }
        assert!(young.memory_bytes() <= 20_000);
        assert_eq!(young.oldest().map(|young| young.key.name), Some(&[0; 4][..]));
    }
}
