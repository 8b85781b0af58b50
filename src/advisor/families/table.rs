//! A bounded table of families. What does not fit is summed under the nearest pattern that covers it.

use super::bare::{TokenLen, has_no_word, is_bare};
use super::covering::{covers, fold_small, keep_largest};
use super::family::{ByPattern, Family, REST, merge};
use super::lists::fold_lists;
use super::shape::{Pattern, example, family_pattern, shape};
use super::words::{Folds, Variety, Word};

const MAX_FAMILIES: usize = 256;
/// A tidy leaves no more than this many.
const TIDIED_FAMILIES: usize = 192;

#[derive(Debug, Clone, Default)]
pub(super) struct Table {
    pub families: ByPattern,
    folds: Folds,
    has_news: bool,
}

impl Table {
    pub fn is_full(&self) -> bool {
        self.families.len() >= MAX_FAMILIES
    }

    #[inline]
    pub fn family(&self, name: &[u8]) -> Option<&Family> {
        self.families.get(&family_pattern(name, &self.folds, |_, _| ())[..])
    }

    /// Applies `count` to the key's family.
    pub fn count(&mut self, name: &[u8], hash: u64, count: impl FnOnce(&mut Family)) {
        let (mut first_hidden, key) = (None, Variety::of(hash));
        let mut pattern = family_pattern(name, &self.folds, |word, hidden| {
            first_hidden = first_hidden.or(hidden.then_some(word));
        });
        first_hidden.into_iter().for_each(|word| self.folds.note_hidden(word, key));
        let family = match self.families.get_mut(&pattern[..]) {
            Some(family) => family,
            None => {
                if self.is_full() {
                    let cover =
                        covers(&pattern).find(|cover| self.families.contains_key(&cover[..]));
                    pattern = cover.unwrap_or_else(|| Pattern::from_slice(REST));
                }
                self.has_news = true;
                self.families.entry(pattern[..].into()).or_default()
            }
        };
        family.variety.add(key);
        family.token_len.add(TokenLen::of(name));
        count(family);
    }

    /// Folds the words that have turned out to be identifiers, and makes room for new families.
    pub fn tidy(&mut self) {
        if std::mem::take(&mut self.has_news) {
            self.fold_words(self.is_full());
            if self.families.len() > TIDIED_FAMILIES {
                self.fold_lists();
            }
            if self.families.len() > TIDIED_FAMILIES {
                fold_small(&mut self.families, |_| true);
                keep_largest(&mut self.families, TIDIED_FAMILIES - 1);
            }
        }
    }

    /// With `is_urgent`, fewer different words make an identifier.
    pub fn fold_words(&mut self, is_urgent: bool) {
        let mut words: Vec<(Word, Variety)> = Vec::new();
        for (pattern, family) in self.families.iter().filter(|(pattern, _)| !is_bare(pattern)) {
            shape(&example(pattern), &self.folds, |word, _| words.push((word, family.variety)));
        }
        if self.folds.learn(words, is_urgent) {
            self.reshape();
        }
    }

    pub fn fold_lists(&mut self) {
        let patterns = self.families.keys().map(|pattern| &pattern[..]);
        if fold_lists(patterns.filter(|pattern| !is_bare(pattern)), &mut self.folds) {
            self.reshape();
        }
    }

    /// Merges the families that new folds have made one.
    fn reshape(&mut self) {
        for (pattern, family) in std::mem::take(&mut self.families) {
            if is_bare(&pattern) {
                merge(&mut self.families, &pattern, family);
                continue;
            }
            let mut folded = shape(&example(&pattern), &self.folds, |_, _| ());
            if has_no_word(&folded) {
                folded = family.token_len.pattern().unwrap_or(folded);
            }
            merge(&mut self.families, &folded, family);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let owned =
            self.families.iter().map(|(pattern, own)| pattern.len() + own.refills.memory_bytes());
        self.families.capacity() * size_of::<(Box<[u8]>, Family)>()
            + owned.sum::<usize>()
            + self.folds.memory_bytes()
    }
}
