//! Whether the filter should evict for a command. The filter runs before the server has checked
//! anything, and also for the commands of scripts and of other modules.
//!
//! The rule: keys go only for a command that the server refuses for memory and for nothing else,
//! that a connected client sent, and while no other code can be holding a key open.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use crate::redis::api::{BUNDLED_MODULES, ClientInfo, Ctx, Request, Str, User};
use crate::redis::server::Nesting;
use crate::redis::server::client_list as clients;
use crate::redis::traffic::demand::{Cause, Demand};
use crate::redis::traffic::reactions;
use crate::redis::traffic::uses::{Verb, keys_of};

/// The longest name of a command, with its subcommand, that is looked up.
const MAX_NAME_LEN: usize = 128;

/// From COMMAND INFO.
#[derive(Clone, Copy)]
struct CommandTraits {
    /// The number of words, or the negated least number.
    arity: i64,
    needs_memory: bool,
    has_subcommands: bool,
}

#[derive(Default)]
pub struct Admission {
    /// By name in lower case. Only commands that exist are kept.
    commands: HashMap<Vec<u8>, CommandTraits, FixedState>,
}

impl Admission {
    /// The cheap part of the test, which goes by the command alone.
    pub fn is_wanted(&mut self, request: &Request<'_>, demand: Demand) -> bool {
        let Cause::Command { verb, may_be_queued } = demand.cause else { return true };
        self.needs_memory(request, verb).is_some_and(|needs_memory| needs_memory || may_be_queued)
    }

    /// Whether the server would run the command, given the memory.
    pub fn may_run(&mut self, request: &Request<'_>, demand: Demand) -> bool {
        let Cause::Command { verb, .. } = demand.cause else { return true };
        let needs_memory = self.needs_memory(request, verb) == Some(true);
        let may_run = |sender: &Sender| {
            let mut words: Vec<_> = request.words().collect();
            (needs_memory || sender.in_transaction)
                && sender.user.as_ref().is_none_or(|user| user.may_run_in(sender.db, &mut words))
        };
        senders(request).iter().any(may_run) && !is_redirected(request, verb)
    }

    /// `None` if the command is unknown, or has the wrong number of words.
    fn needs_memory(&mut self, request: &Request<'_>, verb: Verb) -> Option<bool> {
        let (ctx, word) = (request.context(), |at| Some(request.word(at)?.bytes()));
        let may_write = matches!(verb, Verb::Exec | Verb::Script);
        let traits = match self.traits(ctx, &[word(0)?]) {
            Some(traits) if traits.has_subcommands => self.traits(ctx, &[word(0)?, word(1)?])?,
            Some(traits) => traits,
            // COMMAND may be renamed away. The server finds keys only in a well-formed command.
            None if request.first_keys().is_empty() => {
                return (verb == Verb::Exec && word(1).is_none()).then_some(true);
            }
            None => return Some(may_write || !verb.is_lookup(word(0)?)),
        };
        let words = request.len() as i64;
        (words == traits.arity || traits.arity < 0 && words >= -traits.arity)
            .then_some(traits.needs_memory || may_write)
    }

    fn traits(&mut self, ctx: Ctx<'_>, words: &[&[u8]]) -> Option<CommandTraits> {
        (words.iter().map(|word| word.len()).sum::<usize>() <= MAX_NAME_LEN).then_some(())?;
        let name = words.join(&b'|').to_ascii_lowercase();
        if let Some(traits) = self.commands.get(&name) {
            return Some(*traits);
        }
        let reply = ctx.call(c"COMMAND", c"INFO", &[Str::new(&name).borrow()])?;
        let command = reply.elements().next()?;
        let parts: Vec<_> = command.elements().collect();
        let [_, arity, flags, .., subcommands] = &parts[..] else { return None };
        let traits = CommandTraits {
            arity: arity.signed()?,
            needs_memory: flags.elements().any(|flag| flag.text() == b"denyoom"),
            has_subcommands: subcommands.elements().next().is_some(),
        };
        self.commands.insert(name, traits);
        Some(traits)
    }
}

struct Sender {
    /// `None` where the server does not tell.
    user: Option<User>,
    db: u32,
    in_transaction: bool,
}

/// What else is under way. Ask only on a primary, since it ends an execution unit.
pub fn nesting(request: &Request<'_>) -> Nesting {
    let ctx = request.context();
    if ctx.flags().is_mid_unit() {
        return Nesting::Nested;
    }
    let Some(id) = request.client_id() else {
        // Redis 7.0 does not say whose command it is, so it could be another module's.
        return if has_only_bundled_modules(ctx) { Nesting::Outermost } else { Nesting::Nested };
    };
    match ClientInfo::of(id) {
        Some(client) if client.receives_pushes && reactions::were_seen() => Nesting::BeforeReaction,
        Some(_) if ctx.is_outside_any_unit() => Nesting::Outermost,
        _ => Nesting::Nested,
    }
}

/// The clients that may have sent the command. On Redis 7.0 those are all that hold arguments of
/// its size, or anyone if they cannot be listed.
fn senders(request: &Request<'_>) -> Vec<Sender> {
    let ctx = request.context();
    if let Some(id) = request.client_id() {
        let sender = |ClientInfo { db, in_transaction, .. }| Sender {
            user: ctx.user_of_client(id),
            db,
            in_transaction,
        };
        return ClientInfo::of(id).map(sender).into_iter().collect();
    }
    let argument_bytes: usize = request.words().map(|word| word.bytes().len()).sum();
    let mut senders = Vec::new();
    let listed = clients::are_few().then(|| {
        clients::for_each(ctx, |client| {
            senders.extend((client.argument_bytes == argument_bytes as u64).then(|| Sender {
                user: User::named(Str::new(client.user).borrow()),
                db: 0,
                in_transaction: client.in_transaction,
            }));
        })
    });
    senders.extend(listed.flatten().is_none().then_some(Sender {
        user: None,
        db: 0,
        in_transaction: true,
    }));
    senders
}

fn has_only_bundled_modules(ctx: Ctx<'_>) -> bool {
    ctx.call(c"MODULE", c"LIST", &[]).is_some_and(|modules| {
        let is_bundled = |name: &[u8]| BUNDLED_MODULES.contains(&name);
        let mut listed = modules.elements().peekable();
        listed.peek().is_some()
            && listed.all(|module| module.field("name").is_some_and(|name| is_bundled(name.text())))
    })
}

/// A node takes RESTORE for a slot that it is importing, though it would redirect other commands.
fn is_redirected(request: &Request<'_>, verb: Verb) -> bool {
    verb != Verb::Restore
        && request.context().flags().is_cluster()
        && keys_of(request).first().is_some_and(|&key| request.context().would_redirect(key))
}
