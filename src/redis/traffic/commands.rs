//! One table of the server's commands, from COMMAND INFO.
//!
//! The filter only notes a new name, and the server is asked before the next sleep, or at once if
//! the command may need room. The commonest commands are also known by name: see `Verb`.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use smallvec::SmallVec;

use super::key_specs::{KeySpec, Words};
use crate::policy::Action;
use crate::redis::api::Value;

/// Of a command with its subcommand.
const MAX_NAME_LEN: usize = 128;
const MAX_ASKED_AT_ONCE: usize = 16;
const MAX_KNOWN: usize = 4096;

/// What a command does to its keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Meaning {
    pub first_key: Action,
    pub other_keys: Action,
    /// It changes nothing, so each of its keys is a hit or a miss.
    pub is_lookup: bool,
}

impl Meaning {
    /// Until the server has described a command.
    pub const UNKNOWN: Self =
        Self { first_key: Action::Read, other_keys: Action::Read, is_lookup: false };
}

pub struct Description {
    pub meaning: Meaning,
    /// The server refuses it while it is over `maxmemory`.
    pub needs_memory: bool,
    /// The number of words, or the negated least number.
    arity: i64,
    has_subcommands: bool,
    /// `None` if one of them can be followed only by the server, as SORT's.
    key_specs: Option<Vec<KeySpec>>,
}

impl Description {
    fn parse(row: &Value) -> Option<Self> {
        let [_, arity, flags, _, _, _, _, _, key_specs, subcommands, ..] = row.elements() else {
            return None;
        };
        let has = |spec: &Value, flag| spec.field("flags").is_some_and(|flags| flags.lists(flag));
        let action = |spec: Option<&&Value>| match spec {
            Some(spec) if has(spec, "access") || has(spec, "RO") => Action::Read,
            Some(spec) if has(spec, "OW") => Action::Store,
            _ => Action::Update,
        };
        // A shard channel is routed like a key.
        let specs: Vec<_> =
            key_specs.elements().iter().filter(|spec| !has(spec, "not_key")).collect();
        Some(Self {
            meaning: Meaning {
                first_key: action(specs.first()),
                other_keys: action(specs.last()),
                is_lookup: flags.lists("readonly") && !specs.is_empty(),
            },
            needs_memory: flags.lists("denyoom"),
            arity: arity.integer()?,
            has_subcommands: !subcommands.elements().is_empty(),
            key_specs: match specs.is_empty() && flags.lists("movablekeys") {
                true => None,
                false => specs.into_iter().map(KeySpec::parse).collect(),
            },
        })
    }

    pub fn accepts(&self, words: usize) -> bool {
        let words = words as i64;
        words == self.arity || self.arity < 0 && words >= -self.arity
    }

    /// The indexes of the keys; a malformed command has none. `None` if only the server can tell.
    pub fn key_places(&self, words: &impl Words) -> Option<SmallVec<[usize; 8]>> {
        let specs = self.key_specs.as_ref()?;
        if !self.accepts(words.count()) {
            return Some(SmallVec::new());
        }
        Some(specs.iter().filter_map(|spec| spec.places(words)).flatten().collect())
    }
}

#[derive(Default)]
pub struct Commands {
    /// By name in lower case, as `get` or `client|list`. `None` while the server has not said.
    known: HashMap<Vec<u8>, Option<Description>, FixedState>,
    unasked: Vec<Vec<u8>>,
}

impl Commands {
    /// `None` for a command that does not exist or has not been described. A new name is noted.
    pub fn describe(&mut self, words: &impl Words) -> Option<&Description> {
        let mut name = SmallVec::new();
        append_lower_case(&mut name, words.bytes(0)?)?;
        let Some(known) = self.known.get(&name[..]) else {
            self.note_unasked(&name);
            return None;
        };
        if known.as_ref()?.has_subcommands && words.count() > 1 {
            name.push(b'|');
            append_lower_case(&mut name, words.bytes(1)?)?;
        }
        self.known.get(&name[..])?.as_ref()
    }

    /// As `describe`, but it asks the server at once.
    pub fn describe_now(
        &mut self,
        words: &impl Words,
        command_info: impl Fn(&[u8]) -> Option<Value>,
    ) -> Option<&Description> {
        self.ask_server(&command_info);
        self.describe(words);
        self.ask_server(&command_info);
        self.describe(words)
    }

    fn note_unasked(&mut self, name: &[u8]) {
        if self.unasked.len() < MAX_ASKED_AT_ONCE && self.known.len() < MAX_KNOWN {
            self.known.insert(name.to_vec(), None);
            self.unasked.push(name.to_vec());
        }
    }

    /// `command_info` gives the server's row for a name, or `None` if COMMAND is renamed away.
    #[inline]
    pub fn ask_server(&mut self, command_info: impl Fn(&[u8]) -> Option<Value>) {
        while let Some(name) = self.unasked.pop() {
            if let Some(row) = command_info(&name) {
                self.learn(name, &row);
            }
        }
    }

