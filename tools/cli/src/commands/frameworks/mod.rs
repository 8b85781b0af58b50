//! The keys in which well-known frameworks keep queues and sessions, and finding unprotected ones.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use approx_evict::scope::{Glob, GlobSet, Key};
use approx_evict::syntax::Settings;

use crate::connection::node::Node;

/// A Laravel session shares the cache's prefix, and has an id of this many letters and digits.
const LARAVEL_ID_LEN: usize = 40;
const LARAVEL_SESSIONS: &str = "Laravel sessions";
/// Past this many for one kind of key, they are left for a second run.
pub const MAX_PATTERNS: usize = 16;

struct Kind {
    name: &'static str,
    /// Any of these gives it away, and together they protect it.
    patterns: &'static [&'static str],
    /// The same, for names that too many other programs use to give anything away.
    companions: &'static [&'static str],
    /// Parts that follow a prefix of the application's own.
    marks: &'static [&'static str],
}

const fn kind(
    name: &'static str,
    patterns: &'static [&'static str],
    marks: &'static [&'static str],
) -> Kind {
    Kind { name, patterns, companions: &[], marks }
}

const KINDS: [Kind; 13] = [
    kind("Django sessions", &[], &[":django.contrib.sessions."]),
    kind("Rails sessions", &[], &["_session_id:"]),
    kind("Spring sessions", &[], &["spring:session:"]),
    kind("PHP sessions", &[], &["PHPREDIS_SESSION:"]),
    kind("Resque queues", &[], &["resque:"]),
    kind("asynq queues", &["asynq:*"], &[]),
    // The second is Express's.
    kind("sessions", &["session:*", "sess:*"], &[]),
    kind("Laravel queues", &[], &["_queues:", "-queues:"]),
    kind("Laravel queues", &["queues:*"], &[]),
    Kind {
        companions: &["schedule", "retry", "dead", "processes"],
        ..kind("Sidekiq queues", &["queue:*", "queues"], &[])
    },
    kind("RQ queues", &["rq:*"], &[]),
    Kind {
        companions: &["unacked*"],
        ..kind("Celery queues and results", &["celery*", "_kombu.*"], &[])
    },
    kind("BullMQ queues", &["bull:*", "{bull}:*"], &[]),
];
/// A queue is one key among millions, so these are asked for by name as well.
pub const USUAL_NAMES: [&str; 10] = [
    "resque:queues",
    "asynq:queues",
    "queue:default",
    "celery",
    "_kombu.binding.celery",
    "queues",
    "rq:queues",
    "queues:default",
    "laravel_database_queues:default",
    "laravel-database-queues:default",
];

fn glob(pattern: &[u8]) -> Option<Glob> {
    Glob::new(pattern).ok()
}

fn globs(texts: fn(&Kind) -> &'static [&'static str]) -> Vec<(&'static Kind, Glob)> {
    let of_kind = |kind: &'static Kind| {
        texts(kind).iter().filter_map(move |text| Some((kind, glob(text.as_bytes())?)))
    };
    KINDS.iter().flat_map(of_kind).collect()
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

/// What the key is, and the patterns that protect its like.
pub fn recognise(name: &[u8]) -> Option<(&'static str, Vec<Vec<u8>>)> {
    static PATTERNS: LazyLock<Vec<(&Kind, Glob)>> = LazyLock::new(|| globs(|kind| kind.patterns));
    if let Some((kind, own)) = PATTERNS.iter().find(|(_, pattern)| pattern.matches(name)) {
        let companions = kind.companions.iter().map(|text| text.as_bytes().to_vec());
        return Some((kind.name, companions.chain([own.as_bytes().to_vec()]).collect()));
    }
    let head = &name[..name.len().min(256)];
    let end_of = |mark: &str| {
        Some(head.windows(mark.len()).position(|part| part == mark.as_bytes())? + mark.len())
    };
    if let Some((kind, end)) =
        KINDS.iter().find_map(|kind| Some((kind, kind.marks.iter().find_map(|mark| end_of(mark))?)))
    {
        return Some((kind.name, vec![[literal(&name[..end]), b"*".into()].concat()]));
    }
    let (prefix, id) =
        head.split_at(name.len().checked_sub(LARAVEL_ID_LEN).filter(|_| head == name)?);
    let is_session =
        [&b"cache:"[..], b"cache_", b"cache-", b"cache_:"].iter().any(|end| prefix.ends_with(end))
            && id.iter().all(u8::is_ascii_alphanumeric)
            && id.iter().any(u8::is_ascii_uppercase);
    is_session
        .then(|| (LARAVEL_SESSIONS, vec![[literal(prefix), vec![b'?'; LARAVEL_ID_LEN]].concat()]))
}

