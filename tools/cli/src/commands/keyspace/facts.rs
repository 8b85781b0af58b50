//! What is known of one key, and the refusals that concern only that key.

use std::borrow::Cow;

use crate::connection::node::Node;

/// For a key whose type the server will not tell.
pub(super) const UNKNOWN_TYPE: &str = "unknown";
/// An LFU counter is under this.
pub(super) const COUNTER_RANGE: i64 = 256;

/// Why a key has no staleness that can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Undated {
    NotAsked,
    SharedClock,
    LeftByLfu,
    InTheFuture,
}

impl Undated {
    /// Why several keys have no age, as the end of a sentence about them.
    pub fn cause(self) -> &'static str {
        match self {
            Self::NotAsked => "the server does not tell it",
            Self::SharedClock => {
                "they hold small numbers, for which this server keeps no idle time of their own"
            }
            Self::LeftByLfu => {
                "they have not been used since the server ran an LFU policy. Each gets a true one at its next use"
            }
            Self::InTheFuture => {
                "their last use seems to lie ahead, as after the server's clock has stepped back. Each gets a true one at its next use, or once the clock has caught up"
            }
        }
    }
}

#[derive(Clone)]
pub struct Facts {
    /// As TYPE gives it.
    pub kind: Cow<'static, str>,
    pub bytes: Option<u64>,
    pub has_ttl: bool,
    /// The higher, the sooner it goes. By idle time, it is the whole seconds from the key's last use to
    /// the start of the run, and under 1 for a key used since. By frequency, it is 256 less the counter.
    pub staleness: Result<i64, Undated>,
    /// The module says that `approx.protect` or BLESS keeps it.
    pub is_protected: bool,
}

impl Facts {
    /// A list or a stream without a TTL is waiting work, whatever its name.
    pub fn may_be_queue(&self) -> bool {
        !self.has_ttl && matches!(&*self.kind, "list" | "stream" | UNKNOWN_TYPE)
    }

    pub fn is_of_unknown_type(&self) -> bool {
        self.kind == UNKNOWN_TYPE
    }
}

pub(super) fn type_named(name: &[u8]) -> Cow<'static, str> {
    let usual = ["string", "hash", "list", "set", "zset", "stream"];
    match usual.into_iter().find(|own| own.as_bytes() == name) {
        Some(usual) => usual.into(),
        None => crate::output::text::readable(name).into(),
    }
}

/// A small list has the encoding of a small hash, set or sorted set.
pub(super) fn type_encoded_as(encoding: &[u8]) -> &'static str {
    match encoding {
        b"int" | b"embstr" | b"raw" => "string",
        b"quicklist" | b"linkedlist" => "list",
        b"stream" => "stream",
        b"intset" => "set",
        b"skiplist" => "zset",
        b"hashtable" | b"listpackex" => "hash or set",
        _ => UNKNOWN_TYPE,
    }
}

/// A cluster node does not serve this key now, though it allows the command.
pub fn is_redirect(refusal: &str) -> bool {
    ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN"].contains(&refusal.split(' ').next().unwrap_or(""))
}

pub(super) fn is_about_the_key(refusal: &str) -> bool {
    is_redirect(refusal) || refusal.contains("permissions to access")
}

/// The refusal of an unknown command repeats its arguments, and a key's name can be a secret.
pub fn without_arguments(refusal: &str) -> &str {
    refusal.split(", with args").next().unwrap_or("")
}

/// Keys for which the server gave an error, as for a slot that is moving or under an ACL's key patterns.
#[derive(Clone, Default)]
pub struct Skipped {
    keys: u64,
    /// The first error's code. The rest of it can hold a key's name.
    code: String,
}

impl Skipped {
    pub fn describe(&self, node: &Node) -> Option<String> {
        let Self { keys, code } = self;
        let why = match code.as_str() {
            "NOPERM" => "this user may not read them",
            "CLUSTERDOWN" => "the cluster is down",
            _ => "their slots are moving",
        };
        (*keys > 0)
            .then(|| format!("{keys} keys of {} were left out: {why} ({code}).", node.address))
    }

    pub fn note(&mut self, refusal: &str) {
        self.keys += 1;
        if self.code.is_empty() {
            self.code = refusal.split(' ').next().unwrap_or("").into();
        }
    }
}
