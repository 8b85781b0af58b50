//! `APPROX.SIZE NAMES` and `APPROX.EVICT NAMES`: many keys' facts, or their deletion, in one call.
//!
//! The reply has an element for each name, in their order. Work stops after a slice's time, so it
//! can be shorter than the list, and the caller sends the rest again.

use super::outcome::{Outcome, refused};
use crate::evict::{Host, hash_key};
use crate::policy::{Facts, History, LastUse};
use crate::redis::api::{Ctx, KeyUse, Reply, Str};
use crate::redis::config::settings;
use crate::redis::keyspace::{Keyspace, Purpose, ScanState};
use crate::redis::module::Module;
use crate::redis::server::acl::Acl;
use crate::redis::server::{AccessData, Deleter};
use crate::redis::traffic::MAX_NAME_LEN;
use crate::scope::{Key, Scope};
use crate::syntax::{Named, parse_named_evict, parse_named_size};

/// A key of the selected database, as it is now.
struct Found<'a> {
    key: Key<'a>,
    facts: Facts,
    idle_ms: Option<u64>,
}

impl<'a> Found<'a> {
    fn look_up(host: &mut Keyspace<'_>, key: Key<'a>, history: Option<&History>) -> Option<Self> {
        if key.name.len() > MAX_NAME_LEN {
            return None;
        }
        let facts = host.lookup(key, None)?;
        let last_use = LastUse::of(hash_key(history, key), &facts, history);
        Some(Self { key, facts, idle_ms: last_use.map(|used| used.idle_ms(host.now_ms())) })
    }

    /// 0 for none, as RESTORE takes it.
    fn ttl_ms(&self, now_ms: f64) -> u64 {
        self.facts.expires_at_ms.map_or(0, |at_ms| ((at_ms - now_ms) as u64).max(1))
    }

    fn may_go(&self, named: &Named<'_>) -> bool {
        let is_rare = |most| self.facts.frequency.is_some_and(|frequency| frequency <= most);
        !self.facts.protected
            && (!named.volatile || self.facts.expires_at_ms.is_some())
            && named.idle_ms.is_none_or(|least| self.idle_ms >= Some(least))
            && named.most_frequency.is_none_or(is_rare)
    }
}

fn acl_of(ctx: Ctx<'_>, key_use: KeyUse) -> Result<Option<Acl>, String> {
    Acl::for_caller(ctx, key_use, &Scope { space: Some(ctx.selected_db()), ..Scope::default() })
}

/// Gives `reply_for` each name until the time is up, and at least one.
fn within_a_slice(
    host: &mut Keyspace<'_>,
    names: &[&[u8]],
    mut reply_for: impl FnMut(&mut Keyspace<'_>, &[u8]) -> Reply,
) -> Outcome {
    let ends_us = host.elapsed_us() + settings::read(|all| all.numbers.slice_us);
    let mut replies = Vec::with_capacity(names.len());
    for name in names {
        replies.push(reply_for(host, name));
        if host.elapsed_us() >= ends_us {
            break;
        }
    }
    Ok(Some(Reply::Array(replies)))
}

pub fn size(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let names = parse_named_size(words).map_err(refused)?;
    let acl = acl_of(ctx, KeyUse::Read)?;
    let space = ctx.selected_db();
    let has_counters = module.dataset.server.key_clock.holds == AccessData::Frequency;
    let mut scan = ScanState::new(Purpose::Report, Some(space), has_counters);
    let history = module.history.history.as_ref();
    let host = &mut Keyspace::new(ctx, &mut module.dataset, &mut scan, acl.as_ref().map(Acl::open));
    within_a_slice(host, names, |host, name| {
        let Some(found) = Found::look_up(host, Key { space, name }, history) else {
            return if host.hides(name) { Reply::Status("NOPERM") } else { Reply::Nil };
        };
        Reply::Array(vec![
            host.type_name(found.key, &found.facts),
            Reply::Integer(host.measure(found.key, &found.facts)),
            Reply::Integer(found.ttl_ms(host.now_ms())),
            found.idle_ms.map_or(Reply::Nil, Reply::Integer),
            found.facts.frequency.map_or(Reply::Nil, |counter| Reply::Integer(counter.into())),
            Reply::Integer(found.facts.protected.into()),
        ])
    })
}

pub fn evict(ctx: Ctx<'_>, module: &mut Module, words: &[&[u8]]) -> Outcome {
    let named = parse_named_evict(words).map_err(refused)?;
    let acl = acl_of(ctx, KeyUse::Delete)?;
    if named.with_dumps && acl.as_ref().is_some_and(|acl| !acl.open().may_dump(named.names)) {
        return Err("NOPERM WITHDUMPS is for users who may run DUMP on the keys".into());
    }
    module.dataset.server.read_role(ctx);
    if module.dataset.server.may_delete(Deleter::Job).is_err() {
        return Err("READONLY this node may not delete keys now".into());
    }
    module.hear_jobs(ctx);
    let space = ctx.selected_db();
    let mut scan = ScanState::new(Purpose::Eviction, Some(space), named.most_frequency.is_some());
    let mut history = module.history.history.as_mut();
    let totals = &mut module.totals;
    let host = &mut Keyspace::new(ctx, &mut module.dataset, &mut scan, acl.as_ref().map(Acl::open));
    let mut take = |host: &mut Keyspace<'_>, name: &[u8]| {
        let key = Key { space, name };
        let found = Found::look_up(host, key, history.as_deref())?;
        if !found.may_go(&named) {
            return None;
        }
        let mut reply = Reply::Integer(1);
        if named.with_dumps {
            let dump = ctx.call_on_key(c"DUMP", Str::new(name).borrow())?.text().to_vec();
            if dump.is_empty() {
                return None;
            }
            reply =
                Reply::Array(vec![Reply::Integer(found.ttl_ms(host.now_ms())), Reply::Bulk(dump)]);
        }
        let bytes = host.measure(key, &found.facts);
        let bytes = host.delete(key, bytes)?;
        totals.note_victim(bytes, found.idle_ms.map(|idle_ms| (idle_ms, 1)));
        if let Some(history) = &mut history {
            history.note_evicted(hash_key(Some(history), key));
        }
        Some(reply)
    };
    within_a_slice(host, named.names, |host, name| take(host, name).unwrap_or(Reply::Integer(0)))
}
