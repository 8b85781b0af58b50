//! Whether the filter should evict for a command. The filter runs before the server has checked
//! anything, and also for the commands of scripts and of other modules.
//!
//! The rule: keys go only for a command that the server refuses for memory and for nothing else,
//! that a connected client sent, and while no other code can be holding a key open.

use super::node::WaitingCommand;
use crate::redis::api::{BUNDLED_MODULES, ClientInfo, Ctx, Request, Str, User};
use crate::redis::server::{Nesting, client_list};
use crate::redis::traffic::{Cause, Demand, TRAFFIC, Verb, command_info, keys_of};

impl WaitingCommand for Request<'_> {
    fn needs_memory(&self, demand: Demand) -> bool {
        let Cause::Command { verb, may_be_queued } = demand.cause else { return true };
        is_refused_for_memory(self, verb).is_some_and(|is_refused| is_refused || may_be_queued)
    }

    fn may_run(&self, demand: Demand) -> bool {
        let Cause::Command { verb, .. } = demand.cause else { return true };
        let is_refused = is_refused_for_memory(self, verb) == Some(true);
        let mut words: Vec<_> = self.words().collect();
        let may_run = |sender: &PossibleSender| {
            (is_refused || sender.in_transaction)
                && sender.user.as_ref().is_none_or(|user| user.may_run_in(sender.db, &mut words))
        };
        senders(self).iter().any(may_run) && !is_redirected(self, verb)
    }

    fn nesting(&self) -> Nesting {
        let ctx = self.context();
        if ctx.flags().is_mid_unit() {
            return Nesting::Nested;
        }
        let Some(id) = self.client_id() else {
            // Redis 7.0 does not say whose command it is, so it could be another module's.
            return if has_only_bundled_modules(ctx) {
                Nesting::Outermost
            } else {
                Nesting::Nested
            };
        };
        let reacts = TRAFFIC.with(|traffic| traffic.reactions.were_seen) != Some(false);
        match ClientInfo::of(id) {
            Some(client) if client.receives_pushes && reacts => Nesting::BeforeReaction,
            Some(_) if ctx.is_outside_any_unit() => Nesting::Outermost,
            _ => Nesting::Nested,
        }
    }

    fn end_unit(&self) {
        self.context().end_unit();
    }
}

/// Outside a transaction. `None` if the command is unknown, or has the wrong number of words.
fn is_refused_for_memory(request: &Request<'_>, verb: Verb) -> Option<bool> {
    let may_write = matches!(verb, Verb::Exec | Verb::Script);
    let described = TRAFFIC.with(|traffic| {
        let description =
            traffic.commands.describe_now(request, |name| command_info(request.context(), name))?;
        Some(description.accepts(request.len()).then_some(description.needs_memory || may_write))
    });
    if let Some(answer) = described? {
        return answer;
    }
    // COMMAND may be renamed away. The server finds keys only in a well-formed command.
    if request.first_keys().is_empty() {
        return (verb == Verb::Exec && request.len() == 1).then_some(true);
    }
    Some(may_write || verb.lookup(request.word(0)?.bytes()).is_none())
}

struct PossibleSender {
    /// `None` where the server does not tell.
    user: Option<User>,
    db: u32,
    in_transaction: bool,
}

/// The clients that may have sent the command. On Redis 7.0 those are all that hold arguments of
/// its size, or anyone if they cannot be listed.
fn senders(request: &Request<'_>) -> Vec<PossibleSender> {
    let ctx = request.context();
    if let Some(id) = request.client_id() {
        let sender = |ClientInfo { db, in_transaction, .. }| PossibleSender {
            user: ctx.user_of_client(id),
            db,
            in_transaction,
        };
        return ClientInfo::of(id).map(sender).into_iter().collect();
    }
    let argument_bytes: usize = request.words().map(|word| word.bytes().len()).sum();
    let mut senders = Vec::new();
    let add_if_sender = |client: client_list::Client<'_>| {
        if client.argument_bytes == argument_bytes as u64 {
            let user = User::named(Str::new(client.user).borrow());
            senders.push(PossibleSender { user, db: 0, in_transaction: client.in_transaction });
        }
    };
    if !client_list::are_few() || client_list::for_each(ctx, add_if_sender).is_none() {
        senders.push(PossibleSender { user: None, db: 0, in_transaction: true });
    }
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
    if verb == Verb::Restore || !request.context().flags().is_cluster() {
        return false;
    }
    let keys = TRAFFIC.with(|traffic| keys_of(&mut traffic.commands, request)).unwrap_or_default();
    keys.first().is_some_and(|&key| request.context().would_redirect(key))
}