/// What a key is, if it must stay though it matches these patterns. It may go only if one of them names
/// its kind, as `session:*` does and `s*` does not.
pub fn kept_kind<'a>(
    name: &[u8],
    mut matching: impl Iterator<Item = &'a Glob>,
) -> Option<&'static str> {
    static COMPANIONS: LazyLock<Vec<(&Kind, Glob)>> =
        LazyLock::new(|| globs(|kind| kind.companions));
    let companion =
        || COMPANIONS.iter().find(|(_, pattern)| pattern.matches(name)).map(|(kind, _)| kind.name);
    let found = recognise(name).map(|(kind, _)| kind).or_else(companion)?;
    let kinds = KINDS.iter().filter(|kind| kind.name == found);
    let texts = kinds.flat_map(|kind| [kind.patterns, kind.companions, kind.marks].concat());
    let any_id = "?".repeat(LARAVEL_ID_LEN);
    let words: Vec<_> = match found {
        LARAVEL_SESSIONS => vec![any_id.as_str()],
        _ => texts.map(|text| text.trim_matches(|c: char| !c.is_ascii_alphabetic())).collect(),
    };
    let names_it = |pattern: &Glob| {
        words
            .iter()
            .any(|word| pattern.as_bytes().windows(word.len()).any(|part| part == word.as_bytes()))
    };
    (!matching.any(names_it)).then_some(found)
}

#[derive(Default)]
pub struct Search {
    /// The patterns that each unprotected kind of key needs. No name is kept: a session's is a secret.
    pub exposed: BTreeMap<&'static str, Vec<Vec<u8>>>,
    /// Some node had more keys than were read.
    pub is_partial: bool,
}

impl Search {
    /// Reads up to about `most_keys` names of each of a primary's databases. The connection is left
    /// in the last of them. With `keeps_lasting_keys`, only a named budget can take a key without a TTL.
    pub fn look_at(
        &mut self,
        node: &mut Node,
        settings: &Settings,
        keeps_lasting_keys: bool,
        most_keys: u64,
    ) -> Result<()> {
        let databases: Vec<u32> =
            node.info.starting("db").filter_map(|(number, _)| number.parse().ok()).collect();
        let guard = Guard::new(settings, keeps_lasting_keys);
        for db in databases {
            node.select(db)?;
            for name in USUAL_NAMES {
                if node.ask(&["TYPE", name]).is_ok_and(|found| found.text() != "none") {
                    self.note(node, &guard, Key { space: db, name: name.as_bytes() });
                }
            }
            let (mut cursor, mut read) = ("0".to_string(), 0);
            loop {
                let reply: Vec<_> = node.ask(&["SCAN", &cursor, "COUNT", "500"])?.items().collect();
                for name in reply.iter().flat_map(|part| part.items()) {
                    read += 1;
                    self.note(node, &guard, Key { space: db, name: &name.bytes() });
                }
                cursor = reply.first().map_or("0".into(), |cursor| cursor.text());
                if cursor == "0" || read >= most_keys {
                    self.is_partial |= cursor != "0";
                    break;
                }
            }
        }
        Ok(())
    }

    fn note(&mut self, node: &mut Node, guard: &Guard, key: Key<'_>) {
        let Some((kind, patterns)) =
            recognise(key.name).filter(|_| !guard.protected.matches(key.name))
        else {
            return;
        };
        let known = self.exposed.get(kind).map_or(&[][..], Vec::as_slice);
        let patterns: Vec<_> =
            patterns.into_iter().filter(|pattern| !known.contains(pattern)).collect();
        if patterns.is_empty()
            || known.len() >= MAX_PATTERNS
            || guard.spares_for_lack_of_ttl(node, key)
        {
            return;
        }
        let missing = patterns.into_iter().filter(|pattern| !guard.patterns.contains(pattern));
        self.exposed.entry(kind).or_default().extend(missing);
    }
}

/// What keeps keys from being evicted on one node.
struct Guard {
    patterns: Vec<Vec<u8>>,
    protected: GlobSet,
    /// Unless `None`, only these scopes can lose a key that has no TTL.
    lasting_keys_at_risk: Option<Vec<approx_evict::scope::Scope>>,
}

impl Guard {
    fn new(settings: &Settings, keeps_lasting_keys: bool) -> Self {
        let scopes = || settings.budgets(0).map(|(spec, _)| spec.scope).collect();
        Self {
            patterns: settings.protected().iter().map(|glob| glob.as_bytes().into()).collect(),
            protected: GlobSet::new(settings.protected().iter().cloned()),
            lasting_keys_at_risk: keeps_lasting_keys.then(scopes),
        }
    }

    fn spares_for_lack_of_ttl(&self, node: &mut Node, key: Key<'_>) -> bool {
        self.lasting_keys_at_risk
            .as_ref()
            .is_some_and(|scopes| !scopes.iter().any(|scope| scope.contains(key, false)))
            && node.ask(&[b"PTTL", key.name]).is_ok_and(|ttl| ttl.text().starts_with('-'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
