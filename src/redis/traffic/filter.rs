//! Feeds [`Traffic`] from a real server's command filter and key events.

use smallvec::SmallVec;

use super::clients::{Effect, PendingCopy, Sender};
use super::commands::{Commands, Meaning};
use super::demand::{Demand, Probe};
use super::key_specs::Words;
use super::state::{Command, Traffic};
use super::transaction::{Miss, Transaction};
use super::verbs::Verb;
use crate::policy::Action;
use crate::redis::api::{
    ClientInfo, Ctx, KeyEvent, KeyEvents, OpenKey, Request, Str, StrRef, Value,
    allocated_bytes_quickly, assumed, used_memory_ratio, writes_are_paused,
};
use crate::scope::Key;

/// What the server needs for an argument beyond its bytes, at the least.
const BYTES_PER_ARGUMENT: u64 = 16;

pub struct LiveProbe;

impl Probe for LiveProbe {
    #[inline]
    fn client(&self, id: u64) -> Option<ClientInfo> {
        ClientInfo::of(id)
    }

    #[inline]
    fn used_ratio(&self) -> f32 {
        used_memory_ratio()
    }

    #[inline]
    fn writes_are_paused(&self) -> bool {
        writes_are_paused()
    }

    fn reruns_commands(&self) -> bool {
        assumed().release.reruns_commands_unfiltered()
    }
}

/// Takes the queue of uses whenever that is full.
type Record = fn(&[(u64, Action)]);

impl Traffic {
    /// Returns the command and the room that it may need, unless it is a plain GET.
    #[inline(always)]
    pub fn on_request(
        &mut self,
        request: &Request<'_>,
        record: Record,
    ) -> Option<(Command, Option<Demand>)> {
        let name = request.bytes(0)?;
        let sender = self.clients.enter(request.client_id(), ClientInfo::of);
        self.reactions.note_command(sender);
        let needs_no_room = self.clients.transaction(sender).is_none()
            && self.headroom.as_ref().is_none_or(|headroom| !headroom.owes_room);
        if !(needs_no_room && Verb::is_get(name)) {
            return Some(self.on_other_request(request, name, sender, record));
        }
        self.note_uses(request, Verb::Get, sender, record);
        if let Some(observer) = &mut self.observer {
            observer.note_get(request.bytes(1)?, self.clients.database(sender));
        }
        None
    }

    #[inline(never)]
    fn on_other_request(
        &mut self,
        request: &Request<'_>,
        name: &[u8],
        sender: Sender,
        record: Record,
    ) -> (Command, Option<Demand>) {
        let verb = Verb::of(name);
        if verb.uses_keys() {
            self.note_uses(request, verb, sender, record);
        }
        if self.observer.is_some() {
            self.observe(request, name, verb, sender);
        }
        let bytes =
            if verb.may_store() || verb == Verb::Script { request_bytes(request) } else { 0 };
        let command = Command { sender, verb, effect: self.effect(request, verb, sender), bytes };
        let (demand, executed) = self.follow(command, &LiveProbe);
        if command.effect == Some(Effect::Copy)
            && let Some(copy) = self.pending_copy(request, sender)
        {
            self.clients.note_copy(sender, copy);
        }
        if verb == Verb::Exec {
            self.run_queued_reads(request.context(), executed);
        }
        let owes_room = || self.headroom.as_ref().is_some_and(|headroom| headroom.owes_room);
        if verb == Verb::Client && owes_room() && request.word_is(1, "unpause") {
            request.context().notify_when_unit_ends();
        }
        (command, demand)
    }

    /// Call it once room has been made for the command.
    #[inline]
    pub fn before_command(&mut self, request: &Request<'_>, Command { verb, bytes, .. }: Command) {
        if verb == Verb::Exec && self.clients.current().watches {
            self.invalidations.signal(request.context());
        }
        let Some(interest) = self.changes.interest else { return };
        let adds_to_key = verb == Verb::Other
            && self.commands.describe(request).is_some_and(|description| {
                description.needs_memory && description.meaning.first_key == Action::Update
            });
        let verb = if adds_to_key { Verb::First(Action::Update) } else { verb };
        self.changes.note_request(verb, request.len(), bytes);
        if interest.needs_string_events(verb, bytes) {
            self.subscriptions.add(request.context(), KeyEvents::Strings);
        }
    }

