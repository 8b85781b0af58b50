use crate::error::{Error, require};

/// A pattern with the meaning that Redis gives it in `SCAN MATCH`, odd corners included.
///
/// Matching takes at most (pattern length x name length) steps.
#[derive(Debug, Clone, PartialEq)]
pub struct Glob {
    source: Vec<u8>,
    prefix: Vec<u8>,
    /// What follows the literal prefix.
    rest: Vec<Token>,
    exceptions: Vec<Glob>,
}

#[derive(Debug, Clone, PartialEq)]
enum Token {
    Star,
    Any,
    Byte(u8),
    Class(Box<ByteSet>),
}

#[derive(Debug, Clone, PartialEq, Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
    }

    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }
}

impl Glob {
    /// The longest pattern, in bytes.
    pub const MAX_LEN: usize = 1024;

    /// Compiles a pattern. The error says what is wrong with it.
    pub fn new(pattern: &[u8]) -> Result<Self, Error> {
        require(pattern.len() <= Self::MAX_LEN, "a pattern", "at most 1024 bytes")?;
        let mut glob = Self {
            source: pattern.to_vec(),
            prefix: Vec::new(),
            rest: Vec::new(),
            exceptions: Vec::new(),
        };
        let mut unread = pattern;
        while let [first, after @ ..] = unread {
            let token;
            (token, unread) = match (first, after) {
                (b'*', _) => (Token::Star, after),
                (b'?', _) => (Token::Any, after),
                (b'[', _) => parse_class(after),
                (b'\\', [escaped, after @ ..]) => (Token::Byte(*escaped), after),
                _ => (Token::Byte(*first), after),
            };
            match (token, glob.rest.last()) {
                (Token::Byte(byte), None) => glob.prefix.push(byte),
                (Token::Star, Some(Token::Star)) => {}
                (token, _) => glob.rest.push(token),
            }
        }
        Ok(glob)
    }

    /// Matches the same names, less those that `exception` matches.
    #[must_use]
    pub fn except(mut self, exception: Self) -> Self {
        if !self.exceptions.contains(&exception) {
            self.exceptions.push(exception);
        }
        self
    }

    /// The pattern as it was given, without its exceptions.
    pub fn as_bytes(&self) -> &[u8] {
        &self.source
    }

    /// As given to [`Self::except`].
    pub fn exceptions(&self) -> &[Self] {
        &self.exceptions
    }

    /// What every matching name starts with.
    pub(super) fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// Whether it certainly matches every name that `other` does. `None` stands for every name.
    /// It goes by their prefixes, so a false answer can be wrong.
    pub(crate) fn covers(&self, other: Option<&Self>) -> bool {
        let Some(other) = other else {
            return self.prefix.is_empty()
                && self.rest == [Token::Star]
                && self.exceptions.is_empty();
        };
        let is_wider = self.source == other.source
            || self.rest == [Token::Star] && other.prefix.starts_with(&self.prefix);
        is_wider && self.exceptions.iter().all(|exception| other.avoids(exception))
    }

    /// Whether it certainly matches no name that `other` does.
    fn avoids(&self, other: &Self) -> bool {
        let prefixes_overlap =
            self.prefix.starts_with(&other.prefix) || other.prefix.starts_with(&self.prefix);
        !prefixes_overlap || self.exceptions.iter().any(|exception| exception.covers(Some(other)))
    }

    /// Whether the whole name matches, and no exception does.
    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern_matches(name) && !self.exceptions.iter().any(|glob| glob.matches(name))
    }

    fn pattern_matches(&self, name: &[u8]) -> bool {
        if name.is_empty() {
            // The server lets only these two patterns match the empty name; `**` does not.
            return matches!(self.source.as_slice(), b"" | b"*");
        }
        name.strip_prefix(self.prefix.as_slice()).is_some_and(|tail| self.matches_tail(tail))
    }

    fn matches_tail(&self, name: &[u8]) -> bool {
        let (mut token, mut at) = (0, 0);
        // Only the latest star ever needs to take more: whatever an earlier one could reach by
        // growing, the later one reaches too.
        let mut latest_star = None;
        loop {
            let fits = match (self.rest.get(token), name.get(at)) {
                (Some(Token::Star), _) if token + 1 == self.rest.len() => return true,
                (Some(Token::Star), _) => {
                    token += 1;
                    latest_star = Some((token, at));
                    continue;
                }
                (next, None) => return next.is_none(),
                (None, Some(_)) => false,
                (Some(Token::Any), Some(_)) => true,
                (Some(Token::Byte(wanted)), Some(byte)) => wanted == byte,
                (Some(Token::Class(set)), Some(&byte)) => set.contains(byte),
            };
            (token, at) = match &mut latest_star {
                _ if fits => (token + 1, at + 1),
                Some((after_star, start)) => {
                    *start += 1;
                    (*after_star, *start)
                }
                None => return false,
            };
        }
    }
}

/// Reads what follows a `[`. The end of the pattern closes an open class.
fn parse_class(body: &[u8]) -> (Token, &[u8]) {
    let negated = body.first() == Some(&b'^');
    let mut unread = &body[usize::from(negated)..];
    let mut set = ByteSet::default();
    let after = loop {
        let (from, to);
        (from, to, unread) = match unread {
            [] => break unread,
            [b'\\', byte, after @ ..] => (*byte, *byte, after),
            [b']', after @ ..] => break after,
            [from, b'-', to, after @ ..] => (*from, *to, after),
            [byte, after @ ..] => (*byte, *byte, after),
        };
        // The server compares C chars, which are signed on some platforms.
        let (from, to) = (from as std::ffi::c_char, to as std::ffi::c_char);
        (from.min(to)..=from.max(to)).for_each(|byte| set.insert(byte.to_ne_bytes()[0]));
    };
    if negated {
        set.0 = set.0.map(|word| !word);
    }
    (Token::Class(Box::new(set)), after)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn word(rng: &mut SmallRng, alphabet: &[u8]) -> Vec<u8> {
        (0..rng.random_range(1..4)).map(|_| *alphabet.choose(rng).unwrap()).collect()
    }

    fn glob_with_exceptions(rng: &mut SmallRng) -> Glob {
        let count = rng.random_range(0..3);
        let mut plain = || Glob::new(&word(rng, b"ab**?")).unwrap();
        (0..count).fold(plain(), |glob, _| glob.except(plain()))
    }

    #[test]
    fn a_glob_matches_all_that_it_claims_to_cover() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut covers_with_exceptions = 0;
        for _ in 0..20_000 {
            let wide = glob_with_exceptions(&mut rng);
            let narrow = glob_with_exceptions(&mut rng);
            if !wide.covers(Some(&narrow)) {
                continue;
            }
            covers_with_exceptions += usize::from(!wide.exceptions.is_empty());
            for name in (0..30).map(|_| word(&mut rng, b"ab")) {
                assert!(wide.matches(&name) || !narrow.matches(&name), "{wide:?} {narrow:?}");
            }
        }
        assert!(covers_with_exceptions > 100);
    }
}
