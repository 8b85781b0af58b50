//! Telling the queues and sessions of well-known frameworks by their names.

mod bindings;
mod search;
mod table;

pub use bindings::{BoundQueues, bound_queues};
pub use search::Search;
pub use table::CELERY;

use std::sync::LazyLock;

use approx_evict::scope::Glob;

use table::{FRAMEWORKS, Framework};

/// A mark is looked for this far into a name.
const MAX_PREFIX_LEN: usize = 256;
/// A prefix that runs into its id ends in at least so many small letters. A longer id seldom starts so.
const MIN_PREFIX_WORD_LEN: usize = 4;

pub fn usual_names() -> Vec<Vec<u8>> {
    FRAMEWORKS.iter().flat_map(|own| own.usual_names).map(|&name| name.into()).collect()
}

fn globs(texts: fn(&Framework) -> &'static [&'static str]) -> Vec<(&'static Framework, Glob)> {
    let of_framework = |own: &'static Framework| {
        texts(own).iter().filter_map(move |text| Some((own, Glob::new(text.as_bytes()).ok()?)))
    };
    FRAMEWORKS.iter().flat_map(of_framework).collect()
}

/// A pattern for these bytes that can be printed and pasted.
fn literal(bytes: &[u8]) -> Vec<u8> {
    let escaped = |&byte: &u8| match byte {
        b'*' | b'?' | b'[' | b']' | b'\\' => vec![b'\\', byte],
        b' '..=b'~' => vec![byte],
        _ => vec![b'?'],
    };
    bytes.iter().flat_map(escaped).collect()
}

/// Where the first `part` in `bytes` ends.
pub fn end_of(part: &[u8], bytes: &[u8]) -> Option<usize> {
    Some(memchr::memmem::find(bytes, part)? + part.len())
}

/// What comes before a random id of this length, if that could be an application's own prefix.
fn prefix_of_id(name: &[u8], id_len: usize) -> Option<&[u8]> {
    let (prefix, id) = name.split_at(name.len().checked_sub(id_len)?);
    let is_random = id.iter().all(u8::is_ascii_alphanumeric)
        && id.iter().any(u8::is_ascii_uppercase)
        && id.iter().any(u8::is_ascii_lowercase);
    if !is_random || prefix.len() > MAX_PREFIX_LEN {
        return None;
    }
    let words = || prefix.split(|byte| !byte.is_ascii_alphanumeric());
    let last = words().next_back().unwrap_or_default();
    let ends_in_word =
        last.len() >= MIN_PREFIX_WORD_LEN && !last.iter().any(u8::is_ascii_uppercase);
    let is_id = |word: &[u8]| {
        !word.is_empty() && word.iter().all(u8::is_ascii_digit)
            || word.len() >= 16 && word.iter().all(u8::is_ascii_hexdigit)
    };
    ((last.is_empty() || ends_in_word) && !words().any(is_id)).then_some(prefix)
}

/// The pattern, and those of its companions under the application's own prefix.
fn with_companions(framework: &Framework, prefix: &[u8], pattern: Vec<u8>) -> Vec<Vec<u8>> {
    let prefixed = |text: &&str| [&literal(prefix), text.as_bytes()].concat();
    let mut patterns: Vec<_> = framework.companions.iter().map(prefixed).collect();
    if !patterns.contains(&pattern) {
        patterns.push(pattern);
    }
    patterns
}

/// A session can be lost at a small cost, and a job cannot.
pub fn is_session(kind: &str) -> bool {
    kind.ends_with("sessions")
}

/// The framework, and the patterns that protect the key's like.
fn framework_of(name: &[u8]) -> Option<(&'static Framework, Vec<Vec<u8>>)> {
    static PATTERNS: LazyLock<Vec<(&Framework, Glob)>> =
        LazyLock::new(|| globs(|own| own.patterns));
    if let Some((own, pattern)) = PATTERNS.iter().find(|(_, pattern)| pattern.matches(name)) {
        return Some((own, with_companions(own, b"", pattern.as_bytes().to_vec())));
    }
    let head = &name[..name.len().min(MAX_PREFIX_LEN)];
    for own in FRAMEWORKS {
        let found = own.marks.iter().find_map(|mark| Some((mark, end_of(mark.as_bytes(), head)?)));
        if let Some((mark, end)) = found {
            let pattern = [literal(&name[..end]), b"*".into()].concat();
            return Some((own, with_companions(own, &name[..end - mark.len()], pattern)));
        }
    }
    FRAMEWORKS.iter().filter(|own| own.id_len > 0).find_map(|own| {
        let prefix = prefix_of_id(name, own.id_len)?;
        Some((own, vec![[literal(prefix), vec![b'?'; own.id_len]].concat()]))
    })
}

