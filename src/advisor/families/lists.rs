//! Names made of several short lists of words, such as `report:<period>:<region>:<device>:<id>`.
//!
//! The rule: where families differ in two or more words, and most combinations of those words occur,
//! the words are values and not kinds of key.

use std::collections::{BTreeMap, BTreeSet};

use super::shape::{example, is_separator, shape};
use super::words::{Folds, Word};

/// Fewer are as easy to read one by one.
const MIN_FAMILIES: usize = 8;
/// Of the combinations of two lists. Two kinds of key, each with its own words, have a half.
const MIN_COMBINED_SHARE: f64 = 0.65;

struct Member {
    example: Vec<u8>,
    /// The hashes of its words, in their order.
    words: Vec<u64>,
}

/// The pattern without its words.
fn outline(pattern: &[u8]) -> Vec<u8> {
    pattern.iter().copied().filter(|byte| *byte == b'*' || is_separator(byte)).collect()
}

fn distinct<T: Ord>(members: &[&Member], part: impl Fn(&[u64]) -> T) -> usize {
    BTreeSet::from_iter(members.iter().map(|member| part(&member.words))).len()
}

/// The places of the words that come from lists. It is empty unless there are several lists.
fn listed_places(members: &[&Member]) -> Vec<usize> {
    let counts = (0..members[0].words.len()).map(|at| (at, distinct(members, |words| words[at])));
    let varying: Vec<_> = counts.filter(|&(_, count)| count > 1).collect();
    let combine = |&(a, a_count): &(usize, usize), &(b, b_count): &(usize, usize)| {
        let pairs = distinct(members, |words| (words[a], words[b]));
        pairs as f64 >= MIN_COMBINED_SHARE * (a_count * b_count) as f64
    };
    let all_combine = varying
        .iter()
        .enumerate()
        .all(|(at, first)| varying[at + 1..].iter().all(|second| combine(first, second)));
    if varying.len() < 2 || !all_combine {
        return Vec::new();
    }
    varying.into_iter().map(|(at, _)| at).collect()
}

fn hide(member: &Member, at: usize, folds: &mut Folds) {
    let mut found: Option<Word> = None;
    shape(&member.example, folds, |word, is_hidden| {
        if !is_hidden && word.text == member.words[at] {
            found.get_or_insert(word);
        }
    });
    if let Some(word) = found {
        folds.hide_listed(word);
    }
}

/// Has `folds` hide the words of such lists. Returns whether there were any.
pub(super) fn fold_lists<'a>(patterns: impl Iterator<Item = &'a [u8]>, folds: &mut Folds) -> bool {
    let mut members = Vec::new();
    // Families of one outline that share a word.
    let mut groups = BTreeMap::<_, Vec<usize>>::new();
    for pattern in patterns {
        let mut member = Member { example: example(pattern), words: Vec::new() };
        shape(&member.example, folds, |word, _| member.words.push(word.text));
        for (at, &word) in member.words.iter().enumerate() {
            let key = (outline(pattern), member.words.len(), at, word);
            groups.entry(key).or_default().push(members.len());
        }
        members.push(Some(member));
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| std::cmp::Reverse(group.len()));
    let mut has_folded = false;
    for group in groups {
        let left: Vec<_> = group.iter().filter_map(|&at| members[at].as_ref()).collect();
        if left.len() < MIN_FAMILIES {
            continue;
        }
        let places = listed_places(&left);
        for &at in &places {
            left.iter().for_each(|member| hide(member, at, folds));
        }
        if !places.is_empty() {
            has_folded = true;
            group.into_iter().for_each(|at| members[at] = None);
        }
    }
    has_folded
}