    /// Only commands that exist are kept, so that typing errors cannot fill the table.
    fn learn(&mut self, name: Vec<u8>, row: &Value) {
        let Some(description) = Description::parse(row) else {
            self.known.remove(&name);
            return;
        };
        for subcommand in row.elements()[9].elements() {
            let full_name = subcommand.elements().first().map_or(&[][..], Value::text);
            let own_name = full_name.rsplit(|&byte| byte == b'|').next().unwrap_or_default();
            let key = [&name[..], b"|", &own_name.to_ascii_lowercase()].concat();
            self.known.insert(key, Description::parse(subcommand));
        }
        self.known.insert(name, Some(description));
    }
}

fn append_lower_case(name: &mut SmallVec<[u8; MAX_NAME_LEN]>, word: &[u8]) -> Option<()> {
    if name.len() + word.len() >= MAX_NAME_LEN {
        return None;
    }
    name.extend(word.iter().map(u8::to_ascii_lowercase));
    Some(())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    impl Words for Vec<&str> {
        fn count(&self) -> usize {
            self.len()
        }

        fn bytes(&self, at: usize) -> Option<&[u8]> {
            self.get(at).map(|word| word.as_bytes())
        }
    }

    /// Words, numbers and arrays in brackets, all set apart by spaces.
    fn value<'a>(words: &mut impl Iterator<Item = &'a str>) -> Option<Value> {
        match words.next()? {
            "]" => None,
            "[" => Some(Value::Array(std::iter::from_fn(|| value(words)).collect())),
            word => Some(word.parse().map_or(Value::Text(word.into()), Value::Integer)),
        }
    }

    fn spec(flags: &str, begin: &str, find: &str) -> String {
        format!(
            "[ flags [ {flags} ] begin_search [ spec [ {begin} ] ] find_keys [ spec [ {find} ] ] ]"
        )
    }

    fn row(name: &str, arity: i64, flags: &str, specs: &str, subcommands: &str) -> String {
        format!("[ {name} {arity} [ {flags} ] 0 0 0 [ ] [ ] [ {specs} ] [ {subcommands} ] ]")
    }

    fn command_info(name: &[u8]) -> Option<Value> {
        let one = "lastkey 0 keystep 1 limit 0";
        let text = match name {
            b"merge" => {
                let sources = spec("RO access", "index 2", "keynumidx 0 firstkey 1 keystep 1");
                row(
                    "merge",
                    -4,
                    "write denyoom",
                    &format!("{} {sources}", spec("OW", "index 1", one)),
                    "",
                )
            }
            b"tail" => {
                let streams =
                    spec("RO", "keyword FROM startfrom 1", "lastkey -1 keystep 1 limit 2");
                row("tail", -4, "readonly", &streams, "")
            }
            b"group" => {
                let create =
                    row("group|create", 3, "write denyoom", &spec("RW", "index 2", one), "");
                row("group", -2, "", "", &create)
            }
            b"shout" => row("shout", 3, "readonly", &spec("not_key", "index 1", one), ""),
            _ => "[ ]".into(),
        };
        value(&mut text.split_whitespace())
    }

    fn keys(commands: &mut Commands, line: &str) -> Option<Vec<usize>> {
        let words = Vec::from_iter(line.split(' '));
        Some(commands.describe_now(&words, command_info)?.key_places(&words)?.to_vec())
    }

    #[test]
    fn keys_and_needs_come_from_one_description() {
        let commands = &mut Commands::default();
        assert_eq!(keys(commands, "MERGE out 2 a b WEIGHTS"), Some(vec![1, 3, 4]));
        assert_eq!(keys(commands, "tail COUNT 1 from a b 0 0"), Some(vec![4, 5]));
        assert_eq!(keys(commands, "Group CREATE stream"), Some(vec![2]));
        assert_eq!(keys(commands, "group create"), Some(vec![]));
        assert_eq!(keys(commands, "shout channel text"), Some(vec![]));
        assert_eq!(keys(commands, "group destroy stream"), None);
        let merge = commands.describe(&vec!["merge"]).unwrap();
        let meaning =
            Meaning { first_key: Action::Store, other_keys: Action::Read, is_lookup: false };
        assert!(merge.needs_memory && merge.meaning == meaning);
        assert!(commands.describe(&vec!["tail"]).unwrap().meaning.is_lookup);
    }

    #[test]
    fn no_words_give_a_key_beyond_the_command_or_grow_the_table() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut commands = Commands::default();
        let vocabulary =
            ["merge", "tail", "group", "create", "FROM", "0", "2", "-1", "4294967295", "k"];
        for round in 0..20_000 {
            let typo = format!("typo{round}");
            let mut words = Vec::from_iter(
                (0..rng.random_range(1..8)).map(|_| *vocabulary.choose(&mut rng).unwrap()),
            );
            if rng.random_bool(0.3) {
                words[0] = &typo;
            }
            let places = commands.describe(&words).and_then(|found| found.key_places(&words));
            assert!(places.unwrap_or_default().iter().all(|&at| at < words.len()), "{words:?}");
            if rng.random_bool(0.02) {
                commands.ask_server(command_info);
            }
        }
        commands.ask_server(command_info);
        assert_eq!(commands.known.len(), 4);
    }
}
