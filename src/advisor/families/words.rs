//! Words that name things, such as `alice` in `user:alice:cart`.
//!
//! They look like any other word, and only their number gives them away. The rule: where many
//! different words follow the same beginning and each has few keys, they are folded into `*`.
//! A word with many keys stays, or comes back.

use std::collections::{HashMap, HashSet};

use foldhash::fast::FixedState;

/// The second is for a full table and for a listing, except at the start of a name.
const MIN_FOLDED_WORDS: usize = 64;
const MIN_URGENT_WORDS: usize = 16;
const MANY_KEYS: u32 = 8;
const MAX_FOLDS: usize = 64;
const MAX_KEPT_WORDS: usize = 64;
const MAX_LISTED_WORDS: usize = 512;
const HOPEFULS: usize = 16;

/// Hashes of a word, and of the pattern that leads up to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Word {
    pub place: u64,
    pub text: u64,
    pub is_first: bool,
}

/// Counts different keys, while they are few.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Variety(u64);

impl Variety {
    pub fn of(key_hash: u64) -> Self {
        Self(1 << (key_hash % 64))
    }

    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    pub fn is_many(self) -> bool {
        self.0.count_ones() >= MANY_KEYS
    }
}

#[derive(Debug, Clone, Default)]
struct Fold {
    kept: Vec<u64>,
    /// Folded words that have come up lately. Others wear them down.
    hopefuls: [(u64, Variety); HOPEFULS],
}

#[derive(Debug, Clone, Default)]
pub(super) struct Folds {
    by_place: HashMap<u64, Fold, FixedState>,
    /// Words of short lists, which stay hidden however many keys they have.
    listed: HashSet<Word, FixedState>,
}

impl Folds {
    #[inline]
    pub fn hides(&self, word: Word) -> bool {
        self.by_place.get(&word.place).is_some_and(|fold| !fold.kept.contains(&word.text))
            || self.listed.contains(&word)
    }

    pub fn hide_listed(&mut self, word: Word) {
        if self.listed.len() < MAX_LISTED_WORDS {
            self.listed.insert(word);
        }
    }

    /// Takes in a key that has a hidden word.
    pub fn note_hidden(&mut self, word: Word, key: Variety) {
        let Some(fold) = self.by_place.get_mut(&word.place) else { return };
        let (text, keys) = &mut fold.hopefuls[word.text as usize % HOPEFULS];
        if *text == word.text {
            keys.add(key);
        } else if keys.0.count_ones() > 1 {
            keys.0 &= keys.0 - 1;
        } else {
            (*text, *keys) = (word.text, key);
        }
        if *text == word.text && keys.is_many() && fold.kept.len() < MAX_KEPT_WORDS {
            fold.kept.push(word.text);
        }
    }

    /// Takes in the words of every family. Returns whether it has folded any.
    pub fn learn(&mut self, mut words: Vec<(Word, Variety)>, is_urgent: bool) -> bool {
        words.sort_unstable_by_key(|(word, _)| (word.place, word.text));
        words
            .dedup_by(|(word, keys), (kept, all)| (word == kept).then(|| all.add(*keys)).is_some());
        let before = self.by_place.len();
        for rivals in words.chunk_by(|a, b| a.0.place == b.0.place) {
            let many = rivals.iter().filter(|(_, keys)| keys.is_many()).map(|(word, _)| word.text);
            let is_urgent = is_urgent && !rivals[0].0.is_first;
            let least = if is_urgent { MIN_URGENT_WORDS } else { MIN_FOLDED_WORDS };
            if rivals.len() - many.clone().count() >= least && self.by_place.len() < MAX_FOLDS {
                let kept = many.take(MAX_KEPT_WORDS).collect();
                self.by_place.entry(rivals[0].0.place).or_insert(Fold { kept, ..Fold::default() });
            }
        }
        self.by_place.len() > before
    }

    pub fn memory_bytes(&self) -> usize {
        let kept: usize = self.by_place.values().map(|fold| fold.kept.capacity()).sum();
        self.by_place.capacity() * size_of::<(u64, Fold)>()
            + kept * size_of::<u64>()
            + self.listed.capacity() * size_of::<Word>()
    }
}
