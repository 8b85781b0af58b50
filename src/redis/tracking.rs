//! Turns commands into accesses. They wait in a short queue, so that the history can fetch
//! their records together: one at a time, each waits for its own TLB miss.

use super::api::{Ctx, Filter, Global, Request};
use super::guard::Site;
use super::keyspace::wall_clock_ms;
use super::module::MODULE;
use crate::policy::{Access, History, KeyHasher, Use};

static TRACKER: Global<Tracker> = Global::empty();

const QUEUE_LEN: usize = 128;

struct Tracker {
    filter: Filter,
    queue: Queue,
}

struct Queue {
    hasher: KeyHasher,
    accesses: Vec<Access>,
}

enum Keys {
    None,
    First(Use),
    /// From the first argument on, in steps of this many.
    Every(usize, Use),
    /// Any other command: the server knows its keys, and each counts as read.
    Ask,
}

pub fn start(ctx: Ctx<'_>, history: &History) {
    let queue = Queue { hasher: history.hasher().clone(), accesses: Vec::with_capacity(QUEUE_LEN) };
    TRACKER.replace(Some(Tracker { filter: Filter::register(ctx), queue }));
}

pub fn stop(ctx: Ctx<'_>) {
    if let Some(tracker) = TRACKER.replace(None) {
        tracker.filter.unregister(ctx);
    }
}

pub fn flush_into(history: &mut History) {
    TRACKER.with(|tracker| tracker.queue.flush_into(history));
}

#[inline]
pub fn on_command(request: &Request<'_>) {
    Site::Filter.pass();
    let (Some(command), Some(first)) = (request.word(0), request.word(1)) else { return };
    TRACKER.with(|Tracker { filter, queue }| match keys_of(command.bytes()) {
        Keys::None => {}
        Keys::First(kind) => queue.push(first.bytes(), kind),
        Keys::Every(step, kind) => {
            let keys = (1..).step_by(step).map_while(|at| request.word(at));
            keys.for_each(|key| queue.push(key.bytes(), kind));
        }
        Keys::Ask => filter.for_each_key(request, |key| queue.push(key, Use::Read)),
    });
}

impl Queue {
    #[inline]
    fn push(&mut self, key: &[u8], kind: Use) {
        self.accesses.push(Access { hash: self.hasher.hash(key), kind });
        if self.accesses.len() == QUEUE_LEN {
            self.flush();
        }
    }

    #[cold]
    fn flush(&mut self) {
        MODULE.with(|module| module.history.as_mut().map(|history| self.flush_into(history)));
        // The module is in use only when another module answers it with commands.
        self.accesses.clear();
    }

    fn flush_into(&mut self, history: &mut History) {
        if !self.accesses.is_empty() {
            history.record(&self.accesses, wall_clock_ms());
            self.accesses.clear();
        }
    }
}

#[inline]
fn keys_of(command: &[u8]) -> Keys {
    match *command {
        [b'g' | b'G', b'e' | b'E', b't' | b'T'] => Keys::First(Use::Read),
        [b's' | b'S', b'e' | b'E', b't' | b'T'] => Keys::First(Use::Store),
        _ => keys_of_other(command),
    }
}

fn keys_of_other(command: &[u8]) -> Keys {
    let mut lower = [0; 16];
    let Some(lower) = lower.get_mut(..command.len()) else { return Keys::Ask };
    lower.copy_from_slice(command);
    lower.make_ascii_lowercase();
    match &*lower {
        b"getex" | b"hget" | b"hmget" | b"hgetall" | b"incr" | b"incrby" | b"hincrby" | b"lrange"
        | b"smembers" | b"sismember" | b"zrange" | b"zscore" => Keys::First(Use::Read),
        b"setex" | b"psetex" | b"setnx" | b"hset" | b"hmset" | b"lpush" | b"rpush" | b"sadd"
        | b"zadd" | b"hsetnx" | b"lpushx" | b"rpushx" | b"append" | b"setrange" | b"xadd"
        | b"pfadd" | b"geoadd" | b"json.set" => Keys::First(Use::Store),
        b"mget" => Keys::Every(1, Use::Read),
        b"mset" | b"msetnx" => Keys::Every(2, Use::Store),
        // Some name no key; looking at one, or removing it, is no use of it.
        b"ttl" | b"pttl" | b"expiretime" | b"pexpiretime" | b"type" | b"exists" | b"memory"
        | b"object" | b"debug" | b"info" | b"config" | b"client" | b"select" | b"auth" | b"hello" | b"ping" | b"watch" | b"approx.inspect" | b"del" | b"unlink" | b"getdel"
        // Nor is setting its expiry, which usually ends the store that began it.
        | b"expire" | b"pexpire" | b"expireat" | b"pexpireat" | b"persist"
        // A key that is moved brings its own idle time.
        | b"dump" | b"restore" | b"restore-asking" | b"migrate"
        // The commands inside a script are seen one by one.
        | b"eval" | b"evalsha" | b"eval_ro" | b"evalsha_ro" | b"fcall" | b"fcall_ro" => Keys::None,
        _ => Keys::Ask,
    }
}