    #[inline]
    fn effect(&self, request: &Request<'_>, verb: Verb, sender: Sender) -> Option<Effect> {
        match verb {
            Verb::Select if request.len() == 2 => {
                self.database_named(request, 1).map(Effect::Select)
            }
            Verb::Multi => Some(Effect::Multi),
            Verb::Exec => Some(Effect::Exec),
            Verb::Discard => Some(Effect::Discard),
            Verb::Reset if request.len() == 1 => Some(Effect::Reset),
            Verb::Auth => Some(Effect::Auth),
            Verb::Watch => Some(Effect::Watch),
            Verb::Script | Verb::ReadOnlyScript => Some(Effect::Script),
            Verb::Client => self.effect_of_client_command(request, sender),
            Verb::Other if request.word_is(0, "cluster") => Some(Effect::Cluster),
            Verb::Other if request.word_is(0, "copy") => {
                assumed().release.events_move_the_client().then_some(Effect::Copy)
            }
            _ => None,
        }
    }

    /// The server takes no sign and no leading zero.
    fn database_named(&self, request: &Request<'_>, at: usize) -> Option<u32> {
        let word = request.bytes(at).filter(|word| matches!(word, [b'0'] | [b'1'..=b'9', ..]))?;
        let number: u32 = str::from_utf8(word).ok()?.parse().ok()?;
        (number < self.databases).then_some(number)
    }

    #[cold]
    fn pending_copy(&self, request: &Request<'_>, sender: Sender) -> Option<PendingCopy> {
        let db = self.clients.database(sender)?;
        let destination_db = match (3..request.len()).rfind(|&at| request.word_is(at, "db")) {
            Some(option) => self.database_named(request, option + 1)?,
            None => db,
        };
        let source = request.bytes(1)?.to_vec();
        Some(PendingCopy { db, source, destination_db, destination: request.bytes(2)?.to_vec() })
    }

    #[cold]
    fn effect_of_client_command(&self, request: &Request<'_>, sender: Sender) -> Option<Effect> {
        if request.word_is(1, "tracking") {
            return (3..request.len())
                .any(|at| request.word_is(at, "noloop"))
                .then_some(Effect::NoLoop);
        }
        let Sender::Connected(id) = sender else { return None };
        let on = request.word_is(2, "on");
        let sets_no_touch = request.word_is(1, "no-touch")
            && request.len() == 3
            && (on || request.word_is(2, "off"));
        let is_run = sets_no_touch && acl_allows(id, self.clients.database(sender)?, request);
        is_run.then_some(Effect::NoTouch(on))
    }

    /// Queues the uses that the server will count.
    #[inline(always)]
    fn note_uses(&mut self, request: &Request<'_>, verb: Verb, sender: Sender, record: Record) {
        let Some(uses) = &mut self.uses else { return };
        let space = self.clients.database(sender).unwrap_or(0);
        let client = self.clients.current();
        if client.no_touch && verb != Verb::Touch && !verb.replaces_strings() {
            return;
        }
        if let Sender::Connected(id) = sender
            && !client.is_permitted(|| check_acl(&mut self.commands, id, space, request))
        {
            return;
        }
        let mut push = |name: &[u8], action| uses.push(Key { space, name }, action, record);
        let action = match verb {
            Verb::Get => Action::Read,
            Verb::First(action) => action,
            Verb::Extend | Verb::Push => Action::Update,
            _ => return for_each_key(&mut self.commands, request, verb, &mut push),
        };
        if let Some(name) = request.bytes(1) {
            uses.push(Key { space, name }, action, record);
        }
    }

    #[inline(never)]
    fn observe(&mut self, request: &Request<'_>, name: &[u8], verb: Verb, sender: Sender) {
        let Some(observer) = &mut self.observer else { return };
        let is_read_only = verb == Verb::Other && meaning_of(&mut self.commands, request).is_lookup;
        let lookup = if is_read_only { Some(Miss::Announced) } else { verb.lookup(name) };
        let db = self.clients.database(sender);
        let mut transaction = self.clients.transaction(sender);
        observer.begin_command(verb, lookup, transaction.is_some());
        if lookup.is_none() && verb != Verb::Delete {
            return;
        }
        let mut counted_keys = 0;
        for_each_key(&mut self.commands, request, verb, &mut |key, _| {
            if let Some(miss) = lookup
                && !transaction.as_mut().is_some_and(|own| own.queue_read(db, key, miss))
            {
                observer.note_read(
                    key,
                    db,
                    miss == Miss::Silent && is_absent(request.context(), db, key),
                );
                counted_keys += 1;
            }
            // A key that the server has evicted goes with no event, and a larger cache may hold it.
            if verb == Verb::Delete {
                observer.note_removal(key, db);
            }
        });
        if counted_keys > 0 {
            observer.refusals.note_lookup(name, 1, counted_keys);
        }
    }

