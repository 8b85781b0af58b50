//! What a command that is not in `Verb`'s table does to its keys, by the server's own description.
//!
//! The filter only notes a new name, and the server is asked before the next sleep. Until then,
//! each of the command's keys counts as read, and none as a hit or a miss.

use std::collections::HashMap;

use foldhash::fast::FixedState;
use smallvec::SmallVec;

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
    counted_keys: Option<CountedKeys>,
}

/// Where the keys of a command such as `MSETEX count key value ...` are. The module API can fail to
/// find those.
#[derive(Clone, Copy)]
struct CountedKeys {
    least_words: usize,
    count_at: usize,
    first_at: usize,
    step: usize,
}

impl CountedKeys {
    fn from_spec(spec: &CallReply<'_>, arity: i64) -> Option<Self> {
        let number = |part: &str, name: &str| {
            Some(spec.field(part)?.field("spec")?.field(name)?.integer()? as usize)
        };
        let start = number("begin_search", "index").filter(|_| arity < 0)?;
        Some(Self {
            least_words: arity.unsigned_abs() as usize,
            count_at: start + number("find_keys", "keynumidx")?,
            first_at: start + number("find_keys", "firstkey")?,
            step: number("find_keys", "keystep")?.max(1),
        })
    }

    /// `None` if the command is malformed.
    fn of<'a>(self, request: &Request<'a>) -> Option<SmallVec<[StrRef<'a>; 8]>> {
        let count = request.word(self.count_at).filter(|_| request.len() >= self.least_words)?;
        let count = str::from_utf8(count.bytes()).ok()?.parse().ok()?;
        (self.first_at..).step_by(self.step).take(count).map(|at| request.word(at)).collect()
    }
}

/// The keys of any command. One that is unknown or malformed has none.
pub fn keys_of<'a>(request: &Request<'a>) -> SmallVec<[StrRef<'a>; 8]> {
    let by_spec = || meaning_of(request).counted_keys?.of(request);
    Some(request.keys()).filter(|keys| !keys.is_empty()).or_else(by_spec).unwrap_or_default()
}

const UNKNOWN: Meaning = Meaning {
    first_key: Action::Read,
    other_keys: Action::Read,
    is_lookup: false,
    counted_keys: None,
};

#[derive(Default)]
pub struct Meanings {
    /// By name in lower case.
    known: HashMap<Vec<u8>, Meaning, FixedState>,
    unasked: Vec<Vec<u8>>,
}

#[inline(never)]
pub fn meaning_of(request: &Request<'_>) -> Meaning {
    let Some(command) = request.word(0).filter(|word| word.bytes().len() <= MAX_NAME_LEN) else {
        return UNKNOWN;
    };
    let name: SmallVec<[u8; MAX_NAME_LEN]> =
        command.bytes().iter().map(u8::to_ascii_lowercase).collect();
    let found = MEANINGS.with(|meanings| {
        let known = meanings.known.get(&name[..]).copied();
        let has_room =
            meanings.unasked.len() < MAX_ASKED_AT_ONCE && meanings.known.len() < MAX_KNOWN;
        if known.is_none() && has_room && request.len() > 1 {
            meanings.known.insert(name.to_vec(), UNKNOWN);
            meanings.unasked.push(name.to_vec());
        }
        known
    });
    found.flatten().unwrap_or(UNKNOWN)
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
                Some(command) => self.known.insert(name, described(&command).unwrap_or(UNKNOWN)),
                None => self.known.remove(&name),
            };
        }
    }
}

/// `None` for a command with no keys, or with subcommands.
fn described(command: &CallReply<'_>) -> Option<Meaning> {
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
    Some(Meaning {
        first_key: action(key_specs.elements().next()?)?,
        other_keys: action(key_specs.elements().last()?)?,
        is_lookup: has(&flags, b"readonly"),
        counted_keys: CountedKeys::from_spec(&key_specs.elements().next()?, arity),
    })
}
