//! Patterns for names that hold no word, such as a bare UUID. Their shape is `*`, which as a pattern
//! would match every other key too.

use super::shape::Pattern;

/// So many hexadecimal digits at its start tell a digest or a UUID from a name in words.
const LEADING_DIGITS: usize = 8;
/// Of MD5, a UUID, SHA-1, SHA-256 and SHA-512.
const USUAL_LENS: [usize; 5] = [32, 36, 40, 64, 128];
const MAX_SPELLED_LEN: usize = 128;

/// Whether the pattern came from `pattern_of`. In any other, `[` is escaped and `?` is followed by a word.
pub(super) fn is_bare(pattern: &[u8]) -> bool {
    pattern.starts_with(b"[")
        || pattern.starts_with(b"?") && pattern.iter().all(|&byte| byte == b'?')
}

/// `None` if the name's shape has a word, or nothing narrower can be said.
#[inline]
pub(super) fn pattern_of(name: &[u8], shape: &[u8]) -> Option<Pattern> {
    if !has_no_word(shape) {
        return None;
    }
    by_characters(name, shape).map(Pattern::from_vec)
}

/// A token in base64 can start with `-` or `_`.
#[inline]
pub(super) fn has_no_word(shape: &[u8]) -> bool {
    matches!(shape, [b'*', ..] | [b'-' | b'_', b'*', ..])
        && shape.iter().all(u8::is_ascii_punctuation)
}

/// The length of the names in a family, while each is text of one length with no colon. Such a name may
/// be a random token that happens to hold a word.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum TokenLen {
    #[default]
    NoName,
    All(u8),
    Mixed,
}

impl TokenLen {
    pub fn of(name: &[u8]) -> Self {
        let is_token = name.len() <= MAX_SPELLED_LEN && !name.contains(&b':');
        if is_token { Self::All(name.len() as u8) } else { Self::Mixed }
    }

    pub fn add(&mut self, other: Self) {
        if *self == Self::NoName {
            *self = other;
        } else if other != Self::NoName && other != *self {
            *self = Self::Mixed;
        }
    }

    pub fn pattern(self) -> Option<Pattern> {
        let Self::All(len @ 1..) = self else { return None };
        Some(Pattern::from_vec(b"[^:]".repeat(len.into())))
    }
}

fn by_characters(name: &[u8], shape: &[u8]) -> Option<Vec<u8>> {
    let is_text = name.iter().all(u8::is_ascii_graphic);
    if is_text && name.first()?.is_ascii_digit() && !name.iter().any(u8::is_ascii_alphabetic) {
        return Some([b"[0-9]", shape].concat());
    }
    if let Some(class) = hexadecimal_class(name) {
        let mut pattern = class.repeat(LEADING_DIGITS);
        if shape == b"*" && USUAL_LENS.contains(&name.len()) {
            pattern.extend(b"?".repeat(name.len() - LEADING_DIGITS));
        } else {
            pattern.extend(shape);
        }
        return Some(pattern);
    }
    if name.len() > MAX_SPELLED_LEN {
        return Some([&b"[^:]"[..], &b"?".repeat(MAX_SPELLED_LEN), b"*"].concat());
    }
    if !is_text {
        return Some(b"?".repeat(name.len()));
    }
    TokenLen::of(name).pattern().map(Pattern::into_vec)
}

/// The class of its leading digits, if all its letters are hexadecimal ones of one case.
fn hexadecimal_class(name: &[u8]) -> Option<&'static [u8]> {
    let leading = name.get(..LEADING_DIGITS)?;
    if !leading.iter().all(u8::is_ascii_hexdigit) {
        return None;
    }
    let mut letters = name.iter().filter(|byte| byte.is_ascii_alphabetic());
    if letters.clone().all(|letter| (b'a'..=b'f').contains(letter)) {
        return Some(b"[0-9a-f]");
    }
    letters.all(|letter| (b'A'..=b'F').contains(letter)).then_some(b"[0-9A-F]")
}
