//! What a command means to the module, by its name alone.

use super::transaction::Miss;
use crate::policy::Action;

#[rustfmt::skip]
const OTHER_LOOKUPS: &[&str] = &[
    "getrange", "getbit", "bitcount", "strlen", "hexists", "hkeys", "hvals", "hlen",
    "hscan", "lindex", "llen", "scard", "smismember", "srandmember", "sscan", "sinter",
    "sunion", "sdiff", "zcard", "zcount", "zmscore", "zrank", "zrevrank", "zrevrange", "zscan",
    "zrangebyscore", "zrevrangebyscore", "zrangebylex", "xrange", "xrevrange", "xlen", "pfcount",
    "geopos", "geosearch", "json.get", "json.mget",
];

fn is_listed(command: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| command.eq_ignore_ascii_case(name.as_bytes()))
}

fn ends_with(command: &[u8], end: &str) -> bool {
    command.len().checked_sub(end.len()).is_some_and(|at| is_listed(&command[at..], &[end]))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    /// GET, the commonest command, which reads its first argument.
    Get,
    /// It uses its first argument.
    First(Action),
    /// It updates its first argument, a string that it can make much longer.
    Extend,
    /// It adds to its first argument, on which other clients may be blocked.
    Push,
    /// It uses its arguments from the first on, in steps of this many.
    Every(u8, Action),
    /// Any command not listed: the server knows its keys, and what it does to them.
    Other,
    /// It reads its keys, even under CLIENT NO-TOUCH.
    Touch,
    /// It creates a key that brings its own idle time.
    Restore,
    /// It removes its arguments.
    Delete,
    /// It runs a script that may write. The commands inside are seen one by one.
    Script,
    ReadOnlyScript,
    Watch,
    Multi,
    Exec,
    Discard,
    Select,
    Client,
    Auth,
    Reset,
    NoUse,
}

impl Verb {
    #[inline]
    pub fn is_get(command: &[u8]) -> bool {
        matches!(*command, [g, e, t] if g | 32 == b'g' && e | 32 == b'e' && t | 32 == b't')
    }

    #[inline(always)]
    pub fn of(command: &[u8]) -> Self {
        match *command {
            _ if Self::is_get(command) => Self::Get,
            [s, e, t] if s | 32 == b's' && e | 32 == b'e' && t | 32 == b't' => {
                Self::First(Action::Store)
            }
            _ => Self::of_other(command),
        }
    }

    #[rustfmt::skip]
    #[inline(never)]
    fn of_other(command: &[u8]) -> Self {
        let mut lower = [0; 16];
        let Some(lower) = lower.get_mut(..command.len()) else { return Self::Other };
        lower.copy_from_slice(command);
        lower.make_ascii_lowercase();
        match &*lower {
            b"getex" | b"hget" | b"hmget" | b"hgetall" | b"incr" | b"incrby" | b"hincrby"
            | b"lrange" | b"smembers" | b"sismember" | b"zrange" | b"zscore" => {
                Self::First(Action::Read)
            }
            b"setex" | b"psetex" | b"setnx" => Self::First(Action::Store),
            b"lpush" | b"rpush" | b"lpushx" | b"rpushx" | b"zadd" | b"xadd" | b"geoadd" => Self::Push,
            b"hset" | b"hmset" | b"hsetnx" | b"sadd" | b"pfadd" | b"json.set"
            | b"expire" | b"pexpire" | b"expireat" | b"pexpireat" | b"persist" => {
                Self::First(Action::Update)
            }
            b"append" | b"setrange" | b"setbit" => Self::Extend,
            b"mget" => Self::Every(1, Action::Read),
            b"mset" | b"msetnx" => Self::Every(2, Action::Store),
            b"touch" => Self::Touch,
            b"restore" | b"restore-asking" => Self::Restore,
            b"del" | b"unlink" | b"getdel" => Self::Delete,
            b"exec" => Self::Exec,
            b"select" => Self::Select,
            b"client" => Self::Client,
            b"auth" | b"hello" => Self::Auth,
            b"reset" => Self::Reset,
            b"watch" => Self::Watch,
            b"multi" => Self::Multi,
            b"discard" => Self::Discard,
            b"eval" | b"evalsha" | b"fcall" => Self::Script,
            b"eval_ro" | b"evalsha_ro" | b"fcall_ro" => Self::ReadOnlyScript,
            // Some name no key; looking at one or moving it away is no use of it.
            b"ttl" | b"pttl" | b"expiretime" | b"pexpiretime" | b"type" | b"exists" | b"memory"
            | b"object" | b"debug" | b"ping" | b"info" | b"publish" | b"spublish"
            | b"config" | b"approx.inspect" | b"dump" | b"migrate" => Self::NoUse,
            _ => Self::Other,
        }
    }

    #[inline]
    pub fn uses_keys(self) -> bool {
        matches!(
            self,
            Self::Get
                | Self::First(_)
                | Self::Extend
                | Self::Push
                | Self::Every(..)
                | Self::Other
                | Self::Touch
        )
    }

    /// If `command` fetches values, so that each of its keys is a hit or a miss, how a miss shows.
    pub fn lookup(self, command: &[u8]) -> Option<Miss> {
        let is_lookup = match self {
            Self::Get => true,
            Self::First(Action::Read) | Self::Every(_, Action::Read) => {
                !is_listed(command, &["incr", "incrby", "hincrby"])
            }
            Self::Delete => is_listed(command, &["getdel"]),
            Self::Other if ends_with(command, "getex") || ends_with(command, "getdel") => {
                return Some(Miss::Silent);
            }
            Self::Other => is_listed(command, OTHER_LOOKUPS),
            _ => false,
        };
        is_lookup.then_some(Miss::Announced)
    }

    /// Whether it can put its arguments into a key on which a client is blocked.
    #[inline]
    pub fn may_wake(self) -> bool {
        matches!(self, Self::Push | Self::Other | Self::Restore | Self::Script)
    }

    /// SET and its like.
    #[inline]
    pub fn replaces_strings(self) -> bool {
        matches!(self, Self::First(Action::Store) | Self::Every(_, Action::Store))
    }

    /// Whether its arguments may end up in a key.
    #[inline]
    pub fn may_store(self) -> bool {
        match self {
            Self::First(action) | Self::Every(_, action) => action != Action::Read,
            _ => matches!(self, Self::Extend | Self::Push | Self::Other | Self::Restore),
        }
    }
}