    pub fn run_queued_reads(&mut self, ctx: Ctx<'_>, transaction: Option<Box<Transaction>>) {
        let (Some(observer), Some(transaction)) = (&mut self.observer, transaction) else { return };
        for read in transaction.reads {
            let has_missed = read.miss == Miss::Silent && is_absent(ctx, read.db, &read.name);
            observer.note_read(&read.name, read.db, has_missed);
            if read.miss == Miss::Announced {
                observer.await_miss(read.name);
            }
        }
    }

    #[inline]
    pub fn on_key_event(&mut self, ctx: Ctx<'_>, event: &KeyEvent<'_>) {
        self.changes.note(event, || allocated_bytes_quickly().unwrap_or(0));
        if let Some(observer) = &mut self.observer {
            observer.on_key_event(event, self.clients.current().transaction.as_deref_mut());
        }
        if assumed().release.events_move_the_client() {
            self.put_client_back(ctx, event);
        }
    }

    /// These releases select an event's database on the running client, and leave it there. That
    /// matters for the last event of a command that reaches into another database.
    #[inline(never)]
    fn put_client_back(&mut self, ctx: Ctx<'_>, event: &KeyEvent<'_>) {
        let own_db = match event.name {
            b"move_from" => {
                self.moved_from = event.db;
                None
            }
            b"del" => self.clients.database_of_flusher(ctx.client_id()),
            b"move_to" => Some(self.moved_from),
            b"copy_to" => {
                let made = Key { space: event.db, name: event.key };
                let holds = |key: Key<'_>| !is_absent(ctx, Some(key.space), key.name);
                let found = self.clients.database_of_copier(ctx.client_id(), made, holds);
                Some(found.unwrap_or(event.db))
            }
            _ => None,
        };
        if let Some(db) = own_db {
            let _ = ctx.select(db);
        }
    }
}

/// About what the server has allocated for a command.
#[inline]
fn request_bytes(request: &Request<'_>) -> u64 {
    let arguments = (1..request.len()).filter_map(|at| request.bytes(at));
    arguments.map(|word| word.len() as u64 + BYTES_PER_ARGUMENT).sum::<u64>() + BYTES_PER_ARGUMENT
}

/// The server's row for a command, which is empty if there is none. `None` if it will not say.
pub fn command_info(ctx: Ctx<'_>, name: &[u8]) -> Option<Value> {
    let reply = ctx.call(c"COMMAND", c"INFO", &[Str::new(name).borrow()])?;
    reply.elements().next().map(|row| row.to_value())
}

/// A command that is unknown or malformed has none. Until the server has described a long command,
/// only its first keys are found.
pub fn keys_of<'a>(commands: &mut Commands, request: &Request<'a>) -> SmallVec<[StrRef<'a>; 8]> {
    match commands.describe(request).and_then(|description| description.key_places(request)) {
        Some(places) => places.into_iter().filter_map(|at| request.word(at)).collect(),
        None => request.first_keys(),
    }
}

fn meaning_of(commands: &mut Commands, request: &Request<'_>) -> Meaning {
    commands.describe(request).map_or(Meaning::UNKNOWN, |description| description.meaning)
}

#[inline(never)]
fn for_each_key(
    commands: &mut Commands,
    request: &Request<'_>,
    verb: Verb,
    visit: &mut impl FnMut(&[u8], Action),
) {
    let (step, last, action) = match verb {
        Verb::Other => {
            let meaning = meaning_of(commands, request);
            for (number, key) in keys_of(commands, request).into_iter().enumerate() {
                visit(
                    key.bytes(),
                    if number == 0 { meaning.first_key } else { meaning.other_keys },
                );
            }
            return;
        }
        Verb::Get => (1, 1, Action::Read),
        Verb::First(action) => (1, 1, action),
        Verb::Every(step, action) => (step.into(), usize::MAX, action),
        _ => (1, usize::MAX, Action::Read),
    };
    for name in (1..=last).step_by(step).map_while(|at| request.bytes(at)) {
        visit(name, action);
    }
}

/// False where the database is not known. It leaves that database selected.
fn is_absent(ctx: Ctx<'_>, db: Option<u32>, name: &[u8]) -> bool {
    db.is_some_and(|db| ctx.select(db)) && OpenKey::peek(ctx, Str::new(name).borrow()).is_none()
}

/// `None` for a command that names no key, which says nothing of its user's rights to keys.
#[cold]
fn check_acl(commands: &mut Commands, id: u64, db: u32, request: &Request<'_>) -> Option<bool> {
    if keys_of(commands, request).is_empty() {
        return None;
    }
    Some(acl_allows(id, db, request))
}

fn acl_allows(id: u64, db: u32, request: &Request<'_>) -> bool {
    let user = request.context().user_of_client(id);
    user.is_none_or(|user| user.may_run_in(db, &mut request.words().collect::<Vec<_>>()))
}