/// What the key is, and the patterns that protect its like.
pub fn recognise(name: &[u8]) -> Option<(&'static str, Vec<Vec<u8>>)> {
    framework_of(name).map(|(own, patterns)| (own.kind, patterns))
}

/// What a key is, if it must stay though it matches these patterns. It may go only if one of them names
/// its kind, as `session:*` does and `s*` does not.
pub fn kept_kind<'a>(
    name: &[u8],
    mut matching: impl Iterator<Item = &'a Glob>,
) -> Option<&'static str> {
    static COMPANIONS: LazyLock<Vec<(&Framework, Glob)>> =
        LazyLock::new(|| globs(|own| own.companions));
    let companion =
        || COMPANIONS.iter().find(|(_, pattern)| pattern.matches(name)).map(|own| own.0);
    let found = framework_of(name).map(|own| own.0).or_else(companion)?;
    let texts = [found.patterns, found.companions, found.marks].concat();
    let mut words: Vec<_> =
        texts.iter().map(|text| text.trim_matches(|c: char| !c.is_ascii_alphabetic())).collect();
    let any_id = "?".repeat(found.id_len);
    if found.id_len > 0 {
        words.push(&any_id);
    }
    let names_it = |pattern: &Glob| {
        words.iter().any(|word| end_of(word.as_bytes(), pattern.as_bytes()).is_some())
    };
    (!matching.any(names_it)).then_some(found.kind)
}

#[cfg(test)]
mod tests {
    use approx_evict::scope::GlobSet;

    use super::*;

    fn glob(pattern: &[u8]) -> Option<Glob> {
        Glob::new(pattern).ok()
    }

    #[test]
    fn only_a_pattern_that_names_a_kind_lets_it_go() {
        for (name, too_wide, naming) in [
            ("session:ab", "s*", "session:*"),
            (":1:django.contrib.sessions.cacheab", ":1:*", "*django.contrib.sessions*"),
            ("shop_database_queues:mail", "shop*", "shop_database_queues:*"),
            ("retry", "*", "retry"),
            (
                &format!("a_cache:{}", "Zx81".repeat(10)),
                "a_cache:*",
                &format!("a_cache:{}", "?".repeat(40)),
            ),
        ] {
            let kind = |pattern: &str| kept_kind(name.as_bytes(), glob(pattern.as_bytes()).iter());
            assert!(kind(too_wide).is_some() && kind(naming).is_none(), "{name}");
        }
        assert_eq!(kept_kind(b"page:1", [].iter()), None);
    }

    #[test]
    fn a_remedy_covers_its_key_and_no_cached_value() {
        let id = "Zx81".repeat(10);
        let cached = [
            ":1:page:1",
            "laravel_cache:users",
            &format!("laravel_cache:{}", "ab12".repeat(10)),
            "views/a:1",
            &format!("user:17:{id}"),
            &format!("token:Ab{id}"),
            "retry",
        ];
        assert!(cached.iter().all(|name| recognise(name.as_bytes()).is_none()));
        for name in [
            "shop[1]:1:django.contrib.sessions.cacheabc",
            "app:_session_id:2::ab",
            "shop_database_queues:mail",
            "queue:low",
            "bull:a:1",
            "shop:spring:session:sessions:ab",
            "PHPREDIS_SESSION:ab",
            "resque:queue:mail",
            "asynq:{default}:pending",
            &format!("shop_cache:{id}"),
            &format!("laravel_database_{id}"),
            &format!("shop-live-cache{id}"),
            "sess_0a1b",
            "{hangfire}:queue:default",
            "shop:_kombu.binding.mail",
        ] {
            let patterns = GlobSet::new(
                recognise(name.as_bytes()).unwrap().1.iter().filter_map(|text| glob(text)),
            );
            assert!(
                patterns.matches(name.as_bytes())
                    && !cached[..4].iter().any(|name| patterns.matches(name.as_bytes())),
                "{name}"
            );
        }
    }
}
