//! From a key's name to its family's pattern.
//!
//! A name is tokens between separators. A token of letters is a word, and stays. Anything else is
//! an identifier, and becomes `*`. So a pattern holds no byte that a glob would read as special.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::words::{Folds, Word};

/// The rest of a longer name, or of one with more identifiers, is a single `*`.
pub(super) const MAX_NAME_READ: usize = 192;
const MAX_WILDCARDS: usize = 6;
const MAX_WORD_LEN: usize = 31;
/// Hexadecimal digits alone make an identifier from this length on.
const MIN_HASH_LEN: usize = 8;
/// Unless it is a group of a UUID.
const UUID_GROUP_LEN: usize = 4;

pub(super) type Pattern = smallvec::SmallVec<[u8; 256]>;

/// These part the fields of a name.
#[inline]
fn is_major(byte: &u8) -> bool {
    matches!(byte, b':' | b'/' | b'|' | b'{' | b'}' | b' ')
}

/// These also occur within an identifier.
#[inline]
fn is_minor(byte: &u8) -> bool {
    matches!(byte, b'.' | b'_' | b'-' | b'=' | b',' | b';' | b'@' | b'&' | b'#' | b'+' | b'~')
}

/// The length of the word that a token starts with, if only digits follow: 4 for `user17`.
#[inline]
fn word_len(token: &[u8], before: &[u8]) -> usize {
    let len = token.iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |last| last + 1);
    let is_hash = (token.len() >= MIN_HASH_LEN
        || token.len() == UUID_GROUP_LEN && before.ends_with(b"*-"))
        && token.iter().all(u8::is_ascii_hexdigit);
    let is_word = || {
        token[..len].iter().all(u8::is_ascii_alphabetic)
            || str::from_utf8(&token[..len]).is_ok_and(|word| word.chars().all(char::is_alphabetic))
    };
    if len <= MAX_WORD_LEN && !is_hash && is_word() { len } else { 0 }
}

/// Django starts every name with the cache's version, as in `:1:`.
fn version_len(name: &[u8]) -> usize {
    match name {
        [b':', b'0'..=b'9', b':', ..] => 3,
        [b':', b'0'..=b'9', b'0'..=b'9', b':', ..] => 4,
        _ => 0,
    }
}

/// Identifiers that only minor separators part are one.
fn push_wildcard(pattern: &mut Pattern) {
    let end = pattern.iter().rposition(|byte| !is_minor(byte));
    match end.filter(|&end| pattern[end] == b'*') {
        Some(end) => pattern.truncate(end + 1),
        None => pattern.push(b'*'),
    }
}

/// `meet` is given each word, and whether it was folded away.
#[inline]
pub(super) fn shape(name: &[u8], folds: &Folds, mut meet: impl FnMut(Word, bool)) -> Pattern {
    let hash = |bytes: &[u8]| FixedState::default().hash_one(bytes);
    let is_cut = name.len() > MAX_NAME_READ;
    let (version, mut rest) = name[..name.len().min(MAX_NAME_READ)].split_at(version_len(name));
    let (mut pattern, mut fields_with_wildcards) = (Pattern::from_slice(version), 0);
    loop {
        let end_at = |found: Option<usize>| found.unwrap_or(rest.len());
        let mut end = end_at(rest.iter().position(|byte| is_major(byte) || is_minor(byte)));
        let is_last = is_cut && end == rest.len() || fields_with_wildcards == MAX_WILDCARDS;
        let mut len = if is_last { 0 } else { word_len(&rest[..end], &pattern) };
        if len > 0 {
            let word = Word { place: hash(&pattern), text: hash(&rest[..len]) };
            let hidden = folds.hides(word);
            meet(word, hidden);
            if hidden {
                (len, end) = (0, end_at(rest.iter().position(is_major)));
            }
        }
        pattern.extend_from_slice(&rest[..len]);
        let trails_identifier = || {
            end == 0
                && pattern.last().is_some_and(is_minor)
                && pattern.iter().rfind(|byte| !is_minor(byte)) == Some(&b'*')
        };
        if len < end || is_last || trails_identifier() {
            let len_before = pattern.len();
            push_wildcard(&mut pattern);
            fields_with_wildcards += usize::from(pattern.len() > len_before);
        }
        match rest[end..].split_first() {
            Some((&separator, after)) if !is_last => {
                pattern.push(separator);
                rest = after;
            }
            _ => return pattern,
        }
    }
}
