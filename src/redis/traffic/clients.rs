//! Who sent a command: which database it is for, and whether the server will count it as a use.
//!
//! The filter is told only a client's id. Asking about the client costs a system call, so the
//! answer is kept, and asked for again after a command that may change it. A client without a
//! connection, such as a script's, acts for the last one with a connection.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::commands::keys_of;
use super::verbs::Verb;
use crate::redis::api::{ClientInfo, Request};

/// A client's commands are checked against its ACL until this many in a row have passed, and
/// from then on one in this many.
const TRUSTED_AFTER: u8 = 64;

#[derive(Clone, Copy, Default)]
struct Caller {
    db: u32,
    /// `db` is only what a SELECT asked for.
    unconfirmed: bool,
    no_touch: bool,
    passes: u8,
}

#[derive(Default)]
pub struct Callers {
    others: HashMap<u64, Caller, FixedState>,
    latest: Option<(u64, Caller)>,
    /// The client without a connection that has run since, and its database.
    inner: Option<(u64, u32)>,
}

impl Callers {
    pub fn forget(&mut self, id: u64) {
        self.others.remove(&id);
        self.latest = self.latest.filter(|(latest, _)| *latest != id);
        if self.others.capacity() > 4 * self.others.len() + 64 {
            self.others.shrink_to_fit();
        }
    }

    /// The database whose keys the command uses. `None` if it is no use of any.
    #[inline(always)]
    pub fn database_if_use(&mut self, request: &Request<'_>, verb: Verb) -> Option<u32> {
        let Some(id) = request.client_id() else { return verb.uses_keys().then_some(0) };
        let Some(caller) = self.connected(id) else {
            return self.inner_database(id, request, verb);
        };
        if !verb.uses_keys() {
            caller.follow(id, request, verb);
            return None;
        }
        (caller.touches(verb) && caller.is_permitted(id, request)).then_some(caller.db)
    }

    /// The database that a command is for, whether or not it will run.
    pub fn database(&mut self, id: u64) -> u32 {
        let db = self.connected(id).map(|caller| caller.db);
        let inner = (id, self.last_inner_database(id));
        db.unwrap_or_else(|| self.inner.insert(inner).1)
    }

    /// `None` for a client without a connection.
    #[inline(always)]
    fn connected(&mut self, id: u64) -> Option<&mut Caller> {
        if self.latest.is_none_or(|(latest, _)| latest != id) && !self.turn_to(id) {
            return None;
        }
        self.inner = None;
        let (_, caller) = self.latest.as_mut()?;
        if caller.unconfirmed
            && let Some(info) = ClientInfo::of(id).filter(|info| !info.in_transaction)
        {
            (caller.db, caller.unconfirmed) = (info.db, false);
        }
        Some(caller)
    }

    /// False for a client without a connection.
    #[inline(never)]
    fn turn_to(&mut self, id: u64) -> bool {
        if self.inner.is_some_and(|(inner, _)| inner == id) {
            return false;
        }
        let met = || ClientInfo::of(id).map(|info| Caller { db: info.db, ..Caller::default() });
        let Some(caller) = self.others.get(&id).copied().or_else(met) else { return false };
        self.others.extend(self.latest.replace((id, caller)));
        true
    }

    fn last_inner_database(&self, id: u64) -> u32 {
        let inner = self.inner.filter(|(inner, _)| *inner == id);
        inner.map_or(self.latest.unwrap_or_default().1.db, |(_, db)| db)
    }

    #[inline(never)]
    fn inner_database(&mut self, id: u64, request: &Request<'_>, verb: Verb) -> Option<u32> {
        let (outer, db) = (self.latest.unwrap_or_default().1, self.last_inner_database(id));
        self.inner = Some((id, selected(request, verb).unwrap_or(db)));
        (verb.uses_keys() && outer.touches(verb)).then_some(db)
    }
}

impl Caller {
    #[inline]
    fn touches(&self, verb: Verb) -> bool {
        !self.no_touch || verb == Verb::Touch || verb.replaces_strings()
    }

    #[inline(never)]
    fn follow(&mut self, id: u64, request: &Request<'_>, verb: Verb) {
        if let Some(db) = selected(request, verb) {
            (self.db, self.unconfirmed) = (db, true);
        }
        match verb {
            Verb::Auth => self.passes = 0,
            Verb::Reset => *self = Self { unconfirmed: true, ..Self::default() },
            Verb::Client if request.word_is(1, "no-touch") && request.len() == 3 => {
                let on = request.word_is(2, "on");
                if (on || request.word_is(2, "off")) && acl_allows(id, self.db, request) {
                    self.no_touch = on;
                }
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn is_permitted(&mut self, id: u64, request: &Request<'_>) -> bool {
        if (TRUSTED_AFTER..2 * TRUSTED_AFTER).contains(&self.passes) {
            self.passes += 1;
            return true;
        }
        self.check_acl(id, request)
    }

    #[cold]
    fn check_acl(&mut self, id: u64, request: &Request<'_>) -> bool {
        // The server's check of an ACL is safe only on a command whose arity it has checked.
        if keys_of(request).is_empty() {
            return false;
        }
        let allowed = acl_allows(id, self.db, request);
        self.passes = if allowed { (self.passes + 1).min(TRUSTED_AFTER) } else { 0 };
        allowed
    }
}

fn selected(request: &Request<'_>, verb: Verb) -> Option<u32> {
    let number = request.word(1).filter(|_| verb == Verb::Select)?;
    std::str::from_utf8(number.bytes()).ok()?.parse().ok()
}

fn acl_allows(id: u64, db: u32, request: &Request<'_>) -> bool {
    let user = request.context().user_of_client(id);
    user.is_none_or(|user| user.may_run_in(db, &mut request.words().collect::<Vec<_>>()))
}
