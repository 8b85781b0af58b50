//! What a command that is not in `Verb`'s table does to its keys, by the server's own description.
//!
//! The filter only notes a new name, and the server is asked before the next sleep. Until then,
//! each of the command's keys counts as read, and none as a hit or a miss.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use smallvec::SmallVec;

use super::key_specs::KeySpec;
use crate::policy::Action;
use crate::redis::api::{CallReply, Ctx, Global, Request, Str, StrRef};

pub static MEANINGS: Global<Meanings> = Global::empty();

const MAX_NAME_LEN: usize = 64;
const MAX_ASKED_AT_ONCE: usize = 16;
const MAX_KNOWN: usize = 4096;

#[derive(Clone, Copy)]
pub struct Meaning {
    pub first_key: Action,
    pub other_keys: Action,
    /// It changes nothing, so each of its keys is a hit or a miss.
    pub is_lookup: bool,
}

const UNKNOWN: Meaning =
    Meaning { first_key: Action::Read, other_keys: Action::Read, is_lookup: false };

struct Description {
    meaning: Meaning,
    /// The number of words, or the negated least number.
    arity: i64,
    key_specs: Vec<KeySpec>,
}

impl Description {
    const UNKNOWN: Self = Self { meaning: UNKNOWN, arity: 0, key_specs: Vec::new() };

    /// `None` if the key specs are not known.
    fn keys<'a>(&self, request: &Request<'a>) -> Option<SmallVec<[StrRef<'a>; 8]>> {
        let words = request.len() as i64;
        let is_whole = words == self.arity || self.arity < 0 && words >= -self.arity;
        let places =
            self.key_specs.iter().filter(|_| is_whole).filter_map(|spec| spec.places(request));
        (!self.key_specs.is_empty())
            .then(|| places.flatten().filter_map(|at| request.word(at)).collect())
    }
}

/// The keys of any command. One that is unknown or malformed has none. Until the server has
/// described a long command, only its first keys are found.
pub fn keys_of<'a>(request: &Request<'a>) -> SmallVec<[StrRef<'a>; 8]> {
    let by_specs = with_description(request, |known| known.keys(request)).flatten();
    by_specs.unwrap_or_else(|| request.first_keys())
}

#[derive(Default)]
pub struct Meanings {
    /// By name in lower case.
    known: HashMap<Vec<u8>, Description, FixedState>,
    unasked: Vec<Vec<u8>>,
}

#[inline(never)]
pub fn meaning_of(request: &Request<'_>) -> Meaning {
    with_description(request, |known| known.meaning).unwrap_or(UNKNOWN)
}

/// `None` for a name that is new, which is then noted to be asked about.
fn with_description<T>(request: &Request<'_>, read: impl FnOnce(&Description) -> T) -> Option<T> {
    let command = request.word(0).filter(|word| word.bytes().len() <= MAX_NAME_LEN)?;
    let name: SmallVec<[u8; MAX_NAME_LEN]> =
        command.bytes().iter().map(u8::to_ascii_lowercase).collect();
    MEANINGS.with(|meanings| {
        let found = meanings.known.get(&name[..]).map(read);
        let has_room =
            meanings.unasked.len() < MAX_ASKED_AT_ONCE && meanings.known.len() < MAX_KNOWN;
        if found.is_none() && has_room && request.len() > 1 {
            meanings.known.insert(name.to_vec(), Description::UNKNOWN);
            meanings.unasked.push(name.to_vec());
        }
        found
    })?
}

impl Meanings {
    #[inline]
    pub fn ask_server(&mut self, ctx: Ctx<'_>) {
        while let Some(name) = self.unasked.pop() {
            // If COMMAND is renamed away, the name keeps the meaning of an unknown one.
            let Some(reply) = ctx.call(c"COMMAND", c"INFO", &[Str::new(&name).borrow()]) else {
                continue;
            };
            match reply.elements().find(|command| command.elements().next().is_some()) {
                Some(command) => {
                    self.known.insert(name, described(&command).unwrap_or(Description::UNKNOWN))
                }
                None => self.known.remove(&name),
            };
        }
    }
}

/// `None` for a command with no keys, or with subcommands.
fn described(command: &CallReply<'_>) -> Option<Description> {
    let arity = command.elements().nth(1)?.signed()?;
    let (flags, key_specs) = (command.elements().nth(2)?, command.elements().nth(8)?);
    let has = |flags: &CallReply<'_>, flag: &[u8]| flags.elements().any(|own| own.text() == flag);
    let action = |spec: CallReply<'_>| {
        Some(match spec.field("flags")? {
            flags if has(&flags, b"access") || has(&flags, b"RO") => Action::Read,
            flags if has(&flags, b"OW") => Action::Store,
            _ => Action::Update,
        })
    };
    let meaning = Meaning {
        first_key: action(key_specs.elements().next()?)?,
        other_keys: action(key_specs.elements().last()?)?,
        is_lookup: has(&flags, b"readonly"),
    };
    // Where one spec cannot be followed, as SORT's, the server's own search finds more.
    let key_specs: Option<_> = key_specs.elements().map(|spec| KeySpec::parse(&spec)).collect();
    Some(Description { meaning, arity, key_specs: key_specs.unwrap_or_default() })
}
