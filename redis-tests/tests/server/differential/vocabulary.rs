//! What COMMAND DOCS does not say: which values an argument accepts, and how to make a key of each
//! type. A command that these tables do not know still gets values of the right kind.

use super::catalog::{Argument, Command};

pub const SCRIPT: &str = "return redis.call('TYPE', KEYS[1])";
const SCRIPT_SHA1: &str = "5afb84be81de8a6b369cec37597ef66bc9f128e1";
pub const LIBRARY: &str =
    "#!lua name=a\nredis.register_function{function_name='a', flags={'no-writes'},
    callback=function(keys) return redis.call('TYPE', keys[1]) end}";

/// A tab parts one value into several words.
type Values = &'static [&'static str];

/// By the start of a command's name, and an argument's name or token. The first match counts.
///
/// A key lives for an hour or not at all, and a wait is short, so that no reply depends on timing.
#[rustfmt::skip]
const VALUES: &[(&str, &[&str], Values)] = &[
    ("", &["BLOCK"], &["1"]),
    ("b", &["timeout"], &["0.001"]),
    ("", &["timeout"], &["1"]),
    ("", &["seconds"], &["3600", "7200", "3600", "0"]),
    ("", &["milliseconds", "ttl"], &["3600000", "7200000", "3600000", "0"]),
    ("", &["unix-time-seconds"], &["4000000000", "4100000000", "1"]),
    ("", &["unix-time-milliseconds"], &["4000000000000", "4100000000000", "1"]),
    ("", &["min-idle-time", "CLAIM"], &["0", "3600000"]),
    ("", &["db", "destination-db", "index1", "index2"], &["0", "1", "2"]),
    ("select", &["index"], &["0", "1", "2"]),
    ("", &["client-id"], &["999999999"]),
    ("", &["protover"], &["2", "3"]),
    ("", &["cursor"], &["0"]),
    ("", &["bit"], &["0", "1"]),
    ("setbit", &["value"], &["0", "1"]),
    ("bitop", &["operation"], &["AND", "XOR"]),
    ("", &["encoding"], &["u8", "i5"]),
    ("", &["script"], &[SCRIPT]),
    ("", &["sha1"], &[SCRIPT_SHA1]),
    ("", &["function"], &["a"]),
    ("", &["function-code"], &[LIBRARY]),
    ("", &["parameter"], &["slowlog-max-len"]),
    ("config|set", &["value"], &["0"]),
    ("", &["rule"], &["on", "+get"]),
    ("", &["category"], &["read"]),
    ("", &["command", "command-name"], &["del", "touch"]),
    ("", &["metric"], &["key-count"]),
    ("", &["type"], &["string", "hash"]),
    ("pfdebug", &["subcommand"], &["encoding", "todense"]),
    ("", &["ifdeq-digest", "ifdne-digest"], &["0123456789abcdef"]),
    ("", &["lowerbound", "upperbound"], &["0", "100"]),
    ("xgroup|create", &["group", "groupname"], &["group", "other"]),
    ("x", &["group", "groupname"], &["group"]),
    ("xrange", &["start"], &["-"]),
    ("xreadgroup", &["id"], &[">", "0"]),
    ("x", &["id", "start", "end", "threshold", "lastid", "stream-id"], &["1", "2", "9"]),
    ("x", &["last-id", "max-deleted-id", "max-deleted-entry-id"], &["2", "9"]),
    ("zrangebylex", &["min", "max"], LEXICAL),
    ("zrevrangebylex", &["min", "max"], LEXICAL),
    ("zremrangebylex", &["min", "max"], LEXICAL),
    ("zlexcount", &["min", "max"], LEXICAL),
    ("vrange", &["start", "end"], LEXICAL),
    ("", &["min", "max", "start", "stop", "end"], &["0", "1", "5"]),
    ("v", &["vector", "vector-or-element"], &["2\t1\t2"]),
    ("v", &["json", "attributes"], &["{}"]),
];

const LEXICAL: Values = &["-", "+", "[b"];

pub fn values(command: &Command, argument: &Argument) -> Values {
    let is_named = |name: &&str| *name == argument.name || Some(*name) == argument.token.as_deref();
    for (start, names, values) in VALUES {
        if command.name.starts_with(start) && names.iter().any(is_named) {
            return values;
        }
    }
    match argument.kind.as_str() {
        "integer" => &["0", "1", "1", "2", "2", "3"],
        "double" => &["1", "2.5", "10"],
        "unix-time" => &["4000000000000"],
        // None matches a page, since the two servers keep different pages.
        "pattern" => &["{t}*", "a*"],
        _ => &["a", "b", "c", "7"],
    }
}

/// Redis 8.8 aborts when it loads an AOF that holds a VADD with CAS. SORT with BY leaves ties in
/// the order of a hash table.
pub fn is_left_out(argument: &Argument) -> bool {
    matches!(argument.token.as_deref(), Some("CAS" | "BY"))
}

/// Whether the argument says how many times the next one is repeated.
pub fn is_count(argument: &Argument) -> bool {
    ["numkeys", "numfields", "numids", "numranges"].contains(&argument.name.as_str())
}

/// Whether the argument is stored, so that a large one needs room.
pub fn is_payload(argument: &Argument) -> bool {
    argument.kind == "string" && ["value", "element", "member"].contains(&argument.name.as_str())
}

/// For each group of commands, those that make a key of its type. `KEY` stands for the name.
#[rustfmt::skip]
pub const RECIPES: &[(&str, &[&str])] = &[
    ("string", &["SET KEY 7"]),
    ("bitmap", &["SET KEY abc EXAT 4000000000"]),
    ("hash", &["HSET KEY a 1 b 2 7 c"]),
    ("list", &["RPUSH KEY 7 a b 7"]),
    ("set", &["SADD KEY a b 7"]),
    ("sorted-set", &["ZADD KEY 1 a 2 b 3 7"]),
    ("geo", &["GEOADD KEY 1 1 a 2 2 b 3 3 c 4 4 7"]),
    ("hyperloglog", &["PFADD KEY a b"]),
    ("stream", &["XADD KEY 1 a b", "XADD KEY 2 a b", "XGROUP CREATE KEY group 0",
        "XREADGROUP GROUP group a COUNT 1 STREAMS KEY >"]),
];
