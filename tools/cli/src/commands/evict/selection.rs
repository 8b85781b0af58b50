//! Which keys an eviction may take, whatever their age.
//!
//! The rule: the scope, less what is protected, less the queues and sessions that no MATCH names. A list
//! or a stream without a TTL is a queue whatever its name, so the table of frameworks is not the only guard.

use approx_evict::scope::{Glob, GlobSet};
use approx_evict::syntax::Purge;

use crate::commands::frameworks::{CELERY, end_of, kept_kind};
use crate::commands::keyspace::Facts;

/// Why a key of the scope stays.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kept {
    Framework(&'static str),
    Protected,
    Queue,
    MaybeQueue,
    TooLarge,
}

impl Kept {
    pub fn label(self) -> &'static str {
        match self {
            Self::Framework(kind) => kind,
            Self::Protected => "protected",
            Self::Queue => "lists and streams without a TTL",
            Self::MaybeQueue => "collections without a TTL that may be lists",
            Self::TooLarge => "too large for a backup",
        }
    }

    pub fn advice(self, queues: Queues) -> &'static str {
        match self {
            Self::Framework(_) | Self::Queue if queues == Queues::Stay => "",
            Self::Framework(_) | Self::Queue => " To take them, name them in a MATCH.",
            Self::Protected => "",
            Self::MaybeQueue => " To tell them apart, the tool needs TYPE.",
            Self::TooLarge => {
                " Saving them would hold the server up, or pass its client-output-buffer-limit."
            }
        }
    }
}

/// What becomes of queues and sessions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Queues {
    Stay,
    StayUnlessNamed,
    Go,
}

pub enum Standing {
    OutOfScope,
    Kept(Kept),
    Evictable,
}

pub struct Selection {
    patterns: Vec<Glob>,
    wanted: GlobSet,
    protected: GlobSet,
    needs_ttl: bool,
    pub queues: Queues,
    most_bytes: u64,
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
}

/// With a `?` in place of each class such as `[a-z]`.
fn without_classes(pattern: &[u8]) -> Vec<u8> {
    let mut parts = pattern.split(|&byte| byte == b'[');
    let mut plain = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        plain.push(b'?');
        plain.extend(&part[end_of(b"]", part).unwrap_or(part.len())..]);
    }
    plain
}

/// Whether the pattern spells out a whole word of the name, as `feed:*` does and `f*` does not.
fn spells_a_word(pattern: &Glob, name: &[u8]) -> bool {
    let plain = without_classes(pattern.as_bytes());
    let is_spelled = |word: &[u8]| words(&plain).any(|own| own == word);
    pattern.as_bytes() == name || words(name).any(is_spelled)
}

impl Selection {
    pub fn new(request: &Purge, protected: Vec<Glob>, queues: Queues, most_bytes: u64) -> Self {
        Self {
            patterns: request.patterns.clone(),
            wanted: GlobSet::new(request.patterns.clone()),
            protected: GlobSet::new(protected),
            needs_ttl: request.volatile,
            queues,
            most_bytes,
        }
    }

    /// The patterns that can name this key as a queue to take.
    fn matching<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = &'a Glob> {
        let matching = self.wanted.matching(name).map(|at| &self.patterns[at]);
        matching.filter(|_| self.queues != Queues::Stay)
    }

    pub fn by_name(&self, name: &[u8]) -> Standing {
        if !self.patterns.is_empty() && !self.wanted.matches(name) {
            return Standing::OutOfScope;
        }
        if self.protected.matches(name) {
            return Standing::Kept(Kept::Protected);
        }
        if self.queues != Queues::Go
            && let Some(kind) = kept_kind(name, self.matching(name))
        {
            return Standing::Kept(Kept::Framework(kind));
        }
        Standing::Evictable
    }

    /// For a key that `by_name` would let go.
    pub fn by_facts(&self, name: &[u8], facts: &Facts) -> Standing {
        if self.needs_ttl && !facts.has_ttl {
            return Standing::OutOfScope;
        }
        if facts.is_protected {
            return Standing::Kept(Kept::Protected);
        }
        if self.guards(facts) && !self.matching(name).any(|own| spells_a_word(own, name)) {
            let kept = if facts.is_of_unknown_type() { Kept::MaybeQueue } else { Kept::Queue };
            return Standing::Kept(kept);
        }
        if facts.bytes > Some(self.most_bytes) {
            return Standing::Kept(Kept::TooLarge);
        }
        Standing::Evictable
    }

    pub fn guards(&self, facts: &Facts) -> bool {
        self.queues != Queues::Go && facts.may_be_queue()
    }

    /// For a key of a queue that one of Celery's bindings names.
    pub fn by_binding(&self, name: &[u8], queue: &[u8]) -> Standing {
        if self.matching(name).any(|own| end_of(queue, own.as_bytes()).is_some()) {
            return Standing::Evictable;
        }
        Standing::Kept(Kept::Framework(CELERY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_selects_a_list_only_by_a_whole_word() {
        let selects = |pattern: &str, name: &str| {
            spells_a_word(&Glob::new(pattern.as_bytes()).unwrap(), name.as_bytes())
        };
        assert!(selects("feed:*", "feed:7") && selects("*:feed", "user:7:feed"));
        assert!(selects("orders*", "orders") && selects("::", "::") && selects("订单:*", "订单:1"));
        assert!(!selects("*", "orders") && !selects("o*", "orders") && !selects("*:*", "a:b"));
        assert!(!selects("*[0-1]", "mail:1") && selects("mail:[0-1]", "mail:1"));
    }
}
