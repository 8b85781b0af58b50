//! From a key's name to its family's pattern.
//!
//! A name is tokens between separators. A token of letters is a word, and stays. Anything else is
//! an identifier, and becomes `*`. A serializer's header becomes a `?` for each byte, so a pattern
//! holds only text.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::spelling::reads_as_words;
use super::words::{Folds, Word};
use super::{bare, serialized};

/// The rest of a name is a single `*` after this many of its bytes, of the pattern's, or of identifiers.
pub(super) const MAX_NAME_READ: usize = 512;
const MAX_PATTERN_LEN: usize = 160;
const MAX_WILDCARDS: usize = 6;
const MAX_WORD_LEN: usize = 31;
/// Letters that do not read as words are an identifier from this length on. The second is for a
/// name that few keys share, after its first word.
const MIN_CHECKED_LEN: usize = 12;
const MIN_REDACTED_LEN: usize = 6;
/// Hexadecimal digits alone make an identifier from this length on.
const MIN_HASH_LEN: usize = 8;
/// Unless they are a group of a UUID or of an IPv6 address.
const GROUP_LEN: usize = 4;
/// Of SHA-512, SHA-256, SHA-1 and MD5, in hexadecimal digits.
const DIGEST_LENS: [usize; 4] = [128, 64, 40, 32];

pub(super) type Pattern = smallvec::SmallVec<[u8; 256]>;

/// These part the fields of a name.
#[inline]
fn is_major(byte: &u8) -> bool {
    matches!(byte, b':' | b'/' | b'|' | b'{' | b'}' | b' ')
}

/// These also occur within an identifier.
#[inline]
fn is_minor(byte: &u8) -> bool {
    is_separator(byte) && !is_major(byte)
}

#[inline]
pub(super) fn is_separator(byte: &u8) -> bool {
    *byte == b' ' || byte.is_ascii_punctuation() && *byte != b'*'
}

#[inline]
fn is_word(letters: &[u8], checked_len: usize) -> bool {
    letters.len() <= MAX_WORD_LEN
        && match letters.iter().all(u8::is_ascii_alphabetic) {
            true => letters.len() < checked_len || reads_as_words(letters),
            false => {
                str::from_utf8(letters).is_ok_and(|word| word.chars().all(char::is_alphabetic))
            }
        }
}

/// The length of the word that a token starts with, if only digits follow: 4 for `user17`.
#[inline]
fn word_len(token: &[u8], before: &[u8], checked_len: usize) -> usize {
    let len = token.iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |last| last + 1);
    let is_group = token.len() == GROUP_LEN && before.ends_with(b"*-")
        || token.len() < 3 && before.ends_with(b"*:")
        || token.len() <= GROUP_LEN && len < token.len() && before.ends_with(b":");
    let is_hash =
        (token.len() >= MIN_HASH_LEN || is_group) && token.iter().all(u8::is_ascii_hexdigit);
    if !is_hash && is_word(&token[..len], checked_len) { len } else { 0 }
}

/// The word that follows a digest with no separator between them, or nothing.
#[inline]
fn word_after_digest(token: &[u8], checked_len: usize) -> &[u8] {
    let digits = token.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
    let end = DIGEST_LENS.into_iter().find(|&len| len <= digits && digits < token.len());
    end.map(|end| &token[end..]).filter(|word| is_word(word, checked_len)).unwrap_or_default()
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
pub(super) fn push_wildcard(pattern: &mut Pattern) {
    let end = pattern.iter().rposition(|byte| !is_minor(byte));
    match end.filter(|&end| pattern[end] == b'*') {
        Some(end) => pattern.truncate(end + 1),
        None => pattern.push(b'*'),
    }
}

/// A name that has this pattern.
pub(super) fn example(pattern: &[u8]) -> Vec<u8> {
    let (mut name, mut bytes) = (Vec::new(), pattern.iter().copied().peekable());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => name.extend(bytes.next()),
            b'?' => name.push(0),
            b'*' if bytes.peek().is_some_and(|next| !is_separator(next)) => name.extend([b'0'; 32]),
            // Fewer digits could pass for Django's version.
            b'*' => name.extend(b"000"),
            _ => name.push(byte),
        }
    }
    name
}

/// The pattern of a key's name, without anything that may be a token or a session id.
pub fn redacted(name: &[u8]) -> Vec<u8> {
    let shape = redacted_shape(name);
    bare::pattern_of(name, &shape).unwrap_or(shape).into_vec()
}

pub(super) fn redacted_shape(name: &[u8]) -> Pattern {
    shape_checking(name, &Folds::default(), MIN_REDACTED_LEN, |_, _| ())
}

/// The pattern of a real key's family. `shape` also takes the `example` of a pattern.
#[inline]
pub(super) fn family_pattern(name: &[u8], folds: &Folds, meet: impl FnMut(Word, bool)) -> Pattern {
    let shape = shape(name, folds, meet);
    bare::pattern_of(name, &shape).unwrap_or(shape)
}

/// `meet` is given each word, and whether it was folded away.
#[inline]
pub(super) fn shape(name: &[u8], folds: &Folds, meet: impl FnMut(Word, bool)) -> Pattern {
    shape_checking(name, folds, MIN_CHECKED_LEN, meet)
}

/// `later_checked_len` is for the words after the first.
#[inline]
fn shape_checking(
    name: &[u8],
    folds: &Folds,
    later_checked_len: usize,
    mut meet: impl FnMut(Word, bool),
) -> Pattern {
    let hash = |bytes: &[u8]| FixedState::default().hash_one(bytes);
    let is_cut = name.len() > MAX_NAME_READ;
    let (version, mut rest) = name[..name.len().min(MAX_NAME_READ)].split_at(version_len(name));
    let (mut pattern, mut wildcards) = (Pattern::from_slice(version), 0);
    let mut checked_len = MIN_CHECKED_LEN;
    loop {
        let read = name.len().min(MAX_NAME_READ) - rest.len();
        let header = serialized::header_len(&name[read..]).min(rest.len());
        pattern.extend(std::iter::repeat_n(b'?', header));
        rest = &rest[header..];
        let end_at = |found: Option<usize>| found.unwrap_or(rest.len());
        let mut end = end_at(rest.iter().position(is_separator));
        let is_last = is_cut && end == rest.len()
            || wildcards == MAX_WILDCARDS
            || pattern.len() >= MAX_PATTERN_LEN;
        let token = if is_last { &[] } else { &rest[..end] };
        let mut len = word_len(token, &pattern, checked_len);
        if len > 0 {
            let word = Word {
                place: hash(&pattern),
                text: hash(&rest[..len]),
                is_first: pattern.is_empty(),
            };
            let hidden = folds.hides(word);
            meet(word, hidden);
            checked_len = later_checked_len;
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
            wildcards += usize::from(pattern.len() > len_before);
            pattern.extend_from_slice(word_after_digest(token, checked_len));
        }
        match rest[end..].split_first() {
            Some((&separator, after)) if !is_last => {
                pattern.extend(b"?[]\\".contains(&separator).then_some(b'\\'));
                pattern.push(separator);
                rest = after;
            }
            _ => return pattern,
        }
    }
}
